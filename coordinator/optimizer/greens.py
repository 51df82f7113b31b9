"""The greens that an actuated-coordinated controller really shows under a plan, and how much they vary.

Coordinated phases end on schedule. Every other phase is skipped when nobody calls it, and ends when its traffic
and pedestrians are served, or at its force-off. The next phase then starts early, and the spare time reaches
the coordinated phases. This file walks once round the rings, and carries each instant's mean and variance.

Example: a side street has a split of 32 s, with 6 s of clearance. Its vehicles need 8 s of green, and in one
cycle of four a pedestrian needs 26 s. Its mean green is 12.5 s, so the arterial's green returns 13.5 s early,
with a standard deviation of 7.8 s.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from coordinator.optimizer.calls import PhaseLoad
from coordinator.optimizer.layout import Layout
from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.tape import Number, Term
from corridor.plan import Phase

NEED_VARIANCE = 1.4  # of the green that a queue needs, as a multiple of that of Poisson arrivals


class Time(NamedTuple):
    """An instant or a length of time that differs from cycle to cycle."""

    mean_s: Term
    variance_s2: Number = 0.0


class Green(NamedTuple):
    """One phase, in a cycle in which it is served. Time counts from the end of the first coordinated split."""

    start: Time
    yellow: Time
    longest_s: Term  # the green that it could have had
    on_schedule: bool  # it ends at its force-off, whenever it began
    chance: Number = 1.0  # that it is served
    yellows: Number = 1.0  # how often it ends in a cycle
    idle_s: Number = 0.0  # how long after the mean yellow a call is still served, in the mean


def _width_s(variance_s2: Number) -> Number:
    """Half the range of an even spread with this variance. It is never 0, so that every corner is rounded."""
    tripled = variance_s2 * 3 + 0.25
    return tripled.sqrt() if isinstance(tripled, Term) else tripled**0.5


def _later(first: Time, second: Time) -> Time:
    lead_s, width_s = first.mean_s - second.mean_s, _width_s(first.variance_s2 + second.variance_s2)
    variance_s2: Number = 0.0
    for time, ahead_s in ((first, lead_s), (second, -lead_s)):
        if time.variance_s2:
            variance_s2 = ahead_s.variance_share(width_s) * time.variance_s2 + variance_s2
    return Time(second.mean_s + lead_s.excess(width_s), variance_s2)


def _either(usual: Time, more_s: Term, other_variance_s2: Number, chance: Term) -> Time:
    """With this chance the time is `more_s` later than usual, and has the other variance."""
    added_s = more_s * chance
    variance_s2 = (other_variance_s2 - usual.variance_s2) * chance + added_s * (more_s - added_s)
    return Time(usual.mean_s + added_s, variance_s2 + usual.variance_s2)


class _Rings:
    def __init__(
        self,
        state: SignalState,
        layout: Layout,
        loads: Mapping[int, PhaseLoad],
        cycle_s: Term,
        splits_s: Mapping[int, Term],
    ) -> None:
        self.greens: dict[int, Green] = {}
        self.force_offs_s = _split_ends_s(layout, splits_s)
        self._state, self._phases, self._loads = state, layout.phases, loads
        self._cycle_s, self._splits_s = cycle_s, splits_s
        # An edge that ends greens early still keeps the arterial's for the platoon that the plan brings.
        self._trimmed = layout.phases.keys() - state.signal.major_phases() if state.early_end else set()

    def _recall(self, phase: Phase) -> str:
        return "max" if self._state.signal.pretimed and not self._state.early_end else phase.recall

    def _calls_per_s(self, phase: Phase) -> float:
        return self._loads[phase.number].calls_per_s + phase.ped_calls_per_h / 3600 * bool(phase.walk_s)

    def least_s(self, numbers: tuple[int, ...]) -> float:
        """The minimum splits of these phases, each by the chance that it is called in a cycle like the present."""
        cycle_s = self._state.timing.plan.cycle_s
        return sum(
            (each.min_green_s + each.clearance_s)
            * (-math.expm1(-self._calls_per_s(each) * cycle_s) if self._recall(each) == "none" else 1.0)
            for each in (self._phases[number] for number in numbers)
        )

    def serve_all(self, numbers: tuple[int, ...], start: Time) -> Time:
        for number in numbers:
            start = self._serve(self._phases[number], start, self.force_offs_s[number])
        return start

    def _serve(self, phase: Phase, start: Time, split_end_s: Term) -> Time:
        """Run one phase, and return when the next begins."""
        fixed = phase.force_off == "fixed"
        room_s = allowed_s = (
            split_end_s - start.mean_s if fixed else self._splits_s[phase.number]
        ) - phase.clearance_s
        if (max_green_s := self._state.max_greens_s.get(phase.number)) is not None:
            room_s = room_s.at_most(
                max(max_green_s, phase.min_green_s, phase.ped_time_s * phase.ped_recall), 1.0
            )
        held = self._recall(phase) == "max" and phase.number not in self._trimmed
        calls_per_s = self._calls_per_s(phase)
        skipped = self._recall(phase) == "none" and calls_per_s * self._state.timing.plan.cycle_s < 8
        chance = 1 - (self._cycle_s * -(calls_per_s + 1e-6)).exp() if skipped else 1.0
        # A fixed force-off takes up the variance of the start; a floating one passes it on.
        taken_s2, passed_s2 = (start.variance_s2, 0.0) if fixed else (0.0, start.variance_s2)
        green = Time(room_s) if held else self._actuated(phase, room_s, taken_s2, chance)
        if (
            phase.ped_time_s
            and phase.ped_calls_per_h
            and not phase.ped_recall
            and not (held and room_s is allowed_s)
        ):
            # A crossing outlasts both a gap and the maximum green.
            walking = (1 - (self._cycle_s * (-phase.ped_calls_per_h / 3600)).exp()) / chance
            more_s = (allowed_s.at_most(phase.ped_time_s, 1.0) - green.mean_s).excess(3.0)
            green = _either(green, more_s, taken_s2, walking)
        yellow = Time(start.mean_s + green.mean_s, green.variance_s2 + passed_s2)
        self.greens[phase.number] = Green(start, yellow, room_s, held and fixed, chance, chance)
        if isinstance(chance, Term):
            return _either(start, green.mean_s + phase.clearance_s, yellow.variance_s2, chance)
        return Time(yellow.mean_s + phase.clearance_s, yellow.variance_s2)

    def _actuated(self, phase: Phase, room_s: Term, start_s2: Number, chance: Number) -> Time:
        load = self._loads[phase.number]
        queue_s = self._cycle_s * load.flow_ratio / chance
        floor_s = max(phase.min_green_s, phase.ped_time_s if phase.ped_recall else 0.0)
        over_s = queue_s + (load.gap_s * max(1 - load.flow_ratio, 0.0) - floor_s)
        variance_s2 = queue_s * (NEED_VARIANCE * load.headway_s) * chance
        width_s = _width_s(variance_s2)
        spare_s = room_s - floor_s - over_s.excess(width_s)
        variance_s2 = variance_s2 * over_s.variance_share(width_s) + start_s2
        width_s = _width_s(variance_s2)
        return Time(room_s - spare_s.excess(width_s), variance_s2 * spare_s.variance_share(width_s))

    def cross_barrier(self, rings: Mapping[tuple[int, ...], Time]) -> Time:
        """Each ring keeps its last green until the slowest is ready. `rings` tells when each one is."""
        barrier, *others = rings.values()
        if not others:
            return barrier
        for other in others:
            barrier = _later(barrier, other)
        latest_s = self.force_offs_s[next(iter(rings))[-1]]
        barrier = barrier._replace(mean_s=barrier.mean_s.at_most(latest_s, 0.5))
        for ring in rings:
            last = self.greens[ring[-1]]
            if not last.on_schedule:
                self._stretch(ring[-1], barrier, 1.0)
            if len(ring) > 1 and ring[-2] in self.greens and self._phases[ring[-1]].recall == "none":
                self._stretch(ring[-2], barrier, 1 - last.chance)  # It is the last if the other is skipped.
        return barrier

    def wait_for_arterial(self, rings: Sequence[tuple[int, ...]], barrier: Time, earliest_s: Term) -> Time:
        """The edge keeps the last side-street green while the arterial's would reach its maximum too soon."""
        kept = _later(barrier, Time(earliest_s))
        kept = kept._replace(mean_s=kept.mean_s.at_most(self.force_offs_s[rings[0][-1]], 0.5))
        for ring in rings:
            last = self.greens[ring[-1]]
            yellow = last.yellow._replace(mean_s=last.yellow.mean_s + (kept.mean_s - barrier.mean_s))
            self.greens[ring[-1]] = last._replace(yellow=yellow)
        return kept

    def _stretch(self, number: int, barrier: Time, chance: Number) -> None:
        green = self.greens[number]
        if chance:
            more_s = (barrier.mean_s - self._phases[number].clearance_s - green.yellow.mean_s).excess(1.0)
            yellow_s = green.yellow.mean_s + more_s * chance
            self.greens[number] = green._replace(yellow=green.yellow._replace(mean_s=yellow_s))

    def allow_for_idle_cycles(self, resting: list[int]) -> None:
        """When nobody calls, the coordinated green runs on without a clearance, and a late call ends it."""
        others = [number for number in self.greens if number not in resting]
        if not others or not all(isinstance(self.greens[number].chance, Term) for number in others):
            return
        idle = self._cycle_s.tape.term(1.0)
        for number in others:
            idle = idle * (1 - self.greens[number].chance)
        for number in resting:
            green, saved_s = self.greens[number], idle * self._phases[number].clearance_s
            red_s = green.start.mean_s + self._cycle_s - green.yellow.mean_s - saved_s
            # Where hardly anyone calls there is hardly a red, and a variance must not fall below 0.
            spread_s = (red_s * 2 - self._phases[number].clearance_s).excess(0.5)
            variance_s2 = green.start.variance_s2 + saved_s * spread_s
            self.greens[number] = green._replace(
                start=Time(green.start.mean_s - saved_s, variance_s2), yellows=1 - idle
            )
        for number in others:
            green = self.greens[number]
            open_s = green.start.mean_s + green.longest_s - green.yellow.mean_s
            self.greens[number] = green._replace(idle_s=idle * open_s)


