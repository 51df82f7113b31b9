"""A city of edges against a real coordinator process and real Mosquitto, in real time."""

import asyncio
import contextlib
import json
import multiprocessing
import re
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import aiohttp
import numpy as np
import psutil

from corridor.errors import InputError
from corridor.files import example_corridor, save_corridor
from corridor.model import Corridor
from corridor.text import write_atomic
from sim.bench.loop import quiet_logs
from sim.bench.pool import Progress
from sim.broker import HOST, Mosquitto, find_mosquitto, free_port
from sim.load.city import city, doubled
from sim.load.edges import ReplayedEdges
from sim.load.forecasts import record_forecasts

FORMAT_VERSION = 1
RAMP_S = 60.0  # Corridors join one by one over this time, or over half of a shorter trial.
_START_TIMEOUT_S = 300
_SAMPLE_S = 5.0


async def metric_sums(port: int) -> dict[str, float]:
    """Each metric, summed over its labels; none if the coordinator does not answer."""
    sums: dict[str, float] = {}
    with contextlib.suppress(aiohttp.ClientError):
        async with aiohttp.ClientSession() as session, session.get(f"http://{HOST}:{port}/metrics") as page:
            for name, value in re.findall(r"(?m)^(\w+)(?:\{.*\})? (\S+)$", await page.text()):
                sums[name] = sums.get(name, 0.0) + float(value)
    return sums


@contextlib.asynccontextmanager
async def _coordinator(
    corridors: Sequence[Corridor], broker_port: int, port: int, workers: int, log_file: Path
) -> AsyncIterator[psutil.Process]:
    with tempfile.TemporaryDirectory() as name, log_file.open("wb") as log:
        settings = f"[mqtt]\nport = {broker_port}\n[service]\nport = {port}\n[solver]\nworkers = {workers}\n"
        for corridor in corridors:
            save_corridor(corridor, Path(name) / f"{corridor.id}.toml")
            settings += f'[[corridors]]\nfile = "{corridor.id}.toml"\n'
        write_atomic(config := Path(name) / "coordinator.toml", settings)
        command = (sys.executable, "-m", "tscs", "coordinator", "--config", str(config))
        process = await asyncio.create_subprocess_exec(*command, stderr=log)
        try:
            deadline_s = time.monotonic() + _START_TIMEOUT_S
            while not (await metric_sums(port)).get("tscs_mqtt_connected"):
                if process.returncode is not None or time.monotonic() > deadline_s:
                    raise InputError(f"the coordinator did not start; see {log_file}")
                await asyncio.sleep(0.5)
            yield psutil.Process(process.pid)
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()


def _usage(roots: Sequence[psutil.Process]) -> tuple[float, float]:
    """Megabytes, with shared pages counted once, and seconds of processor time."""
    memory_mb = cpu_s = 0.0
    for process in (each for root in roots for each in (root, *root.children(recursive=True))):
        with contextlib.suppress(psutil.NoSuchProcess):
            memory_mb += process.memory_full_info().pss / 1e6
            cpu_s += sum(process.cpu_times()[:2])
    return memory_mb, cpu_s


async def load_trial(
    signals: int, seconds: int, workers: int, out: Path, progress: Progress
) -> dict[str, Any]:
    """Writes summary.json and the coordinator's log, and returns the summary."""
    find_mosquitto()
    quiet_logs()
    out.mkdir(parents=True, exist_ok=True)  # noqa: ASYNC240
    street = doubled(example_corridor())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        recorded = await asyncio.wrap_future(apart.submit(record_forecasts, street))
    corridors, port = city(street, signals), free_port()
    async with (
        Mosquitto() as broker,
        _coordinator(corridors, broker.port, port, workers, out / "coordinator.log") as coordinator,
        asyncio.TaskGroup() as group,
    ):
        assert broker.process is not None
        servers = coordinator, psutil.Process(broker.process.pid)
        edges = [
            ReplayedEdges(each, recorded, broker.settings, place) for place, each in enumerate(corridors)
        ]
        gap_s = min(RAMP_S, seconds / 2) / len(edges)
        tasks = [group.create_task(each.link.run()) for each in edges]
        tasks += [group.create_task(each.run(1 + place * gap_s)) for place, each in enumerate(edges)]
        began_s, usage = time.monotonic(), [_usage(servers)]
        while (left_s := began_s + seconds - time.monotonic()) > 0:
            await asyncio.sleep(min(left_s, _SAMPLE_S))
            usage.append(await asyncio.to_thread(_usage, servers))
            progress(min((time.monotonic() - began_s) / seconds, 1.0))
        sums = await metric_sums(port)
        for task in tasks:
            task.cancel()
    latencies_s = [latency_s for each in edges for latency_s in each.latencies_s]
    if not (sums and latencies_s):
        raise InputError(f"no plan came, or the coordinator stopped; see {out / 'coordinator.log'}")
    summary = {
        "format": FORMAT_VERSION,
        "signals": signals,
        "corridors": len(corridors),
        "corridors_served": sum(bool(each.latencies_s) for each in edges),
        "seconds": seconds,
        "stages": int(sums["tscs_coordinator_stages_total"]),
        "deadlines_missed": int(sums["tscs_coordinator_deadlines_missed_total"]),
        "plan_latency_median_s": round(float(np.median(latencies_s)), 3),
        "plan_latency_p99_s": round(float(np.percentile(latencies_s, 99)), 3),
        "peak_memory_mb": round(max(memory_mb for memory_mb, _ in usage)),
        "cores_used": round((usage[-1][1] - usage[0][1]) / seconds, 2),
    }
    write_atomic(out / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary
