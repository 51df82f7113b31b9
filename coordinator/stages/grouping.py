"""A corridor's cycle groups while it runs. Each is solved, judged and reviewed as a corridor of its own would be."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

from msgspec import structs

from coordinator.optimizer.groups import Groups, cycle_groups, may_split
from coordinator.optimizer.problem import Problem, SignalState
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.flows import Demand
from coordinator.stages.strategy import Strategy
from corridor.model import Corridor, Signal
from protocols.messages import TimedPlan

REGROUP_EVERY_S = 1800.0  # a signal that changes its group must go through a transition


class Grouping:
    def __init__(self, corridor: Corridor) -> None:
        self._corridor = corridor
        whole = file_problem(corridor, Tuning())
        self.routes = whole.routes
        self._states = {state.signal.id: state for state in whole.signals}
        self._strategies = {tuple(self._states): Strategy()}
        self._chosen_s = -math.inf
        self._cycles_s: list[int | None] = []  # those that were not ours to choose

    @property
    def members(self) -> Groups:
        return list(self._strategies)

    def strategy(self, signal_id: int) -> Strategy:
        return next(each for members, each in self._strategies.items() if signal_id in members)

    def demands(
        self, members: tuple[int, ...], heard: Sequence[Signal], latest: Mapping[int, Demand], now_s: float
    ) -> dict[int, Demand]:
        """What to time one group's plans for. The groups are next chosen for the same traffic."""
        demands = self._strategies[members].demands(heard, latest, now_s)
        for signal_id, demand in demands.items():
            self._states[signal_id] = structs.replace(self._states[signal_id], demand=demand)
        return demands

    def choose(
        self, agency: Mapping[int, TimedPlan], tuning: Tuning, fixed_cycle_s: int | None, now_s: float
    ) -> None:
        """Now and then, and whenever a cycle that we must keep to changes. `agency` is as last seen."""
        if not may_split(self._corridor):
            return
        states = [
            structs.replace(state, timing=agency.get(i, state.timing)) for i, state in self._states.items()
        ]
        cycles_s = [fixed_cycle_s, *(state.timing.plan.cycle_s for state in states if state.pinned)]
        if cycles_s != self._cycles_s or not 0 <= now_s - self._chosen_s < REGROUP_EVERY_S:
            self._cycles_s, self._chosen_s = cycles_s, now_s
            chosen = cycle_groups(states, tuning, fixed_cycle_s, self.members)
            self._strategies = {each: self._strategies.get(each) or Strategy() for each in chosen}

    def carried(self, members: tuple[int, ...], agency: Mapping[int, TimedPlan]) -> list[SignalState]:
        """The group's signals that have no edge, on the file's plan and volumes.

        Nothing reports what they run. They count only while every signal of the group was last seen on the
        file's cycle, for the agency's plan of another time of day would have other offsets.
        """
        seen = {i: agency[i] for i in members if i in agency}
        if not seen or any(
            each.plan.cycle_s != self._states[i].signal.plan.cycle_s for i, each in seen.items()
        ):
            return []
        zero_s = max(seen.values(), key=lambda each: each.plan.cycle_s).zero_s
        states = [self._states[i] for i in members if self._states[i].signal.control == "agency"]
        timings = (TimedPlan(plan=state.signal.plan, zero_s=zero_s) for state in states)
        return [structs.replace(s, timing=each, agency=each) for s, each in zip(states, timings, strict=True)]


def summed(
    problems: Sequence[Problem], outcomes: Sequence[tuple[str, float, float]]
) -> tuple[str, float, float]:
    """One reason, and one delay before and after, from those of each group."""
    if len(outcomes) < 2:
        return outcomes[0] if outcomes else ("the operator chose the agency's plan", 0.0, 0.0)
    reasons, before_s, after_s = zip(*outcomes, strict=True)
    named = (
        f"group of signal {p.signals[0].signal.id}: {why}" for p, why in zip(problems, reasons, strict=True)
    )
    flows_vps = [max(problem.flow_vps, 1e-6) for problem in problems]
    return "; ".join(named), fmean(before_s, flows_vps), fmean(after_s, flows_vps)
