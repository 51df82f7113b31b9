"""A one-off plan from the volumes in a corridor file."""

import time
from typing import NamedTuple

from msgspec import structs

from coordinator.optimizer.problem import Problem, SignalState, demand_of
from coordinator.optimizer.search import Solution, optimize
from coordinator.optimizer.tuning import Tuning
from corridor.model import Corridor, Signal
from protocols.messages import TimedPlan

RESTARTS = 32
LEAST_SAVING = 0.002  # of the file's delay; less is not worth a visit to the cabinets


class Retiming(NamedTuple):
    corridor: Corridor  # with the new plans in it, or as it was
    delay_before_s: float  # the model's, per vehicle per signal
    delay_after_s: float
    solve_s: float
    note: str = ""  # why the file's plan was kept, in whole or in part


def has_counts(signal: Signal) -> bool:
    return any(approach.volume_vph for approach in signal.approaches)


def file_problem(corridor: Corridor, tuning: Tuning) -> Problem:
    """A signal with no counts has unknown traffic, not none. It keeps its plan, and so sets the cycle."""
    states = tuple(
        SignalState(
            signal=signal,
            timing=TimedPlan(plan=signal.plan, zero_s=0.0),
            demand=demand_of(signal, {}),
            pinned=not has_counts(signal),
        )
        for signal in corridor.signals
    )
    fixed_s = max((state.timing.plan.cycle_s for state in states if state.pinned), default=None)
    return Problem(signals=states, tuning=tuning, live=False, fixed_cycle_s=fixed_s)


def retime(corridor: Corridor, tuning: Tuning) -> Retiming:
    """The new plans do no harm, and the model rates them better than the file's. Otherwise those are kept."""
    started_s = time.perf_counter()
    problem = structs.replace(file_problem(corridor, tuning), restarts=RESTARTS)
    solution = optimize(problem)
    uncounted = ", ".join(str(state.signal.id) for state in problem.signals if state.pinned)
    note = (
        f"There are no counts at signal {uncounted}, so its plan and its cycle are kept." if uncounted else ""
    )
    file_s = max(signal.plan.cycle_s for signal in corridor.signals)
    if (
        _objection(problem, solution)
        and not tuning.min_cycle_s <= file_s <= tuning.max_cycle_s
        and not uncounted
    ):
        solution = optimize(structs.replace(problem, fixed_cycle_s=file_s))
        note = f"No cycle of {tuning.min_cycle_s} to {tuning.max_cycle_s} s beats the file's, so {file_s} s is kept."
    before_s = solution.agency.delay_s(problem)
    if objection := _objection(problem, solution):
        note = f"The file's plan is kept. {objection}"
        return Retiming(corridor, before_s, before_s, time.perf_counter() - started_s, note)
    signals = tuple(
        state.signal if state.pinned else structs.replace(state.signal, plan=timing.plan, coordinated=True)
        for state, timing in zip(problem.signals, solution.timings, strict=True)
    )
    after_s, solve_s = solution.new.delay_s(problem), time.perf_counter() - started_s
    return Retiming(structs.replace(corridor, signals=signals), before_s, after_s, solve_s, note)


def _objection(problem: Problem, solution: Solution) -> str:
    if all(state.pinned for state in problem.signals):
        return "It has no counts."
    if solution.harm:
        return f"With the best other plan, {solution.harm}."
    if not solution.new.delay_s(problem) < (1 - LEAST_SAVING) * solution.agency.delay_s(problem):
        return "No other plan has less delay."
    return ""
