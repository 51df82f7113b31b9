"""What the model predicts of the agency's own plans, which is the measure of harm.

Signals that share no cycle drift past each other, so each run of neighbours that does share one is rated by
itself. A signal that the agency runs free is rated on the cycle that its traffic would give it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from msgspec import structs

from coordinator.optimizer.calls import phase_loads
from coordinator.optimizer.graph import is_one_street, link_flows_vph
from coordinator.optimizer.harm import Rating
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.problem import Problem, SignalState
from corridor.plan import Plan
from corridor.rules import common_cycle_faults, minimum_cycle_s
from protocols.messages import TimedPlan

FREE_GREEN_ROOM = 1.3  # a free phase can have this multiple of its mean need


def agency_rating(problem: Problem) -> Rating[float]:
    ratings = []
    for states in _runs(problem):
        part = Problem(signals=states, tuning=problem.tuning, live=False)
        model = DelayModel(part, [state.timing.plan.sequence for state in states])
        ratings.append(model.rating(model.variables([state.timing for state in states])))
    return Rating._make(_joined(parts) for parts in zip(*ratings, strict=True))


def _joined(parts: Sequence[Any]) -> Any:
    """One field of several ratings: their lane groups together, or the sum of their totals."""
    if isinstance(parts[0], Mapping):
        return {key: value for part in parts for key, value in part.items()}
    return sum(parts)


def _runs(problem: Problem) -> Iterator[tuple[SignalState, ...]]:
    """Along one street a signal may join only the run before it. In a network it may join any."""
    one_street = is_one_street(link_flows_vph(problem.signals))
    runs: list[list[SignalState]] = []
    joinable: list[list[SignalState]] = []
    for state in problem.signals:
        free = state.agency is None and not state.signal.coordinated
        timing = state.agency or TimedPlan(plan=_free_plan(state) if free else state.signal.plan, zero_s=0.0)
        signal = structs.replace(state.signal, plan=timing.plan) if free else state.signal
        run = next((each for each in joinable if not free and _shares_cycle(timing.plan, each)), None)
        if run is None:
            runs.append(run := [])
            joinable = ([] if one_street else joinable) + ([] if free else [run])
        run.append(SignalState(signal=signal, timing=timing, demand=state.demand))
    return map(tuple, runs)


def _shares_cycle(plan: Plan, run: list[SignalState]) -> bool:
    return not common_cycle_faults(dict(enumerate([plan, *(each.timing.plan for each in run)])))


def _free_plan(state: SignalState) -> Plan:
    """The file's splits are the maximum times. Cut each to its need, which shortens the cycle, and repeat."""
    plan, loads = state.signal.plan, phase_loads(state)
    splits_s, cycle_s = plan.splits_s, plan.cycle_s
    for _ in range(5):
        splits_s = dict(plan.splits_s)
        for phase in state.signal.phases:
            load = loads[phase.number]
            need_s = max(phase.min_green_s, FREE_GREEN_ROOM * (cycle_s * load.flow_ratio + load.gap_s))
            walking = 1.0 if phase.ped_recall else -math.expm1(-cycle_s * phase.ped_calls_per_h / 3600)
            need_s += walking * max(phase.ped_time_s - need_s, 0.0)
            if phase.recall != "max":
                splits_s[phase.number] = min(splits_s[phase.number], math.ceil(need_s + phase.clearance_s))
        cycle_s = min(minimum_cycle_s(plan.sequence, splits_s), plan.cycle_s)
    return structs.replace(plan, cycle_s=cycle_s, offset_s=0, splits_s=splits_s)
