"""A one-off plan from the volumes in a corridor file."""

import time
from typing import NamedTuple

from msgspec import structs

from coordinator.optimizer.problem import Problem, SignalState, demand_of
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from corridor.model import Corridor
from protocols.messages import TimedPlan


class Retiming(NamedTuple):
    corridor: Corridor  # with the new plans in it
    delay_before_s: float  # the model's, per vehicle per signal
    delay_after_s: float
    solve_s: float


def file_problem(corridor: Corridor, tuning: Tuning) -> Problem:
    states = tuple(
        SignalState(
            signal=signal, timing=TimedPlan(plan=signal.plan, zero_s=0.0), demand=demand_of(signal, {})
        )
        for signal in corridor.signals
    )
    return Problem(signals=states, tuning=tuning, live=False)


def retime(corridor: Corridor, tuning: Tuning) -> Retiming:
    started_s = time.perf_counter()
    solution = optimize(file_problem(corridor, tuning))
    signals = tuple(
        structs.replace(signal, plan=timing.plan, coordinated=True)
        for signal, timing in zip(corridor.signals, solution.timings, strict=True)
    )
    solve_s = time.perf_counter() - started_s
    return Retiming(structs.replace(corridor, signals=signals), solution.before_s, solution.after_s, solve_s)
