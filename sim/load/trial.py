"""A city of edges against a real coordinator process and real Mosquitto, in real time."""

import asyncio
import gc
import json
import math
import multiprocessing
import resource
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coordinator.settings import SolverSettings
from corridor.errors import InputError
from corridor.files import example_corridor
from corridor.model import Corridor
from corridor.text import write_atomic
from protocols.messages import Scheme
from sim.bench.loop import quiet_logs
from sim.bench.pool import Progress
from sim.broker import Mosquitto, find_mosquitto
from sim.load.centre import Centre, metric_sums
from sim.load.city import city, doubled
from sim.load.edges import StandIn, run_edges
from sim.load.recording import LENGTH_S, EdgeRecording, record_edges
from sim.load.usage import Usage

FORMAT_VERSION = 1
RAMP_S = 60.0  # Corridors join one by one over this time, or over a third of a shorter trial.
OUTAGE_S = 5.0
RECOVERY_CYCLES = 3  # the longest that the trial waits for the edges after a restart
_SAMPLE_S = 5.0
_SPARE_FILES = 256

Recordings = dict[int, EdgeRecording]
STREET = doubled(example_corridor())
CYCLE_S = max(signal.plan.cycle_s for signal in STREET.signals)


class Trial(NamedTuple):
    signals: int
    seconds: int
    solver: SolverSettings = SolverSettings()
    scheme: Scheme = "cycle-free"
    restart_broker: bool = False  # half-way through

    @property
    def ramp_s(self) -> float:
        return min(RAMP_S, self.seconds / 3)


def _allow_connections(signals: int) -> None:
    """For this process, and for the broker, which inherits the limit."""
    needed, (soft, hard) = signals + _SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < needed:
        raise InputError(f"--signals: {signals} need {needed} open files, but 'ulimit -Hn' allows {hard}")
    if 0 <= soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


async def _restart(broker: Mosquitto, edges: Sequence[StandIn], after_s: float) -> dict[str, float | None]:
    """Kill the broker and start it again. Times count from the kill, and None means that some never came back."""
    await asyncio.sleep(after_s)
    connections = [each.link.counters["connections"] for each in edges]
    killed_s = time.time()
    await broker.stop()
    await asyncio.sleep(OUTAGE_S)
    started_s = time.time()
    await broker.start()
    connected_s = planned_s = None
    while planned_s is None and (elapsed_s := time.time() - killed_s) < RECOVERY_CYCLES * CYCLE_S:
        pairs = zip(edges, connections, strict=True)
        if connected_s is None and all(each.link.counters["connections"] > old for each, old in pairs):
            connected_s = round(elapsed_s, 1)
        if connected_s and all(each.order and each.order.time_s > started_s for each in edges):
            planned_s = round(elapsed_s, 1)
        await asyncio.sleep(0.5)
    return {"all_connected_s": connected_s, "all_planned_s": planned_s, "cycle_s": CYCLE_S}


def _stand_ins(corridors: Sequence[Corridor], recordings: Recordings, centre: Centre) -> list[list[StandIn]]:
    """By corridor. Each corridor begins at another point of the recording."""
    now_s = int(time.time())
    return [
        [
            StandIn(corridor.id, signal, recordings[signal.id], now_s - 7 * place % LENGTH_S, centre.connect)
            for signal in corridor.signals
        ]
        for place, corridor in enumerate(corridors)
    ]


async def _hold(
    trial: Trial, streets: Sequence[Sequence[StandIn]], centre: Centre, usage: Usage, progress: Progress
) -> dict[str, Any]:
    """Runs the edges, and returns the summary. It is empty if no plan came or the coordinator has stopped."""
    edges, broker = [edge for street in streets for edge in street], centre.broker
    gc.freeze()  # A collection over so many edges would pause them all.
    async with asyncio.TaskGroup() as group:
        running = group.create_task(run_edges(streets, trial.ramp_s))
        restart = (
            group.create_task(_restart(broker, edges, trial.seconds / 2)) if trial.restart_broker else None
        )
        began_s = time.monotonic()
        while True:
            await asyncio.to_thread(usage.sample, broker.process.pid if broker.process else None)
            elapsed_s = time.monotonic() - began_s
            progress(min(elapsed_s / trial.seconds, 1.0))
            if elapsed_s >= trial.seconds and (restart is None or restart.done()):
                break
            await asyncio.sleep(min(_SAMPLE_S, max(trial.seconds - elapsed_s, 1.0)))
        connected, now_s = sum(each.link.connected for each in edges), time.time()
        sums = await metric_sums(centre.metrics_port)
        running.cancel()
    latencies_s = [latency_s for each in edges for latency_s in each.latencies_s]
    if not (sums and latencies_s):
        return {}
    counts, cores = (
        sum((each.counters for each in edges), Counter[str]()),
        usage.cores(began_s + trial.ramp_s),
    )
    return {
        "format": FORMAT_VERSION,
        "signals": trial.signals,
        "corridors": len(streets),
        "corridors_served": sum(all(each.order for each in street) for street in streets),
        "scheme": trial.scheme,
        "seconds": max(trial.seconds, math.floor(elapsed_s)) if restart else trial.seconds,
        "tls_connections": connected,
        **{name: counts[name] for name in ("statuses", "forecasts", "discharges_sent", "discharges")},
        "plans": len(latencies_s),
        "uplink_bytes": counts["bytes"],
        **{
            name: int(sums[f"tscs_coordinator_{name}_total"])
            for name in ("stages", "wide_searches", "deadlines_missed", "solves_failed", "bad_messages")
        },
        "forecasts_without_plan": counts["unplanned"],
        "orders_lapsed": counts["lapses"] + sum(each.has_lapsed(now_s) for each in edges),
        "plan_latency_median_s": round(float(np.median(latencies_s)), 3),
        "plan_latency_p99_s": round(float(np.percentile(latencies_s, 99)), 3),
        "coordinator_memory_mb": round(usage.peak_mb["coordinator"]),
        "broker_memory_mb": round(usage.peak_mb["broker"]),
        "peak_memory_mb": round(usage.peak_mb["both"]),
        "cores_used": round(sum(cores.values()) - cores["edges"], 2),
        "cores": cores,
        "broker_restart": restart.result() if restart else None,
    }


async def load_trial(trial: Trial, recordings: Recordings, out: Path, progress: Progress) -> dict[str, Any]:
    """Writes summary.json and the coordinator's log, and returns the summary."""
    quiet_logs()
    corridors, log_file = city(STREET, trial.signals), out / "coordinator.log"
    with tempfile.TemporaryDirectory() as folder:
        centre = Centre(corridors, Path(folder))
        async with centre.broker, centre.coordinator(trial.solver, trial.scheme, log_file) as coordinator:
            streets = _stand_ins(corridors, recordings, centre)
            summary = await _hold(trial, streets, centre, Usage(coordinator.pid), progress)
    if not summary:
        raise InputError(f"no plan came, or the coordinator stopped; see {log_file}")
    write_atomic(out / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


def prepare(trial: Trial, out: Path) -> Recordings:
    """Refuses at once a trial that this machine cannot run. Then records the edges, which takes a while."""
    find_mosquitto()
    _allow_connections(trial.signals)
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        return apart.submit(record_edges, STREET, trial.scheme).result()
