"""What an edge says about its signal's greens: those that it has seen, and those that it expects."""

import math
from collections import deque
from collections.abc import Iterator, Mapping

from corridor.plan import Phase, mask_members, phase_windows
from edge_agent.observations import ControllerSample
from protocols.eventlog import Code, Event
from protocols.messages import TimedPlan

_REPORTED_S = 25.0  # two statuses overlap, so that one lost message leaves no hole
_MAX_GREENS = 64


class GreenLog:
    def __init__(self) -> None:
        self.since_s: dict[int, float] = {}
        self._ended: deque[tuple[int, float, float]] = deque(maxlen=_MAX_GREENS)
        self._greens = 0

    def observe(self, sample: ControllerSample) -> None:
        if changed := sample.greens ^ self._greens:
            self._greens, time_s = sample.greens, round(sample.time_s, 1)
            for number in mask_members(changed):
                if number in self.since_s:
                    self._ended.append((number, self.since_s.pop(number), time_s))
                else:
                    self.since_s[number] = time_s

    def recent(self, now_s: float) -> tuple[tuple[int, float, float], ...]:
        showing = ((number, start_s, round(now_s, 1)) for number, start_s in self.since_s.items())
        return (*(each for each in self._ended if each[2] > now_s - _REPORTED_S), *showing)

    def expected(
        self, timing: TimedPlan, phases: Mapping[int, Phase], now_s: float, horizon_s: int
    ) -> dict[int, list[tuple[float, float]]]:
        """Each phase's programmed greens. One that shows now goes on to the nearest of their ends."""
        cycle_s, greens = timing.plan.cycle_s, {}
        for number, window in phase_windows(timing.plan, phases).items():
            length_s = window.yellow_s - window.green_s
            end_s = now_s + (timing.zero_s + window.yellow_s - now_s) % cycle_s
            spans = [
                (end_s + k * cycle_s - length_s, end_s + k * cycle_s)
                for k in range(math.ceil(horizon_s / cycle_s) + 1)
            ]
            if number in self.since_s and spans[0][0] - now_s < (cycle_s - length_s) / 2:
                spans[0] = (self.since_s[number], end_s)
            elif number not in self.since_s and spans[0][0] < now_s - length_s / 2:
                del spans[0]  # It has ended early.
            greens[number] = spans
        return greens


def events_between(
    before: ControllerSample, sample: ControllerSample, red_s: Mapping[int, float]
) -> Iterator[Event]:
    """The high-resolution events that two polls imply. Their times are only as fine as the polling."""
    time_s = (before.time_s + sample.time_s) / 2

    def began(name: str) -> list[int]:
        return mask_members(getattr(sample, name) & ~getattr(before, name))

    def ended(name: str) -> list[int]:
        return mask_members(getattr(before, name) & ~getattr(sample, name))

    changes = (
        *(
            (ended("greens"), Code.GREEN_END),
            (began("yellows"), Code.YELLOW),
            (ended("yellows"), Code.YELLOW_END),
        ),
        *(
            (ended("yellows"), Code.RED_CLEAR),
            (began("greens"), Code.GREEN),
            (began("ped_calls"), Code.PED_CALL),
        ),
        *(
            (began("walks"), Code.WALK),
            (began("ped_clears"), Code.PED_CLEAR),
            (ended("ped_clears"), Code.DONT_WALK),
        ),
        *((ended("detectors_on"), Code.DETECTOR_OFF), (began("detectors_on"), Code.DETECTOR_ON)),
    )
    for numbers, code in changes:
        yield from (Event(time_s, code, number) for number in numbers)
    yield from (
        Event(time_s + red_s.get(number, 0.0), Code.RED_CLEAR_END, number) for number in ended("yellows")
    )
