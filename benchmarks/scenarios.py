"""Delay on SUMO scenarios that others built: python -m benchmarks.scenarios [--seeds 5] [NAME ...]

Finished runs are kept, so it resumes after a stop. `cologne` and `us82` are sections of docs/results.md.
"""

import argparse
from statistics import fmean

from benchmarks.corridors import CACHE, DATA
from benchmarks.tables import table
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.imported.importer import import_scenario
from sim.scenario import Scenario

NAMES = ("cologne3", "cologne8", "us82")
SEEDS = 5
US82_WARMUP_MINUTES = 30
# Each is the arm, the conditions and the share of vehicles that are connected.
ROWS = {
    "Its own programs, run by SUMO": ("sumo", "ideal", 0.0),
    "Its own programs, on our emulator": ("baseline", "ideal", 0.0),
    "SUMO's actuated control": ("sumo-actuated", "ideal", 0.0),
    "Its NEMA programs, uncoordinated": ("sumo-free", "ideal", 0.0),
    "Max-pressure, seeing every vehicle": ("max-pressure", "ideal", 0.0),
    "Greedy, seeing every vehicle": ("greedy", "ideal", 0.0),
    "`cycle-free`, 100% connected": ("adaptive", "ideal", 1.0),
    "`cycle-free`, 10% connected, street conditions": ("adaptive", "street", 0.1),
}


def _specs(name, seeds):
    corridor, us82 = import_scenario(DATA / "networks" / name / f"{name}.sumocfg").corridor, name == "us82"
    period = {"warmup_minutes": US82_WARMUP_MINUTES * us82, "minutes": None}
    return {
        (row, seed): RunSpec(
            scenario=Scenario(corridor=corridor, conditions=conditions, seed=seed, **period),
            arm=arm,
            penetration=penetration,
        )
        for seed in range(1, seeds + 1)
        for row, (arm, conditions, penetration) in ROWS.items()
        if us82 or arm != "sumo-free"
    }


def _cells(runs):
    delays_s = [each.traffic.trip_delay_s for each in runs]
    worst = f" ({max(delays_s):.1f})" if runs[1:] else ""
    red_s = max(each.traffic.longest_red_s for each in runs) if runs[0].traffic.watched else "unknown"
    return f"{fmean(delays_s):.1f}{worst}", red_s


def measure(names, seeds):
    specs = {(name, *key): spec for name in names for key, spec in _specs(name, seeds).items()}
    runs = {}
    for (name, row, _), result in zip(specs, run_many(list(specs.values()), CACHE), strict=True):
        runs.setdefault(row, {}).setdefault(name, []).append(result)
    rows = [
        [row, *(cell for name in names for cell in (_cells(own[name]) if name in own else ("", "")))]
        for row in ROWS
        if (own := runs.get(row))
    ]
    head = ["Control", *(text for name in names for text in (f"{name}: delay per trip, s", "Longest red, s"))]
    every = [each for own in runs.values() for results in own.values() for each in results]
    which = f"The mean of seeds 1 to {seeds}, with the worst in brackets." if seeds > 1 else "Seed 1 only."
    if "us82" in names:
        which += f" US-82 has {US82_WARMUP_MINUTES} minutes of warm-up, and is measured for the rest of its period."
    return (
        f"{which}\n\n{table(head, rows)}\n\nIn all these runs there were "
        f"{sum(each.traffic.teleports for each in every)} teleports and "
        f"{sum(len(each.violations) for each in every)} safety violations on the emulated controllers."
    )


def cologne():
    return measure(NAMES[:2], SEEDS)


def us82():
    return measure(["us82"], SEEDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=[[], *NAMES], help="by default, all")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    print(measure(options.names or NAMES, options.seeds))
