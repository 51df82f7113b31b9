"""What an edge says about its signal's greens: those that it has seen, and those that it expects."""

import math
from collections import deque
from collections.abc import Mapping

from corridor.plan import Phase, mask_members, phase_windows
from edge_agent.observations import ControllerSample
from protocols.messages import TimedPlan

MAX_GAP_S = 5.0  # across a longer break in polling, nothing is known
REPORTED_S = 25.0  # two statuses overlap, so that one lost message leaves no hole
_MAX_GREENS = 64


class GreenLog:
    def __init__(self) -> None:
        self.since_s: dict[int, float] = {}
        self._ended: deque[tuple[int, float, float]] = deque(maxlen=_MAX_GREENS)
        self._greens, self._seen_s = 0, -math.inf

    def observe(self, sample: ControllerSample) -> None:
        if not 0 <= sample.time_s - self._seen_s <= MAX_GAP_S:
            self._ended.extend(self._showing())
            self.since_s, self._greens = {}, 0
        self._seen_s = sample.time_s
        if changed := sample.greens ^ self._greens:
            self._greens, time_s = sample.greens, round(sample.time_s, 1)
            for number in mask_members(changed):
                if number in self.since_s:
                    self._ended.append((number, self.since_s.pop(number), time_s))
                else:
                    self.since_s[number] = time_s

    def _showing(self) -> list[tuple[int, float, float]]:
        return [(number, start_s, round(self._seen_s, 1)) for number, start_s in self.since_s.items()]

    def recent(self, now_s: float) -> tuple[tuple[int, float, float], ...]:
        """Phase, start and end. A green that still shows ends at the last poll."""
        return tuple(each for each in (*self._ended, *self._showing()) if each[2] > now_s - REPORTED_S)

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
