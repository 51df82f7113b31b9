"""A city against one coordinator, as `tscs sim load` runs it: python -m benchmarks.city [cluster]"""

import asyncio
import math
import os
import sys

import distributed

from benchmarks.corridors import CACHE
from benchmarks.tables import table
from coordinator.settings import SolverSettings
from sim.load.trial import OUTAGE_S, RAMP_S, Trial, load_trial, prepare
from tests.support.cluster import local_cluster

CITY = Trial(signals=2500, seconds=int(RAMP_S) + 330, restart_broker=True)
LARGER_SIGNALS = 10_000
LOOP_SHARE = 0.5  # of a core: the most that a coordinator's one event loop should be planned to use
CLUSTER_SIGNALS, CLUSTER_SECONDS, CLUSTER_WORKERS = 200, 90, 2
PARTS = {"coordinator": "Coordinator", "solvers": "Its solvers", "broker": "Broker"}


def _outcome(summary):
    return [
        ("Stages", f"{summary['stages']:,}"),
        ("Deadlines missed", summary["deadlines_missed"]),
        (
            "Corridors in which every signal had a plan",
            f"{summary['corridors_served']} of {summary['corridors']}",
        ),
        (
            "Forecasts that brought no plan",
            f"{summary['forecasts_without_plan']:,} of {summary['forecasts']:,}",
        ),
        ("Orders that expired before the next came", summary["orders_lapsed"]),
        ("Forecast to plan, median, s", f"{summary['plan_latency_median_s']:.2f}"),
        ("Forecast to plan, 99th percentile, s", f"{summary['plan_latency_p99_s']:.2f}"),
    ]


def _recovery(time_s, cycle_s):
    return "never" if time_s is None else f"{time_s:.0f} s, or {time_s / cycle_s:.1f} cycles"


def city_text(summary):
    cores, restart, scale = summary["cores"], summary["broker_restart"], LARGER_SIGNALS / summary["signals"]
    sent = sum(summary[name] for name in ("statuses", "forecasts", "discharges_sent"))
    rows = [
        ("TLS connections at the end", f"{summary['tls_connections']:,}"),
        ("Messages from the edges", f"{sent:,}"),
        ("Discharges delivered to neighbours", f"{summary['discharges']:,}"),
        *_outcome(summary),
        (
            "From the broker's death until every edge is connected",
            _recovery(restart["all_connected_s"], restart["cycle_s"]),
        ),
        ("And until every edge has a new plan", _recovery(restart["all_planned_s"], restart["cycle_s"])),
    ]
    memory_mb = {"coordinator": summary["coordinator_memory_mb"], "broker": summary["broker_memory_mb"]}
    needs = [
        *(
            (f"{name}, cores", f"{cores[part]:.2f}", f"{scale * cores[part]:.1f}")
            for part, name in PARTS.items()
        ),
        *(
            (f"{name}, MB", f"{memory_mb[part]:,}", f"{round(scale * memory_mb[part], -1):,.0f}")
            for part, name in (("coordinator", "Coordinator and solvers"), ("broker", "Broker"))
        ),
    ]
    coordinators = math.ceil(scale * cores["coordinator"] / LOOP_SHARE)
    return (
        f"{summary['signals']:,} signals in {summary['corridors']} corridors ran for {summary['seconds']} s under "
        f"`{summary['scheme']}`, on {len(os.sched_getaffinity(0))} cores, of which the stand-in edges took "
        f"{cores['edges']:.2f}. They joined over the first {RAMP_S:.0f} s. Half-way, the broker was killed, and "
        f"started again {OUTAGE_S:.0f} s later. The counts and times include both.\n\n"
        f"{table(('Measure', 'Value'), rows)}\n\n"
        f"{table(('Use', 'Measured', f'Scaled to {LARGER_SIGNALS:,} signals'), needs)}\n\n"
        f"The last column is in proportion, and was not run. To keep each event loop under {LOOP_SHARE:.0%} of a core, "
        f"{LARGER_SIGNALS:,} signals need {coordinators} coordinator{'s' * (coordinators > 1)}."
    )


def results():
    out = CACHE.parent / "city"
    return city_text(asyncio.run(load_trial(CITY, prepare(CITY, out), out, lambda _: None)))


async def _kill_while_solving(workers, address, half_way):
    await half_way.wait()
    async with distributed.Client(address, asynchronous=True, set_as_default=False) as client:
        pids = await client.run(os.getpid)
        while not (busy := [name for name, jobs in (await client.processing()).items() if jobs]):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    next(each for each in workers if each.pid == pids[busy[0]]).kill()


async def _on_cluster(trial, recordings, out):
    half_way = asyncio.Event()
    async with local_cluster(CLUSTER_WORKERS) as (address, workers):
        killing = asyncio.create_task(_kill_while_solving(workers, address, half_way))
        trial = trial._replace(solver=SolverSettings(scheduler=address))
        summary = await load_trial(trial, recordings, out, lambda share: share >= 0.5 and half_way.set())
        killing.result()
        return summary, sum(each.returncode is None for each in workers)


def cluster():
    trial, out = Trial(CLUSTER_SIGNALS, CLUSTER_SECONDS), CACHE.parent / "cluster"
    summary, alive = asyncio.run(_on_cluster(trial, prepare(trial, out), out))
    rows = [
        ("Workers alive at the end", alive),
        ("Solves that failed", summary["solves_failed"]),
        *_outcome(summary),
    ]
    return (
        f"{summary['signals']} signals ran for {summary['seconds']} s, with their solves on a Dask scheduler and "
        f"{CLUSTER_WORKERS} workers, each a process on this machine. Half-way, a worker that had a solve in hand was "
        f"killed.\n\n{table(('Measure', 'Value'), rows)}"
    )


if __name__ == "__main__":
    print(cluster() if sys.argv[1:] == ["cluster"] else results())
