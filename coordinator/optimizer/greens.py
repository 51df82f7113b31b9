"""The greens that an actuated-coordinated controller really shows, on average, under a plan.

Coordinated phases end on schedule. Every other phase is skipped when nobody calls it and ends when its
traffic is served, so the next one starts early and the spare time reaches the coordinated phases.
"""

from collections.abc import Mapping
from typing import NamedTuple

from coordinator.optimizer.layout import Layout
from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.tape import Number, Term
from corridor.capacity import START_LOSS_S
from corridor.plan import Phase

GAP_OUT_S = 2.0  # green spent after the queue, beyond the passage time, before a gap ends the phase
SPREAD_S = 6.0  # how far a phase's need varies from cycle to cycle


class Green(NamedTuple):
    """One phase, in seconds from now, in a cycle in which it is served."""

    start_s: Term
    yellow_s: Term
    longest_s: Term  # the green that it could have had
    programmed_s: Term  # the green that it has when every other phase runs to its force-off


class PhaseLoad(NamedTuple):
    flow_ratio: float  # of its busiest lane group
    calls_per_s: float


def phase_loads(state: SignalState) -> dict[int, PhaseLoad]:
    loads = {phase.number: PhaseLoad(0.0, phase.ped_calls_per_h / 3600) for phase in state.signal.phases}
    for _, group in state.signal.lane_groups():
        movement, demand = group.main_movement, state.demand[group.id]
        # Traffic that has several greens, or turns on red, leaves only a part of itself to each.
        share = 1 / max(1, len(group.served_by)) * (0.6 if movement.right_on_red else 1.0)
        for number in group.served_by:
            ratio, calls_per_s = loads[number]
            flow_vps = share * demand.flow_vps
            loads[number] = PhaseLoad(max(ratio, flow_vps / demand.sat_flow_vps), calls_per_s + flow_vps)
    return loads


class _Rings:
    """Walks the rings once round, from the end of the coordinated phases to their return."""

    def __init__(
        self, state: SignalState, layout: Layout, cycle_s: Term, splits_s: Mapping[int, Term]
    ) -> None:
        self.greens: dict[int, Green] = {}
        self._phases = layout.phases
        self._early_end = state.early_end
        self._loads = phase_loads(state)
        self._cycle_s = cycle_s
        self._splits_s = splits_s

    def serve(self, number: int, start_s: Term, force_off_s: Term) -> Term:
        """Run one phase, and return when the next begins."""
        phase = self._phases[number]
        limit_s = force_off_s - start_s if phase.force_off == "fixed" else self._splits_s[number]
        longest_s = limit_s - phase.clearance_s
        actuated = phase.recall != "max" or self._early_end
        green_s = self._need_s(phase).at_most(longest_s, SPREAD_S) if actuated else longest_s
        self.greens[number] = Green(
            start_s, start_s + green_s, longest_s, self._splits_s[number] - phase.clearance_s
        )
        used_s = green_s + phase.clearance_s
        if phase.recall == "none":
            used_s = used_s * self._chance(self._loads[number].calls_per_s)
        return start_s + used_s

    def cross_barrier(self, ends_s: Mapping[int, Term]) -> Term:
        """The last phase of each ring keeps its green until the slowest ring is ready."""
        barrier_s, *others_s = ends_s.values()
        for end_s in others_s:
            barrier_s = barrier_s.at_least(end_s, 1.0)
        for number in ends_s if others_s else ():
            green = self.greens[number]
            yellow_s = green.yellow_s.at_least(barrier_s - self._phases[number].clearance_s, 1.0)
            self.greens[number] = green._replace(yellow_s=yellow_s)
        return barrier_s

    def _chance(self, calls_per_s: float) -> Term:
        return 1 - (self._cycle_s * -calls_per_s).exp()

    def _need_s(self, phase: Phase) -> Term:
        queue_s = self._cycle_s * self._loads[phase.number].flow_ratio
        need_s = (queue_s + (START_LOSS_S + GAP_OUT_S + phase.passage_s)).at_least(phase.min_green_s, 2.0)
        if phase.ped_recall:
            return need_s.at_least(phase.ped_time_s, 2.0)
        if phase.ped_time_s and phase.ped_calls_per_h:
            longer_s = need_s.at_least(phase.ped_time_s, 2.0) - need_s
            return need_s + longer_s * self._chance(phase.ped_calls_per_h / 3600)
        return need_s


def expected_greens(
    state: SignalState, layout: Layout, cycle_s: Term, anchor_s: Term, splits_s: Mapping[int, Term]
) -> dict[int, Green]:
    force_offs_s = _force_offs_s(layout, anchor_s, splits_s)
    rings = _Rings(state, layout, cycle_s, splits_s)
    coordinated = state.signal.plan.coordinated_phases
    # A ring with no coordinated phase rests in its last phase until the other ring yields.
    resting = {ring: next((p for p in ring if p in coordinated), ring[-1]) for ring in layout.groups[0]}

    def serve_all(numbers: tuple[int, ...], start_s: Term, later_s: Number = 0.0) -> Term:
        for number in numbers:
            start_s = rings.serve(number, start_s, later_s + force_offs_s[number])
        return start_s

    for number in resting.values():  # Their starts are known only at the end of the walk.
        yellow_s = force_offs_s[number] - layout.phases[number].clearance_s
        rings.greens[number] = Green(
            yellow_s, yellow_s, yellow_s, splits_s[number] - layout.phases[number].clearance_s
        )
    barrier_s = rings.cross_barrier(
        {ring[-1]: serve_all(ring[ring.index(p) + 1 :], force_offs_s[p]) for ring, p in resting.items()}
    )
    for group in layout.groups[1:]:
        barrier_s = rings.cross_barrier({ring[-1]: serve_all(ring, barrier_s) for ring in group})
    for ring, number in resting.items():
        start_s = serve_all(ring[: ring.index(number)], barrier_s, cycle_s) - cycle_s
        green = rings.greens[number]
        rings.greens[number] = green._replace(start_s=start_s, longest_s=green.yellow_s - start_s)
    return rings.greens


def _force_offs_s(layout: Layout, anchor_s: Term, splits_s: Mapping[int, Term]) -> dict[int, Term]:
    """The programmed end of each split."""
    ends_s: dict[int, Term] = {}
    barrier_s = time_s = anchor_s.tape.term(0.0)
    for rings in layout.groups:
        for ring in rings:
            time_s = barrier_s
            for number in ring:
                ends_s[number] = time_s = time_s + splits_s[number]
        barrier_s = time_s
    shift_s = anchor_s - ends_s[layout.anchor_phase]
    return {number: end_s + shift_s for number, end_s in ends_s.items()}
