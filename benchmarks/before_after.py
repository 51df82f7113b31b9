"""The console's before-and-after report, against what SUMO knows of the same periods.

python -m benchmarks.before_after [--corridor camelback] [--pairs 4] [--period-minutes 20] [--seed 1]
"""

import argparse
import asyncio
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

from msgspec import structs

from benchmarks.corridors import NAMES, load_benchmark, title
from benchmarks.tables import table
from coordinator.operations import queries
from coordinator.operations.history import History
from coordinator.operations.trials import Trial
from sim.bench.loop import Bench, quiet_logs
from sim.bench.spec import RunSpec
from sim.live import step, supervise
from sim.scenario import Scenario

METHOD = """One run holds a whole trial, ordered and reported by the console's own code, which sees only what the edges
send. The truth is SUMO's time loss of the vehicles that passed a signal in the same measured minutes. In the check, the
agency's plan runs in both periods of each pair, so any change is chance. The corridor has added advance loops; with
stop-bar detectors alone, delay is estimated less well."""
STREETS = {"total": None, "major": True, "minor": False}


async def _trial(corridor, treatment, pairs, period_minutes, seed, folder):
    scenario = Scenario(corridor=corridor, seed=seed, minutes=2 * pairs * period_minutes, warmup_minutes=10)
    trial = Trial(
        start_s=scenario.measured_from_s,
        end_s=scenario.end_s,
        period_minutes=period_minutes,
        treatment=treatment,
    )
    truth = {street: [[0.0, 0], [0.0, 0]] for street in STREETS}  # delay and passages, untreated and treated
    marks = {
        time_s: (trial.treated(period), sign)
        for period in range(2 * pairs)
        for time_s, sign in zip(trial.measured_s(period), (-1, 1), strict=True)
    }
    with closing(History(folder / "history.sqlite")) as history:
        async with Bench(RunSpec(scenario=scenario, penetration=0.1)) as bench:
            supervisor = await supervise(bench, history)
            orders = {"directive": "agency", "trial": trial}
            await supervisor.amend(corridor.id, lambda old: structs.replace(old, **orders), "bench", "trial")
            while not bench.done:
                await step(bench, supervisor)
                if bench.traffic.time_s in marks:
                    treated, sign = marks[bench.traffic.time_s]
                    for street, major in STREETS.items():
                        for place, amount in enumerate(bench.traffic.charged(major)):
                            truth[street][treated][place] += sign * amount
            report = await queries.report(supervisor, corridor.id, trial)
    return report, {street: [delay_s / count for delay_s, count in sides] for street, sides in truth.items()}


def _rows(name, treatment, pairs, period_minutes, seed):
    quiet_logs()
    with tempfile.TemporaryDirectory() as folder:
        run = _trial(load_benchmark(name), treatment, pairs, period_minutes, seed, Path(folder))
        report, truth = asyncio.run(run)
    found, rows = {each.measure: each for each in report.findings}, []
    for label, key, street in (
        ("All", "total", "total"),
        ("Arterial", "major", "major"),
        ("Side streets", "minor", "minor"),
        ("Connected vehicles alone", "timed", "total"),
    ):
        ours, (before_s, after_s) = found[f"{key}_delay_s"], truth[street]
        rows.append(
            (
                "Adaptive" if treatment == "adaptive" else "The check",
                label,
                f"{before_s:.1f} to {after_s:.1f}",
                f"{100 * (after_s / before_s - 1):+.1f}",
                "" if ours.before is None or ours.after is None else f"{ours.before:.1f} to {ours.after:.1f}",
                "" if ours.change is None else f"{ours.change:+.1f} ± {ours.change_ci95:.1f}",
                ours.verdict,
            )
        )
    return rows


def results(name="camelback", pairs=4, period_minutes=20, seed=1, treatments=("agency", "adaptive")):
    rows = []
    for treatment in treatments:  # A process can hold only one simulation.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows += pool.submit(_rows, name, treatment, pairs, period_minutes, seed).result()
    head = (
        "Trial",
        "Vehicles",
        "True delay, s",
        "True change, %",
        "Reported delay, s",
        "Reported change, %",
        "Finding",
    )
    return (
        f"{table(head, rows)}\n\n{title(name)} with loops, 10% connected vehicles, street conditions and seed {seed}: "
        f"{pairs} pairs of {period_minutes}-minute periods."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--corridor", choices=NAMES, default="camelback")
    parser.add_argument("--pairs", type=int, default=4)
    parser.add_argument("--period-minutes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--treatment", choices=("adaptive", "agency"), action="append")
    given = parser.parse_args()
    treatments = given.treatment or ("agency", "adaptive")
    print(results(given.corridor, given.pairs, given.period_minutes, given.seed, treatments))


if __name__ == "__main__":
    main()
