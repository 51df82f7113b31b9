"""One stage's solve, as a job that any process can run."""

import functools
import itertools
import math
import time
from collections.abc import Callable

from msgspec import Struct, structs

from coordinator.optimizer.problem import Problem
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.search import Solution, optimize
from coordinator.optimizer.tuning import Tuning
from corridor.model import FORMAT_VERSION, Approach, Corridor, LaneGroup, Movement, Signal
from corridor.plan import Phase, Plan

WRAP_UP_SHARE = 0.5  # of the time that a model takes to build: what is still to do once its search stops
MAX_AMOUNT = 1e5  # that a message can carry


class StageJob(Struct, frozen=True, kw_only=True):
    serial: int
    # Each cycle group's signals under control; then each group as a whole, if any of it is in shadow and needs advice.
    problems: tuple[Problem, ...]
    time_limit_s: float | None
    deadline_s: float  # a result that comes after this instant is dropped
    controlled: int = 1  # how many of the problems come first; they share the time limit by their size


class StageResult(Struct, frozen=True, kw_only=True):
    solutions: tuple[Solution, ...]
    solve_s: float


def solve_stage(job: StageJob) -> StageResult:
    """The limit is on processor time, as in the paper, so a busy machine gives the same plans, only later."""
    warm_up()
    started_s = time.thread_time()

    sizes = [len(problem.signals) for problem in job.problems]
    shares = (min(so_far / sum(sizes[: job.controlled]), 1.0) for so_far in itertools.accumulate(sizes))
    solutions = tuple(
        optimize(problem, _timer(started_s + share * (job.time_limit_s or math.inf)))
        for problem, share in zip(job.problems, shares, strict=True)
    )
    return StageResult(solutions=solutions, solve_s=time.thread_time() - started_s)


def _timer(limit_s: float) -> Callable[[], bool]:
    """Tells a search to stop early enough to finish by then. It first asks when its model has been built."""
    started_s, stop_s = time.thread_time(), None

    def out_of_time() -> bool:
        nonlocal stop_s
        if stop_s is None:
            stop_s = limit_s - WRAP_UP_SHARE * (time.thread_time() - started_s)
        return time.thread_time() >= stop_s

    return out_of_time


def edge_guidance(
    solved: list[tuple[Problem, Solution]],
) -> tuple[dict[int, float], dict[int, dict[str, float]]]:
    """By signal: the price of leaving its offset, and each lane group's delay under the agency's plan."""
    prices: dict[int, float] = {}
    agency_delays_s: dict[int, dict[str, float]] = {}
    for problem, solution in reversed(solved):  # What is under control comes last, and so prevails.
        for state, price in zip(problem.signals, solution.offset_prices, strict=True):
            prices[state.signal.id] = round(min(price, MAX_AMOUNT), 3)
        for (signal_id, group_id), delay_s in solution.agency.delays_s.items():
            agency_delays_s.setdefault(signal_id, {})[group_id] = round(min(max(delay_s, 0.0), MAX_AMOUNT), 1)
    return prices, agency_delays_s


@functools.cache
def warm_up() -> None:
    """Compile the model by solving a small corridor, so that no stage spends its time limit on that."""
    through = Movement(turn="through", volume_vph=100, exit_heading_deg=0, phases=(1,))
    group = LaneGroup(id="T", lanes=1, sat_flow_vph=1800, movements=(through,))
    signal = Signal(
        id=1,
        x_m=0,
        y_m=0,
        plan=Plan(cycle_s=40, offset_s=0, coordinated_phases=(1,), sequence=(((1,),),), splits_s={1: 40}),
        phases=(Phase(number=1, min_green_s=5, max_green_s=35, yellow_s=4, red_s=1),),
        approaches=(Approach(id="N", heading_deg=0, length_m=100, speed_mps=10, lane_groups=(group,)),),
    )
    corridor = Corridor(format=FORMAT_VERSION, id="warm-up", signals=(signal, structs.replace(signal, id=2)))
    optimize(file_problem(corridor, Tuning(max_cycle_s=40)))
