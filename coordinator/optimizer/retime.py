"""A one-off plan from the volumes in a corridor file."""

import time
from typing import NamedTuple

from msgspec import structs

from coordinator.optimizer.agency import agency_rating
from coordinator.optimizer.groups import MARGIN, cycle_groups, held_cycle_s, may_split
from coordinator.optimizer.harm import harm_done, weighted_veh
from coordinator.optimizer.problem import Problem, Route, SignalState, demand_of
from coordinator.optimizer.routes import routes_of
from coordinator.optimizer.search import Solution, optimize
from coordinator.optimizer.tuning import Tuning
from corridor.model import Corridor, Signal
from protocols.messages import TimedPlan

RESTARTS = 32
MARGINS = (1e6, MARGIN)  # by which parting must pay: first never, then as usual
LEAST_SAVING = 0.002  # of the file's delay; less is not worth a visit to the cabinets


class Retiming(NamedTuple):
    corridor: Corridor  # with the new plans in it, or as it was
    delay_before_s: float  # the model's, per vehicle per signal
    delay_after_s: float
    solve_s: float
    note: str = ""  # why the file's plan was kept, in whole or in part
    groups: tuple[tuple[int, ...], ...] = ()  # the ids of the signals that were given one cycle


def has_counts(signal: Signal) -> bool:
    return any(approach.volume_vph for approach in signal.approaches)


def file_problem(corridor: Corridor, tuning: Tuning) -> Problem:
    """A signal with no counts has unknown traffic, not none. It keeps its plan, and so sets the cycle."""
    states = tuple(
        SignalState(
            signal=signal,
            timing=TimedPlan(plan=signal.plan, zero_s=0.0),
            demand=demand_of(signal, {}),
            pinned=not has_counts(signal) or signal.control != "adaptive",
        )
        for signal in corridor.signals
    )
    return Problem(
        signals=states,
        tuning=tuning,
        live=False,
        fixed_cycle_s=held_cycle_s(states),
        routes=routes_of(corridor),
    )


def retime(corridor: Corridor, tuning: Tuning) -> Retiming:
    """The new plans do no harm, and the model rates them better than the file's. Otherwise those are kept."""
    started_s = time.perf_counter()
    best = _retime_network(corridor, tuning) if may_split(corridor) else _retime_group(corridor, tuning)
    return best._replace(solve_s=time.perf_counter() - started_s)


def _retime_network(corridor: Corridor, tuning: Tuning) -> Retiming:
    """Try the groups that seem best, and the fewest that can be. The model of the whole network decides."""
    whole = file_problem(corridor, tuning)
    choices = dict.fromkeys(tuple(cycle_groups(whole.signals, tuning, margin=each)) for each in MARGINS)
    if len(choices) == 1 and len(next(iter(choices))) == 1:
        return _retime_group(corridor, tuning, whole.routes)
    agency = agency_rating(whole)
    before_s, least_veh = agency.delay_s(whole), weighted_veh(whole, agency)
    best = Retiming(
        corridor, before_s, before_s, 0.0, "The file's plan is kept. No other is better and harmless."
    )
    parts: dict[tuple[int, ...], Retiming] = {}
    for groups in choices:
        for members in set(groups) - parts.keys():
            part = structs.replace(corridor, arterials=None, signals=tuple(map(corridor.signal, members)))
            parts[members] = _retime_group(part, tuning, whole.routes)
        new = {signal.id: signal for members in groups for signal in parts[members].corridor.signals}
        retimed = structs.replace(corridor, signals=tuple(new[signal.id] for signal in corridor.signals))
        rating = agency_rating(file_problem(retimed, tuning))
        if weighted_veh(whole, rating) < least_veh and not harm_done(whole, rating, agency):
            notes = (
                f"Signals {', '.join(map(str, each))}: {parts[each].note}"
                for each in groups
                if parts[each].note
            )
            least_veh = weighted_veh(whole, rating)
            best = Retiming(retimed, before_s, rating.delay_s(whole), 0.0, "\n".join(notes), groups)
    return best


def _retime_group(corridor: Corridor, tuning: Tuning, routes: tuple[Route, ...] = ()) -> Retiming:
    problem = structs.replace(file_problem(corridor, tuning), restarts=RESTARTS, routes=routes)
    solution = optimize(problem)
    uncounted = ", ".join(
        str(s.id) for s in corridor.signals if s.control == "adaptive" and not has_counts(s)
    )
    note = (
        f"There are no counts at signal {uncounted}, so its plan and its cycle are kept." if uncounted else ""
    )
    file_s = max(signal.plan.cycle_s for signal in corridor.signals)
    if (
        _objection(problem, solution)
        and not tuning.min_cycle_s <= file_s <= tuning.max_cycle_s
        and problem.fixed_cycle_s is None
    ):
        solution = optimize(structs.replace(problem, fixed_cycle_s=file_s))
        note = f"No cycle of {tuning.min_cycle_s} to {tuning.max_cycle_s} s beats the file's, so {file_s} s is kept."
    before_s = solution.agency.delay_s(problem)
    if objection := _objection(problem, solution):
        note = f"The file's plan is kept. {objection}"
        return Retiming(corridor, before_s, before_s, 0.0, note)
    signals = tuple(
        state.signal if state.pinned else structs.replace(state.signal, plan=timing.plan, coordinated=True)
        for state, timing in zip(problem.signals, solution.timings, strict=True)
    )
    after_s, members = solution.new.delay_s(problem), tuple(signal.id for signal in signals)
    return Retiming(structs.replace(corridor, signals=signals), before_s, after_s, 0.0, note, (members,))


def _objection(problem: Problem, solution: Solution) -> str:
    if all(state.pinned for state in problem.signals):
        counted = any(has_counts(state.signal) for state in problem.signals)
        return "Every signal is pinned, or left to the agency." if counted else "It has no counts."
    if solution.harm:
        return f"With the best other plan, {solution.harm}."
    if not solution.new.delay_s(problem) < (1 - LEAST_SAVING) * solution.agency.delay_s(problem):
        return "No other plan has less delay."
    return ""