def expected_greens(
    state: SignalState,
    layout: Layout,
    loads: Mapping[int, PhaseLoad],
    cycle_s: Term,
    splits_s: Mapping[int, Term],
) -> dict[int, Green]:
    rings = _Rings(state, layout, loads, cycle_s, splits_s)
    coordinated, ends_s = state.signal.plan.coordinated_phases, rings.force_offs_s
    # A ring with no coordinated phase rests in its last phase until the other ring yields.
    resting = {ring: next((p for p in ring if p in coordinated), ring[-1]) for ring in layout.groups[0]}
    for number in resting.values():  # Their starts are known only at the end of the walk.
        yellow = Time(ends_s[number] - layout.phases[number].clearance_s)
        rings.greens[number] = Green(yellow, yellow, yellow.mean_s, on_schedule=True)
    barrier = rings.cross_barrier(
        {ring: rings.serve_all(ring[ring.index(p) + 1 :], Time(ends_s[p])) for ring, p in resting.items()}
    )
    for group in layout.groups[1:]:
        barrier = rings.cross_barrier({ring: rings.serve_all(ring, barrier) for ring in group})
    if len(layout.groups) > 1 and state.max_greens_s.keys() >= set(resting.values()):
        longest_s = max(
            rings.least_s(ring[: ring.index(number)]) + state.max_greens_s[number]
            for ring, number in resting.items()
        )
        earliest_s = cycle_s - (layout.phases[layout.anchor_phase].clearance_s + longest_s)
        barrier = rings.wait_for_arterial(layout.groups[-1], barrier, earliest_s)
    barrier = barrier._replace(mean_s=barrier.mean_s - cycle_s)
    for ring, number in resting.items():
        start, green = rings.serve_all(ring[: ring.index(number)], barrier), rings.greens[number]
        rings.greens[number] = green._replace(start=start, longest_s=green.yellow.mean_s - start.mean_s)
    rings.allow_for_idle_cycles(list(resting.values()))
    return rings.greens


def _split_ends_s(layout: Layout, splits_s: Mapping[int, Term]) -> dict[int, Term]:
    """The programmed end of each split, counted from that of the first coordinated phase."""
    leading = next(ring for ring in layout.groups[0] if layout.anchor_phase in ring)
    barrier_s: Number = -sum(splits_s[number] for number in leading[: leading.index(layout.anchor_phase) + 1])
    ends_s: dict[int, Term] = {}
    for rings in layout.groups:
        for ring in rings:
            time_s = barrier_s
            for number in ring:
                ends_s[number] = time_s = splits_s[number] + time_s
        barrier_s = ends_s[rings[-1][-1]]
    return ends_s
