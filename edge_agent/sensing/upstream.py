"""Arrivals on a link, foreseen from what has left the signal upstream.

What has left is spread over a range of travel times. What has yet to leave is taken from the upstream signal's
plan, if it sends one. Otherwise it is guessed: for a few seconds that signal goes on as it is, and after that it
does what it did in the last few cycles, as far as it has been doing so.
"""

import functools
import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from protocols.messages.discharge import INTENT_STEP_S

HISTORY_S = 640
AHEAD_S = 260
_BUFFER_S = 2 * HISTORY_S
_START_UP_S = 3.0  # lost in getting up to speed
_SPREAD_SHARE = 0.08  # of the travel time: standard deviation
_MIN_SPREAD_S = 1.5
_PACES = np.arange(0.75, 1.51, 0.05)  # the travel times on trial, as multiples of the file's
_PACE_MEMORY = 0.95  # per review
_PACE_PRIOR = 20.0  # squared error per unit of pace squared
_REPEAT_MEMORY = 0.8
_RECENT_S = 4
_PERSISTENCE = np.exp(-np.arange(1, AHEAD_S + 1) / 10.0)
_TRUST = np.exp(-np.arange(2 * AHEAD_S) / 120.0)  # in a plan, by the seconds since it was made
_PLAN_TRUST, _DISTRUST = _TRUST / (100 * INTENT_STEP_S), 1 - _TRUST
_SMOOTHING = np.ones(7) / 7
_STALE_S = 30


@functools.lru_cache(maxsize=256)
def _kernel(travel_s: float) -> np.ndarray:
    """Share of vehicles by whole seconds of travel: log-normal, so with a tail of stragglers."""
    spread = max(_SPREAD_SHARE, _MIN_SPREAD_S / travel_s)
    seconds = np.arange(min(math.ceil(travel_s * math.exp(3 * spread)), AHEAD_S) + 1) + 1e-9
    weights = np.exp(-0.5 * (np.log(seconds / travel_s) / spread) ** 2) + 1e-12
    kernel: np.ndarray = weights / weights.sum()
    return kernel


