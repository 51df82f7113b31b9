import asyncio
import contextlib
import sys

import psutil
import pytest

from coordinator.solvers import SolveError
from coordinator.solvers.pool import ProcessPool
from corridor.errors import InputError
from sim.broker import free_port
from tests.support import jobs
from tests.support.cluster import local_cluster
from tests.support.waiting import PATIENCE_S, until


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.asynccontextmanager
async def dask(port):
    from distributed import Scheduler, Worker

    quiet = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with (
        Scheduler(port=port, **quiet) as scheduler,
        Worker(scheduler.address, nthreads=2, memory_limit=0, **quiet),
    ):
        yield scheduler.address


@contextlib.asynccontextmanager
async def started(solver):
    try:
        await solver.start()
        yield solver
    finally:
        await solver.close()


def cluster(address):
    from coordinator.solvers.cluster import DaskCluster

    return DaskCluster(address, jobs.warm_up)


@pytest.fixture
async def pool():
    async with started(ProcessPool(1, jobs.warm_up)) as solver:
        yield solver


@pytest.fixture(params=["pool", "dask"])
async def solver(request):
    async with contextlib.AsyncExitStack() as stack:
        if request.param == "pool":
            made = ProcessPool(1, jobs.warm_up)
        else:
            made = cluster(await stack.enter_async_context(dask(free_port())))
        yield await stack.enter_async_context(started(made))


async def test_jobs_run_in_another_process_that_is_already_warm(solver):
    warm, pid, _ = await solver.run(jobs.whereabouts, None, PATIENCE_S)
    assert warm
    assert pid != psutil.Process().pid
    large = [bytes([n]) * 300_000 for n in range(20)]
    results = await asyncio.gather(*(solver.run(jobs.double, each, PATIENCE_S) for each in large))
    assert results == [each * 2 for each in large]


async def test_a_job_that_hangs_fails_or_crashes_harms_no_other(solver, tmp_path):
    note = tmp_path / "hung"
    hung = asyncio.create_task(solver.run(jobs.hang, note, PATIENCE_S))
    await until(note.exists)
    with pytest.raises(SolveError, match="singular matrix"):
        await solver.run(jobs.fail, None, PATIENCE_S)
    with pytest.raises(SolveError, match="died"):
        await solver.run(jobs.crash, None, PATIENCE_S)
    assert await solver.run(jobs.double, 21, PATIENCE_S) == 42
    assert not hung.done()
    note.unlink()
    assert await hung == "released"


async def test_a_job_past_its_limit_is_ended(solver, tmp_path):
    note = tmp_path / "hung"
    with pytest.raises(SolveError, match="no result within"):
        await solver.run(jobs.hang, note, 2.0)
    await until(note.exists)
    await until(lambda: gone(int(note.read_text())))
    assert await solver.run(jobs.double, 1, PATIENCE_S) == 2


async def test_the_pool_outlives_its_template_and_its_idle_workers(pool):
    _, worker, template = await pool.run(jobs.whereabouts, None, PATIENCE_S)
    for pid in (template, worker):
        psutil.Process(pid).kill()
    await until(lambda: gone(worker) and not psutil.pid_exists(template))
    await asyncio.sleep(0.2)
    warm, _, new_template = await pool.run(jobs.whereabouts, None, PATIENCE_S)
    assert warm
    assert new_template != template


async def test_crashes_leak_neither_processes_nor_sockets(pool):
    _, _, template = await pool.run(jobs.whereabouts, None, PATIENCE_S)
    descriptors = psutil.Process().num_fds()
    for _ in range(30):
        with pytest.raises(SolveError):
            await pool.run(jobs.crash, None, PATIENCE_S)
    await until(lambda: not psutil.Process(template).children())
    assert psutil.Process().num_fds() <= descriptors


async def test_no_worker_survives_a_killed_owner(tmp_path):
    note = tmp_path / "hung"
    script = (
        "import asyncio, sys; from coordinator.solvers.pool import ProcessPool; from tests.support import jobs;"
        "asyncio.run(ProcessPool(1, jobs.warm_up).run(jobs.hang, sys.argv[1], 200))"
    )
    root = jobs.__file__.rpartition("tests")[0]
    owner = await asyncio.create_subprocess_exec(sys.executable, "-c", script, note, cwd=root)
    try:
        await until(note.exists)
        family = [child.pid for child in psutil.Process(owner.pid).children(recursive=True)]
    finally:
        owner.kill()
        await owner.wait()
    assert len(family) == 2
    await until(lambda: all(map(gone, family)))


async def test_a_warm_up_that_fails_says_why():
    with pytest.raises(SolveError, match="no compiler"):
        async with started(ProcessPool(1, jobs.failing_warm_up)):
            pass


async def test_a_missing_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("coordinator.solvers.cluster.CONNECT_TIMEOUT_S", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match=address):
        async with started(cluster(address)):
            pass


async def test_solving_resumes_after_the_cluster_restarts():
    port = free_port()
    async with contextlib.AsyncExitStack() as stack:
        async with dask(port) as address:
            solver = await stack.enter_async_context(started(cluster(address)))
        with pytest.raises(SolveError):
            await solver.run(jobs.double, 1, 0.5)
        async with dask(port), asyncio.timeout(PATIENCE_S):
            result = None
            while result is None:
                with contextlib.suppress(SolveError):
                    result = await solver.run(jobs.double, 2, 10)
                await asyncio.sleep(0.1)
    assert result == 4


async def test_a_job_moves_to_another_worker_process_when_its_own_is_killed(tmp_path):
    note = tmp_path / "hung"
    async with local_cluster(2) as (address, workers), started(cluster(address)) as solver:
        assert solver.workers == 2
        job = asyncio.create_task(solver.run(jobs.hang, note, 2 * PATIENCE_S))
        await until(note.exists)
        first = int(note.read_text())
        family = {each.pid for each in psutil.Process(first).parents()}
        next(each for each in workers if each.pid in family).kill()
        await until(lambda: gone(first) and note.read_text() != str(first))
        note.unlink()
        assert await job == "released"
