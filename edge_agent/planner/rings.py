"""Where the controller is in its rings, and what it will serve next, as far as polling shows."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from corridor.model import Signal
from corridor.plan import Sequence, barrier_groups
from edge_agent.observations import ControllerSample
from edge_agent.planner.traps import must_end_with

Stage = tuple[tuple[int, ...], ...]  # the phases of each ring that has any

LONGEST_POLL_S = 1.0


class Ending(NamedTuple):
    """Greens that can only end together: all at a barrier, or a phase and any that would trap its left turn."""

    phases: tuple[int, ...]
    at_barrier: bool


class RingWatch:
    def __init__(self, signal: Signal, max_greens_s: Mapping[int, float]) -> None:
        """`max_greens_s` has only those that the planner cannot hold a green beyond."""
        self.phases = signal.phase_table()
        self.max_greens_s = {number: max_greens_s.get(number, math.inf) for number in self.phases}
        self.green_since_s: dict[int, float] = {}
        self.called_since_s: dict[int, float] = {}
        self.ped_called_since_s: dict[int, float] = {}
        self.bounds_s: Mapping[int, tuple[float, float]] = {}  # on the ends of greens, by what was broadcast
        self.groups: list[Stage] = []
        self.stages: list[Stage] = []  # barrier groups, but a lone ring's phases each by itself
        self._sequence: Sequence = ()
        self._ends_with = must_end_with(signal)
        self._ended_s: dict[int, float] = {}
        self._walk_since_s: dict[int, float] = {}
        self._opposed_since_s: dict[int, float] = {}  # when each green's maximum began to count
        self._polled_s = self._unseen_s = 0.0  # the last poll, and the time since the one before it

    def observe(self, sample: ControllerSample, sequence: Sequence, now_s: float) -> None:
        if sequence != self._sequence:
            self._sequence = sequence
            self.groups = [
                tuple(ring for ring in rings if ring) for rings in barrier_groups(sequence) if any(rings)
            ]
            self.stages = [
                stage
                for rings in self.groups
                for stage in ([rings] if rings[1:] else [((n,),) for n in rings[0]])
            ]
        self._polled_s, self._unseen_s = now_s, min(now_s - self._polled_s, LONGEST_POLL_S)
        for number, phase in self.phases.items():
            mask = 1 << (number - 1)
            green = bool(sample.greens & mask)
            if not green and number in self.green_since_s:
                self._ended_s[number] = now_s
            called = bool((sample.vehicle_calls | sample.ped_calls) & mask) or phase.recall != "none"
            _note(self.green_since_s, number, green, now_s)
            _note(self.called_since_s, number, called and not green, now_s)
            _note(self.ped_called_since_s, number, bool(sample.ped_calls & mask), now_s)
            _note(self._walk_since_s, number, bool((sample.walks | sample.ped_clears) & mask), now_s)
        opposed = self._opposed()
        for number in self.phases:
            _note(self._opposed_since_s, number, number in opposed, now_s)

    def _opposed(self) -> set[int]:
        """The greens that some call waits for."""
        for rings in self.groups:
            if greens := {number for ring in rings for number in ring if number in self.green_since_s}:
                ahead = {
                    number: ring
                    for ring in rings
                    for place, number in enumerate(ring)
                    if greens.isdisjoint(ring[place:])
                }
                if self.called_since_s.keys() - ahead.keys():
                    return greens
                return {number for call in self.called_since_s for number in greens.intersection(ahead[call])}
        return set()

    def latest_end_s(self, number: int, now_s: float) -> float:
        """When this green will reach its maximum, if a conflicting call comes now or is already there."""
        end_s = self._opposed_since_s.get(number, now_s) + self.max_greens_s[number]
        return min(end_s, self.bounds_s[number][1]) if number in self.bounds_s else end_s

    def earliest_end_s(self, number: int, *, surely: bool = False) -> float:
        """When the controller, and any promise, may first let this green end, or `surely` will.

        A green began at some time between two polls. To ask for its end by the later would make every minimum green
        too long, and to ask by the earlier is safe, since the controller keeps the force-off until its time.
        """
        phase = self.phases[number]
        crossed_s = self._walk_since_s.get(number, -math.inf) + phase.ped_time_s
        end_s = max(self.green_since_s[number] + phase.min_green_s, crossed_s)
        end_s -= 0.0 if surely or number in self.bounds_s else self._unseen_s
        return max(end_s, self.bounds_s[number][0]) if number in self.bounds_s else end_s

    def endings(self, now_s: float) -> list[Ending]:
        """The choices open now. A green that nobody waits behind rests, and is in none."""
        for rings in self.groups:
            greens = [number for ring in rings for number in ring if number in self.green_since_s]
            if not greens:
                continue
            followed = [number for number in greens if self._called_after(rings, number)]
            inner = [
                Ending((number, *sorted(self._ends_with.get(number, set()).intersection(followed))), False)
                for number in followed
            ]
            changing = any(
                self._clearing_s(number, now_s) >= -1 and self._called_after(rings, number)
                for ring in rings
                for number in ring
            )
            if inner or changing or not self.called_since_s:
                return inner
            return [Ending(tuple(greens), True)]
        return []

    def follows(self, first: int, second: int) -> bool:
        """Whether the second comes next in the first one's ring, before the barrier."""
        return any((first, second) in pairwise(ring) for rings in self.groups for ring in rings)

    def stage(self) -> int:
        """The one whose greens show."""
        number = next(iter(self.green_since_s))
        return next(at for at, stage in enumerate(self.stages) if any(number in ring for ring in stage))

    def remaining(self, ring: tuple[int, ...], now_s: float) -> tuple[tuple[int, ...], float]:
        """What a ring has still to serve of the stage that shows, and how long it is until that can begin."""
        first, lead_s = 0, 0.0
        for place, number in enumerate(ring):
            if number in self.green_since_s:
                return (number, *(each for each in ring[place + 1 :] if each in self.called_since_s)), 0.0
            if (left_s := self._clearing_s(number, now_s)) >= -1:
                first, lead_s = place + 1, max(left_s, 0.0)
        return tuple(number for number in ring[first:] if number in self.called_since_s), lead_s

    def _clearing_s(self, number: int, now_s: float) -> float:
        return self._ended_s.get(number, -math.inf) + self.phases[number].clearance_s - now_s

    def _called_after(self, rings: Stage, number: int) -> bool:
        ring = next(ring for ring in rings if number in ring)
        return any(later in self.called_since_s for later in ring[ring.index(number) + 1 :])


def _note(since_s: dict[int, float], number: int, state: bool, now_s: float) -> None:
    if state:
        since_s.setdefault(number, now_s)
    elif number in since_s:
        del since_s[number]