class UpstreamFeed:
    """Rates are those at which vehicles would reach the stop line, had they no queue to join."""

    def __init__(self, free_travel_s: float, flow_per_s: float) -> None:
        self.file_travel_s = min(free_travel_s + _START_UP_S, AHEAD_S / 2)
        self.set_travel_time(self.file_travel_s)
        self._flow_per_s = max(flow_per_s, 0.01)  # as the upstream signal reports it
        self._left = np.full(_BUFFER_S + _STALE_S, self._flow_per_s)  # by the second; a guess past `_end`
        self._end = HISTORY_S
        self._end_s = self._plan_s = 0
        self._recent_per_s = 0.0
        self._plan: Sequence[int] = ()
        self._planned: np.ndarray | None = None
        self._heard_s = 0  # of unbroken reports
        self._usual_s, self._usual = 0, np.full(2 * AHEAD_S, self._flow_per_s)  # to leave from then on
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=HISTORY_S // 3)
        self._repeats = np.array([0.0, 1e-3])  # regression of a cycle on those before: products, squares
        self._errors = np.zeros(len(_PACES))
        self._trials: np.ndarray | None = None

    def set_travel_time(self, travel_s: float) -> None:
        self.travel_s = float(
            np.clip(travel_s, self.file_travel_s * _PACES[0], self.file_travel_s * _PACES[-1])
        )
        self._kernel = _kernel(round(self.travel_s, 1))
        self._reversed = self._kernel[::-1].copy()

    def on_plan(self, start_s: int, hundredths_veh: Sequence[int]) -> None:
        """What is to leave in each step of `INTENT_STEP_S` from `start_s`."""
        self._plan_s, self._plan, self._planned = start_s, hundredths_veh, None

    def on_departures(self, start_s: int, vehicles: Sequence[float]) -> None:
        """`vehicles[k]` left in the second that begins at `start_s + k`."""
        end_s = start_s + len(vehicles)
        new_s = end_s - self._end_s
        if -_STALE_S < new_s <= 0:
            return
        left, end = self._left, self._end
        if not 0 < new_s <= _STALE_S:
            left[:] = self._flow_per_s
            new_s = self._heard_s = 0
        elif end + new_s > _BUFFER_S:
            left[:HISTORY_S] = left[end - HISTORY_S : end]
            end = HISTORY_S
        if new_s > len(vehicles):
            left[end : end + new_s] = self._flow_per_s
        self._heard_s += new_s
        self._end, self._end_s = (end := end + new_s), end_s
        left[end - len(vehicles) : end] = vehicles
        self._recent_per_s = left[end : end + _STALE_S] = sum(vehicles[-_RECENT_S:]) / _RECENT_S

    def on_arrivals(self, second: int, vehicles: float) -> None:
        """These were seen to reach the stop line, or would have. They show the travel time."""
        self._arrivals.append((second, vehicles))

    def _explained(self, local_per_s: float) -> tuple[float, float]:
        """The share of what leaves upstream that arrives, and the flow that joins mid-block, evenly."""
        mean = self._flow_per_s
        return (local_per_s / mean, 0.0) if local_per_s < mean else (1.0, local_per_s - mean)

    def rate_at(self, second: int, local_per_s: float) -> float:
        """In the second that ends then, which is now or soon."""
        if not 0 <= (ahead_s := second - self._end_s) <= _STALE_S:
            return local_per_s
        end, kernel = self._end + ahead_s, self._reversed
        share, joining = self._explained(local_per_s)
        return share * float(kernel.dot(self._left[end - len(kernel) : end])) + joining

    def rates(self, now_s: int, horizon_s: int, local_per_s: float) -> np.ndarray | None:
        """In each coming second. None if the signal upstream is not heard."""
        unheard_s = now_s - self._end_s
        if not -1 <= unheard_s <= _STALE_S:
            return None
        span_s = min(unheard_s + horizon_s, AHEAD_S)
        first = self._end + unheard_s + 1 - len(self._kernel)
        leaving = np.concatenate((self._left[min(first, self._end) : self._end], self._coming(span_s)))
        if first > self._end:
            leaving = leaving[first - self._end :]
        if (beyond_s := unheard_s + horizon_s - span_s) > 0:
            leaving = np.concatenate((leaving, np.full(beyond_s, self._flow_per_s)))
        share, joining = self._explained(local_per_s)
        rates = np.correlate(leaving, self._reversed, "valid")
        if joining:
            rates += joining
        else:
            rates *= share
        return rates

    def _coming(self, span_s: int) -> np.ndarray:
        """What will leave in each second after the last report."""
        age_s = max(self._end_s - self._plan_s, 0)
        if age_s >= min(_STALE_S, INTENT_STEP_S * len(self._plan)):
            usual = self._usual_from(self._end_s)[:span_s]
            lasting = (self._recent_per_s - self._usual_from(self._end_s)[0]) * _PERSISTENCE[:span_s]
            coming: np.ndarray = np.maximum(usual + lasting, 0.0)
            return coming
        if self._planned is None:
            planned = np.array(self._plan[: AHEAD_S // INTENT_STEP_S], float).repeat(INTENT_STEP_S)
            planned *= _PLAN_TRUST[: len(planned)]
            self._planned = self._usual_from(self._plan_s).copy()
            known = self._planned[: len(planned)]
            known *= _DISTRUST[: len(planned)]
            known += planned
        return self._planned[age_s : age_s + span_s]

    def _usual_from(self, second: int) -> np.ndarray:
        """What the last cycles suggest, for as far ahead as a plan or a forecast reaches."""
        first = second - self._usual_s
        if not 0 <= first <= len(self._usual) - AHEAD_S - _STALE_S:
            return np.full(AHEAD_S + _STALE_S, self._flow_per_s)
        return self._usual[first : first + AHEAD_S + _STALE_S]

    def review(self, now_s: int, cycle_s: int, free_travel_s: float) -> None:
        """Learn from a cycle."""
        if abs(now_s - self._end_s) > _STALE_S or self._heard_s < 2 * cycle_s:
            return
        cycle_s = min(cycle_s, HISTORY_S // 3)
        span_s = min(self._heard_s, HISTORY_S) // cycle_s * cycle_s
        left = self._left[self._end - HISTORY_S : self._end]
        self._flow_per_s = max(float(left[-span_s:].sum()) / span_s, 0.01)
        swing = np.convolve(left[-span_s:] - self._flow_per_s, _SMOOTHING, "same").reshape(-1, cycle_s)
        before = swing[:-1].mean(axis=0)
        self._repeats = self._repeats * _REPEAT_MEMORY + (before @ swing[-1], before @ before + 1e-3)
        # The root, as chance lowers the regression, but does not move a platoon into the red upstream.
        weight = math.sqrt(min(max(self._repeats.item(0) / self._repeats.item(1), 0.0), 1.0))
        cycle = left[-span_s:].reshape(-1, cycle_s).mean(axis=0) * weight + self._flow_per_s * (1 - weight)
        self._usual_s = self._end_s - cycle_s
        self._usual = np.concatenate((cycle,) * ((2 * AHEAD_S + _STALE_S) // cycle_s + 2))
        arrivals = np.zeros(cycle_s)
        for second, vehicles in self._arrivals:
            if 0 <= now_s - second < cycle_s:
                arrivals[second - now_s - 1] = vehicles
        self._arrivals.clear()
        self._fit_travel_time(now_s, arrivals, free_travel_s)

    def _fit_travel_time(self, now_s: int, arrivals: np.ndarray, free_travel_s: float) -> None:
        unheard_s = now_s - self._end_s
        arrivals = arrivals[: len(arrivals) - max(unheard_s, 0)][-HISTORY_S // 3 :]
        total_veh, end = arrivals.sum(), self._end + min(unheard_s, 0)
        if total_veh >= 2:
            if self._trials is None:
                kernels = [_kernel(round(self.file_travel_s * pace, 1)) for pace in _PACES]
                self._trials = np.array([np.pad(k, (0, len(kernels[-1]) - len(k)))[::-1] for k in kernels]).T
            width = len(self._trials)
            foreseen = (
                sliding_window_view(self._left[end - len(arrivals) - width + 1 : end], width) @ self._trials
            )
            foreseen *= total_veh / np.maximum(foreseen.sum(axis=0), 1.0)
            self._errors = self._errors * _PACE_MEMORY + ((arrivals[:, None] - foreseen) ** 2).sum(axis=0)
        elif not self._errors.any():
            return
        prior = _PACE_PRIOR * (_PACES - (free_travel_s + _START_UP_S) / self.file_travel_s) ** 2
        self.set_travel_time(self.file_travel_s * float(_PACES[(self._errors + prior).argmin()]))
