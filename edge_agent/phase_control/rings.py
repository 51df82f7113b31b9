"""Where the controller is in its rings, and what it will serve next, as far as polling shows."""

import math
from collections.abc import Callable
from typing import NamedTuple

from corridor.model import Signal
from corridor.plan import Sequence, barrier_groups
from edge_agent.observations import ControllerSample

USUAL_GREEN_GAIN = 0.25  # the weight of the latest green in a phase's usual length


def bit(phase: int) -> int:
    return 1 << (phase - 1)


class Ending(NamedTuple):
    """Greens that can only end together: one phase before the next of its ring, or all at a barrier."""

    phases: tuple[int, ...]
    group: int  # their barrier group
    at_barrier: bool


class Schedule(NamedTuple):
    starts_s: dict[int, float]
    barrier_s: float  # when the next barrier is crossed
    slack_s: float  # a hold this long does not put that off, because another ring needs the time


class RingWatch:
    def __init__(self, signal: Signal) -> None:
        self.phases = signal.phase_table()
        self.green_since_s: dict[int, float] = {}
        self.called_since_s: dict[int, float] = {}
        self.ped_called_since_s: dict[int, float] = {}
        self.usual_green_s = {number: phase.min_green_s for number, phase in self.phases.items()}
        self.groups: list[tuple[tuple[int, ...], ...]] = []
        self._sequence: Sequence = ()
        self._ended_s: dict[int, float] = {}
        self._walk_since_s: dict[int, float] = {}

    def observe(self, sample: ControllerSample, sequence: Sequence, now_s: float) -> None:
        if sequence != self._sequence:
            self._sequence = sequence
            self.groups = [
                tuple(ring for ring in rings if ring) for rings in barrier_groups(sequence) if any(rings)
            ]
        for number, phase in self.phases.items():
            mask = 1 << (number - 1)
            green = bool(sample.greens & mask)
            if not green and number in self.green_since_s:
                length_s = now_s - self.green_since_s[number]
                self.usual_green_s[number] += USUAL_GREEN_GAIN * (length_s - self.usual_green_s[number])
                self._ended_s[number] = now_s
            called = bool((sample.vehicle_calls | sample.ped_calls) & mask) or phase.recall != "none"
            _note(self.green_since_s, number, green, now_s)
            _note(self.called_since_s, number, called and not green, now_s)
            _note(self.ped_called_since_s, number, bool(sample.ped_calls & mask), now_s)
            _note(self._walk_since_s, number, bool((sample.walks | sample.ped_clears) & mask), now_s)

    def earliest_end_s(self, number: int) -> float:
        """When the controller will first let this green end."""
        phase = self.phases[number]
        crossed_s = self._walk_since_s.get(number, -math.inf) + phase.ped_time_s
        return max(self.green_since_s[number] + phase.min_green_s, crossed_s)

    def endings(self, now_s: float) -> list[Ending]:
        """The choices open now. A green that nobody waits behind rests, and is in none."""
        for index, rings in enumerate(self.groups):
            greens = [number for ring in rings for number in ring if number in self.green_since_s]
            if not greens:
                continue
            inner = [
                Ending((number,), index, False) for number in greens if self._called_after(rings, number)
            ]
            changing = any(
                now_s - self._ended_s.get(number, -math.inf) <= self.phases[number].clearance_s + 1
                and self._called_after(rings, number)
                for ring in rings
                for number in ring
            )
            if inner or changing or not self.called_since_s:
                return inner
            return [Ending(tuple(greens), index, True)]
        return []

    def schedule(self, ending: Ending, length_s: Callable[[int, float], float]) -> Schedule:
        """When each phase would turn green, once round, if these greens ended now.

        `length_s(phase, start_s)` is the time that a phase would take, with its clearance. For a green that
        shows, and is not ending, it is asked with a start of 0 for the time that is left.
        """
        starts_s: dict[int, float] = {}

        def run(numbers: tuple[int, ...], time_s: float) -> float:
            for number in numbers:
                starts_s[number] = time_s
                time_s += length_s(number, time_s)
            return time_s

        barrier_s = max(self.phases[number].clearance_s for number in ending.phases)
        own_rings, slack_s = self.groups[ending.group], 0.0
        if not ending.at_barrier:
            ring = next(ring for ring in own_rings if ending.phases[0] in ring)
            place = ring.index(ending.phases[0]) + 1
            others_s = [self._left_s(other, length_s) for other in own_rings if other is not ring]
            barrier_s, own_rings = run(ring[place:], barrier_s), (ring[:place],)
            slack_s = max(max(others_s, default=0.0) - barrier_s, 0.0)
        crossing_s = barrier_s = barrier_s + slack_s
        for rings in [*self.groups[ending.group + 1 :], *self.groups[: ending.group], own_rings]:
            barrier_s = max([run(ring, barrier_s) for ring in rings])
        return Schedule(starts_s, crossing_s, slack_s)

    def _left_s(self, ring: tuple[int, ...], length_s: Callable[[int, float], float]) -> float:
        """Until a ring is ready for the barrier."""
        showing = [place for place, number in enumerate(ring) if number in self.green_since_s]
        first = showing[0] if showing else len(ring) - 1
        return sum(length_s(number, 0.0) for number in ring[first:])

    def _called_after(self, rings: tuple[tuple[int, ...], ...], number: int) -> bool:
        ring = next(ring for ring in rings if number in ring)
        return any(later in self.called_since_s for later in ring[ring.index(number) + 1 :])


def _note(since_s: dict[int, float], number: int, state: bool, now_s: float) -> None:
    if state:
        since_s.setdefault(number, now_s)
    elif number in since_s:
        del since_s[number]
