"""The optimizer's speed and quality beside scipy's, on one core and on the same objective.

Run from the repository root: OPENBLAS_NUM_THREADS=1 python -m benchmarks.optimizer
"""

import argparse
import statistics
import time

import numpy as np
from msgspec import structs
from scipy import optimize as peers

from benchmarks.corridors import load_benchmark
from coordinator.optimizer.bounds import variable_bounds
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.problem import Problem
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.job import StageJob, solve_stage, warm_up
from corridor.model import Corridor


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


def against_scipy(problem: Problem, generations: int) -> None:
    model = DelayModel(problem, [state.timing.plan.sequence for state in problem.signals])
    start = model.variables([state.timing for state in problem.signals])
    lows, highs = variable_bounds(model, start)
    free = np.flatnonzero(highs > lows)
    bounds = list(zip(lows[free], highs[free], strict=True))

    def point(values):
        x = start.copy()
        x[free] = values
        return x

    def delay_s(values):
        return model.delay_s(point(values))

    def as_plans_s(values):
        x = point(values)
        x[0] = round(x[0])
        return model.delay_s(model.variables(model.timings(x)))

    ours, ours_s = timed(lambda: optimize(problem), 5)
    slsqp, slsqp_s = timed(
        lambda: peers.minimize(delay_s, start[free], method="SLSQP", bounds=bounds, options={"maxiter": 1000})
    )
    evolved, evolved_s = timed(
        lambda: peers.differential_evolution(delay_s, bounds, maxiter=generations, tol=1e-5, seed=1)
    )
    print(
        f"{len(problem.signals)} signals, {len(free)} variables; the running plan costs {ours.before_s:.2f} s"
    )
    print(
        "| Solver | Time, s | Times ours | Model delay, s | In whole seconds | Ours is |\n|---|---|---|---|---|---|"
    )
    print(f"| tscs | {ours_s:.3f} | 1 | | {ours.after_s:.2f} | |")
    for limit_s in np.geomspace(ours_s / 20, ours_s, 30):
        job = StageJob(serial=0, problems=(problem,), time_limit_s=limit_s, deadline_s=0)
        cut, cut_s = timed(lambda job=job: solve_stage(job).solutions[0], 5)
        if cut.after_s <= slsqp.fun:
            print(
                f"| tscs, stopped at SLSQP's value | {cut_s:.3f} | {cut_s / ours_s:.2f} | | {cut.after_s:.2f} | |"
            )
            break
    for name, peer, peer_s in (("SLSQP", slsqp, slsqp_s), ("Differential evolution", evolved, evolved_s)):
        print(
            f"| {name}, {peer.nfev:,} evaluations | {peer_s:.2f} | {peer_s / ours_s:.0f} | {peer.fun:.2f} "
            f"| {as_plans_s(peer.x):.2f} | {ours.after_s / peer.fun - 1:+.1%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=1500, help="of differential evolution")
    arguments = parser.parse_args()
    warm_up()
    corridor = load_benchmark("university")
    # The peers cannot choose half cycles or phase orders, so ours may not either.
    against_scipy(major_stage(corridor, Tuning(half_cycles=False, lead_lag=False)), arguments.generations)
    small, large = (major_stage(laid_end_to_end(corridor, copies), Tuning()) for copies in (1, 10))
    small_s, large_s = (timed(lambda problem=problem: optimize(problem), 5)[1] for problem in (small, large))
    print(
        f"\nDefault settings: 8 signals {small_s:.3f} s, 80 signals {large_s:.3f} s, {large_s / small_s:.1f} times"
    )
    for problem, whole_s in ((small, small_s), (large, large_s)):
        jobs = [
            StageJob(serial=0, problems=(problem,), time_limit_s=share * whole_s, deadline_s=0)
            for share in np.linspace(0.2, 0.9, 15)
        ]
        overrun_s = max(solve_stage(job).solve_s - job.time_limit_s for job in jobs)
        print(f"Worst overrun of 15 time limits, {len(problem.signals)} signals: {1000 * overrun_s:.0f} ms")


if __name__ == "__main__":
    main()
