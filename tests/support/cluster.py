"""A Dask scheduler and its workers on loopback, each a process of its own, for trials of the cluster path."""

import asyncio
import contextlib
import os
import sys
import tempfile
from collections.abc import AsyncIterator
from typing import NamedTuple

import distributed

from sim.broker import HOST, free_port

_START_TIMEOUT_S = 120


class Cluster(NamedTuple):
    address: str
    workers: list[asyncio.subprocess.Process]


async def _end(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        process.kill()
    await process.wait()


@contextlib.asynccontextmanager
async def local_cluster(workers: int) -> AsyncIterator[Cluster]:
    """Each worker solves one job at a time. None is started again if it dies."""
    port = free_port()
    address = f"tcp://{HOST}:{port}"
    async with contextlib.AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())

        async def start(program: str, *options: str) -> asyncio.subprocess.Process:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", f"distributed.cli.{program}", *options),
                *("--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"),
                stderr=asyncio.subprocess.DEVNULL,
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(sys.path),
                    "DASK_TEMPORARY_DIRECTORY": folder,
                },
            )
            stack.push_async_callback(_end, process)
            return process

        await start("dask_scheduler", "--port", str(port))
        started = [
            await start("dask_worker", address, "--nthreads", "1", "--no-nanny") for _ in range(workers)
        ]
        async with distributed.Client(
            address, asynchronous=True, set_as_default=False, timeout=_START_TIMEOUT_S
        ) as client:
            await client.wait_for_workers(workers, _START_TIMEOUT_S)
        yield Cluster(address, started)
