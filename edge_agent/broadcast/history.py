"""When each phase last changed. A poll only shows that it changed since the poll before, so each time has bounds."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from corridor.plan import Sequence, barrier_groups
from edge_agent.observations import ControllerSample

MAX_AGE_S = 0.3  # of a poll that is broadcast. CTI 4501 wants a change on the air within this.
MAX_GAP_S = 3.0  # A longer break in polling may hide a whole yellow.
_PROMPT_S = 0.25  # A poll that took longer was repeated, or came in parts, and its instant is vague.
_SHARP_S = 0.21  # Between polls this close, the middle is within a mark's tolerance of the truth.
_NEXT_IN_RING_S = 12.0  # longer than any clearance, and shorter than any way round by the barrier


class Colour(Enum):
    GREEN = auto()
    YELLOW = auto()
    RED = auto()


class Poll(NamedTuple):
    """The controller was read between `asked_s` and `answered_s`, most likely at `time_s`."""

    asked_s: float = -math.inf
    time_s: float = -math.inf
    answered_s: float = -math.inf

    def age_s(self, now_s: float) -> float:
        """A controller may read its state as a request arrives, and only then be slow to answer."""
        return now_s - max(self.asked_s, self.time_s - _PROMPT_S / 2)


@dataclass(slots=True)
class PhaseRecord:
    colour: Colour = Colour.RED
    after_s: float = -math.inf  # The colour began after this,
    by_s: float = math.inf  # and by this.
    about_s: float | None = None  # Within 0.1 s of it, if that is known.
    walk_after_s: float = -math.inf  # the same, of the walk in this green
    walk_by_s: float = -math.inf
    unopposed_s: float = -math.inf  # This green's maximum began to count after this.
    yellow_after_s: float = -math.inf
    green_seen_s: float = -math.inf


class History:
    def __init__(self, numbers: Iterable[int]) -> None:
        self.phases = {number: PhaseRecord() for number in numbers}
        self.poll = Poll()
        self.changed: list[int] = []  # at the latest poll
        self.unbroken = False  # the latest poll followed on from the one before
        self.sample = ControllerSample(0.0, 0, 0)
        self._led: dict[frozenset[int], tuple[int, int]] = {}  # the order in which two phases last ran

    def observe(self, sample: ControllerSample, poll: Poll, sequence: Sequence) -> None:
        before, last, self.poll, self.sample = self.poll, self.sample, poll, sample
        self.unbroken, self.changed = poll.answered_s - before.asked_s <= MAX_GAP_S, []
        after_s = before.asked_s if self.unbroken else -math.inf
        prompt = all(2 * (each.time_s - each.asked_s) <= _PROMPT_S for each in (before, poll))
        sharp = prompt and poll.time_s - before.time_s <= _SHARP_S
        called = (sample.vehicle_calls | sample.ped_calls) & ~sample.greens
        for number, record in self.phases.items():
            bit = 1 << (number - 1)
            colour = (
                Colour.GREEN if sample.greens & bit else Colour.YELLOW if sample.yellows & bit else Colour.RED
            )
            if colour is not record.colour or not self.unbroken:
                self.changed.append(number)
                record.colour, record.after_s, record.by_s = colour, after_s, poll.answered_s
                record.about_s = (before.time_s + poll.time_s) / 2 if sharp else None
                record.unopposed_s = after_s
                record.walk_after_s = record.walk_by_s = -math.inf
                if colour is Colour.YELLOW:
                    record.yellow_after_s = after_s
                elif colour is Colour.GREEN and self.unbroken:
                    self._note_order(number, sequence)
            if colour is Colour.GREEN:
                record.green_seen_s = poll.time_s
                if not called:
                    record.unopposed_s = poll.asked_s
                crossing = (sample.walks | sample.ped_clears) & bit
                if sample.walks & ~last.walks & bit or (crossing and number in self.changed):
                    record.walk_after_s, record.walk_by_s = after_s, poll.answered_s

    def _note_order(self, number: int, sequence: Sequence) -> None:
        """A phase of its ring and group that was green just now, with no other group's green between, led it."""
        for rings in barrier_groups(sequence):
            members = {each for ring in rings for each in ring}
            if number in members and members != self.phases.keys():
                away_s = max(record.green_seen_s for n, record in self.phases.items() if n not in members)
                for other in next(ring for ring in rings if number in ring):
                    if self.phases[other].green_seen_s > max(away_s, self.poll.time_s - _NEXT_IN_RING_S):
                        self._led[frozenset((other, number))] = other, number

    def bears_out(self, rings: Iterable[tuple[int, ...]]) -> bool:
        """False if some of these phases last ran in another order."""
        return all(self._led.get(frozenset(pair), pair) == pair for ring in rings for pair in pairwise(ring))
