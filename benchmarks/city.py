"""A city against one coordinator, as `tscs sim load` runs it: python -m benchmarks.city"""

import asyncio

from benchmarks.corridors import CACHE
from benchmarks.tables import table
from sim.load.trial import load_trial

SIGNALS, SECONDS, WORKERS = 1000, 150, 2
COLUMNS = {
    "Signals": "signals",
    "Seconds": "seconds",
    "Stages": "stages",
    "Deadlines missed": "deadlines_missed",
    "Forecast to plan, 99th percentile, s": "plan_latency_p99_s",
    "Memory, MB": "peak_memory_mb",
    "Cores": "cores_used",
}


def results():
    summary = asyncio.run(load_trial(SIGNALS, SECONDS, WORKERS, CACHE.parent / "city", lambda _: None))
    return table(COLUMNS, [[f"{summary[key]:,}" for key in COLUMNS.values()]])


if __name__ == "__main__":
    print(results())
