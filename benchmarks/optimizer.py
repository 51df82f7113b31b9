"""The optimizer's speed beside the first release's, and its quality beside scipy's: python -m benchmarks.optimizer"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import time

import numpy as np
from msgspec import structs
from scipy import optimize as peers

from benchmarks.corridors import CACHE, DATA, load_benchmark
from benchmarks.tables import table
from coordinator.optimizer.agency import agency_rating
from coordinator.optimizer.bounds import variable_bounds
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.problem import Problem
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.job import warm_up
from coordinator.stages.strategy import EXPLORE_EVERY_S, RESTARTS
from corridor.model import Corridor

METHOD = f"""The problem is one major stage of University's eight signals, from the file's plan. Times are processor
times on one core. A wide search scans every cycle and offset. The first release made one at every major stage, on
its own, simpler model. Now one is made every {EXPLORE_EVERY_S / 60:.0f} minutes, and the stages between refine the
running plan. The search that leaves the agency's plan adds restarts from shaken plans. scipy's solvers minimize
our objective within the same bounds, and each result is rounded to whole seconds, as a controller needs it."""

FIRST_RELEASE = "f908bc4"
GENERATIONS = 800
REPEATS = 9
_FIRST_RELEASE_STAGE = f"""
import pathlib, sys
from benchmarks import corridors, optimizer as old
corridors.DATA = pathlib.Path(sys.argv[1])
old.warm_up()
problem = old.major_stage(old.load_benchmark("university"), old.Tuning())
print(old.timed(lambda: old.optimize(problem), {REPEATS})[1])
"""


def major_stage(corridor: Corridor, tuning: Tuning) -> Problem:
    """A live stage, with half a minute of arrivals standing in every lane group."""
    problem = file_problem(corridor, tuning)
    states = tuple(
        structs.replace(
            state, demand={k: d._replace(queue_veh=30 * d.flow_vps) for k, d in state.demand.items()}
        )
        for state in problem.signals
    )
    return structs.replace(problem, signals=states, stage="major", live=True)


def laid_end_to_end(corridor: Corridor, copies: int) -> Corridor:
    """Copies of a corridor joined into one street."""
    first, last = corridor.signals[0], corridor.signals[-1]
    ends = {}  # for each end signal: the arterial approach that enters there
    for signal in (first, last):
        ends[signal.id] = next(a for a in signal.approaches if a.major and a.from_node is None)

    def renumbered(node: int | None, copy: int) -> int | None:
        return None if node is None or not 0 <= copy < copies else node + 100_000 * copy

    signals = []
    for copy in range(copies):
        for signal in corridor.signals:
            beyond = {first.id: renumbered(last.id, copy - 1), last.id: renumbered(first.id, copy + 1)}.get(
                signal.id
            )
            approaches = []
            for approach in signal.approaches:
                entering = approach is ends.get(signal.id)
                groups = []
                for group in approach.lane_groups:
                    leaving = approach.major and not entering
                    movements = tuple(
                        structs.replace(m, to_node=renumbered(m.to_node, copy))
                        if m.to_node is not None or not (leaving and m.turn == "through")
                        else structs.replace(m, to_node=beyond)
                        for m in group.movements
                    )
                    groups.append(structs.replace(group, movements=movements))
                source = beyond if entering else renumbered(approach.from_node, copy)
                approaches.append(structs.replace(approach, from_node=source, lane_groups=tuple(groups)))
            signals.append(
                structs.replace(signal, id=renumbered(signal.id, copy), approaches=tuple(approaches))
            )
    return structs.replace(corridor, signals=tuple(signals))


def timed(work, repeats=1):
    """The result, and the median processor time."""
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        result = work()
        times_s.append(time.process_time() - started_s)
    return result, statistics.median(times_s)


def first_release_s():
    """That commit's own benchmark of the same stage, run from a copy of it."""
    folder = (CACHE.parent / FIRST_RELEASE).resolve()
    if not folder.exists():
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
    done = subprocess.run(
        [sys.executable, "-c", _FIRST_RELEASE_STAGE, str(DATA)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        check=True,
    )
    return float(done.stdout)


def speed(corridor):
    wide = major_stage(corridor, Tuning())
    old_s = first_release_s()
    rows = [("The first release", f"{old_s * 1000:.0f}", "1")]
    for name, problem, repeats in (
        ("A stage that refines", structs.replace(wide, explore=False), REPEATS),
        ("A wide search", wide, REPEATS),
        ("The search that leaves the agency's plan", leaving(wide), 3),
        ("A wide search of 80 signals", major_stage(laid_end_to_end(corridor, 10), Tuning()), 1),
    ):
        ours_s = timed(lambda problem=problem: optimize(problem), repeats)[1]
        rows.append((name, f"{ours_s * 1000:.0f}", f"{ours_s / old_s:.2f}"))
    return table(("Stage", "Time, ms", "Times the first release's"), rows)


def leaving(problem):
    return structs.replace(problem, stage="joint", restarts=RESTARTS)


def quality(problem):
    timings = [state.timing for state in problem.signals]
    model = DelayModel(problem, [timing.plan.sequence for timing in timings], agency_rating(problem))
    start = model.variables(timings)
    lows, highs = variable_bounds(model, start)
    free = np.flatnonzero(highs > lows)
    bounds = list(zip(lows[free], highs[free], strict=True))

    def point(values):
        x = start.copy()
        x[free] = values
        return x

    def delay_s(values):
        return model.delay_s(point(values))

    ours, ours_s = timed(lambda: optimize(problem), 3)
    wider, wider_s = timed(lambda: optimize(structs.replace(problem, restarts=RESTARTS)), 3)
    rows = [
        ("tscs, a wide search", f"{ours_s:.2f}", f"{ours.after_s:.2f}", "", ""),
        (f"tscs, with {RESTARTS} restarts", f"{wider_s:.2f}", f"{wider.after_s:.2f}", "", ""),
    ]
    for name, solve in (
        (
            "SLSQP",
            lambda: peers.minimize(
                delay_s, start[free], method="SLSQP", bounds=bounds, options={"maxiter": 1000}
            ),
        ),
        (
            "Differential evolution",
            lambda: peers.differential_evolution(delay_s, bounds, maxiter=GENERATIONS, tol=1e-5, seed=1),
        ),
    ):
        peer, peer_s = timed(solve)
        x = point(peer.x)
        x[0] = round(x[0])
        whole_s = model.delay_s(model.variables(model.timings(x)))
        label = f"{name}, {peer.nfev:,} evaluations"
        gaps = (f"{each.after_s / whole_s - 1:+.1%}" for each in (ours, wider))
        rows.append((label, f"{peer_s:.2f}", f"{whole_s:.2f}", *gaps))
    note = (
        f"There are {len(free)} variables, and the objective is {ours.before_s:.2f} s under the file's plan."
    )
    head = ("Solver", "Time, s", "Objective, s", "A wide search against it", "With restarts")
    return f"{note}\n\n{table(head, rows)}"


def results():
    warm_up()
    corridor = load_benchmark("university")
    return f"{speed(corridor)}\n\n{quality(major_stage(corridor, Tuning()))}"


if __name__ == "__main__":
    print(results())
