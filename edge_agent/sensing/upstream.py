"""Arrivals on a link, foreseen from what has left the signal upstream.

What has left is spread over a range of travel times. What has yet to leave is taken from the upstream signal's
plan, if it sends one. Otherwise it is guessed: for a few seconds that signal goes on as it is, and after that it
does what it did a cycle ago, as far as it has been doing so.
"""

import math
from collections.abc import Sequence

import numpy as np

HISTORY_S = 640
AHEAD_S = 260
_START_UP_S = 3.0  # lost in getting up to speed
_SPREAD_SHARE = 0.10  # of the travel time: standard deviation
_MIN_SPREAD_S = 1.5
_PACES = np.arange(0.75, 1.51, 0.05)  # the travel times on trial, as multiples of the file's
_PACE_MEMORY = 0.95  # per review
_PACE_PRIOR = 8.0  # squared error per unit of pace squared
_REPEAT_MEMORY = 0.8
_RECENT_S = 4
_PERSISTENCE = np.exp(-np.arange(1, AHEAD_S + 1) / 10.0)
_TRUST = np.exp(-np.arange(2 * AHEAD_S) / 120.0)  # in a plan, by the seconds since it was made
_SMOOTHING = np.ones(7) / 7
_STALE_S = 30


def _kernel(travel_s: float) -> np.ndarray:
    """Share of vehicles by whole seconds of travel: log-normal, so with a tail of stragglers."""
    spread = max(_SPREAD_SHARE, _MIN_SPREAD_S / travel_s)
    seconds = np.arange(min(math.ceil(travel_s * math.exp(3 * spread)), AHEAD_S) + 1) + 1e-9
    weights = np.exp(-0.5 * (np.log(seconds / travel_s) / spread) ** 2) + 1e-12
    kernel: np.ndarray = weights / weights.sum()
    return kernel


class UpstreamFeed:
    """`shape[k]` is the arrival rate expected in the second that ends at `shape_s + k`, over the mean rate."""

    def __init__(self, free_travel_s: float, flow_per_s: float) -> None:
        self.file_travel_s = min(free_travel_s + _START_UP_S, AHEAD_S / 2)
        self.set_travel_time(self.file_travel_s)
        self.shape: list[float] = []
        self.shape_s = 0
        self._flow_per_s = max(flow_per_s, 0.01)  # as the upstream signal reports it
        self._left = np.full(HISTORY_S, self._flow_per_s)
        self._end_s = self._plan_s = 0
        self._plan = np.zeros(0)
        self._heard_s = 0  # of unbroken reports
        self._cycle_s = 0
        self._repeats = np.array([0.0, 1e-3])  # regression of one cycle on the one before: products, squares
        self._errors = np.zeros(len(_PACES))

    def set_travel_time(self, travel_s: float) -> None:
        self.travel_s = float(
            np.clip(travel_s, self.file_travel_s * _PACES[0], self.file_travel_s * _PACES[-1])
        )
        self._kernel = _kernel(self.travel_s)

    def on_plan(self, start_s: int, vehicles: np.ndarray) -> None:
        """`vehicles[k]` are to leave in the second that begins at `start_s + k`."""
        self._plan_s, self._plan = start_s, vehicles[:AHEAD_S]

    def on_departures(self, start_s: int, vehicles: Sequence[float], local_flow_per_s: float) -> None:
        """`vehicles[k]` left in the second that begins at `start_s + k`."""
        end_s = start_s + len(vehicles)
        new_s = end_s - self._end_s
        if -_STALE_S < new_s <= 0:
            return
        left = self._left
        if 0 < new_s <= _STALE_S:
            left[:-new_s] = left[new_s:]
            left[-new_s:] = self._flow_per_s
            self._heard_s += new_s
        else:
            left[:] = self._flow_per_s
            self._heard_s = 0
        left[-len(vehicles) :] = vehicles
        self._end_s = end_s

        mean = self._flow_per_s
        weight = min(max(self._repeats.item(0) / self._repeats.item(1), 0.0), 1.0)
        if weight and self._cycle_s:
            coming = mean + weight * (self._last_cycles() - mean)
        else:
            coming = np.full(AHEAD_S, mean)
        age_s = max(end_s - self._plan_s, 0)
        if age_s < min(_STALE_S, len(self._plan)):
            planned = self._plan[age_s:]
            coming[: len(planned)] += (planned - coming[: len(planned)]) * _TRUST[age_s : len(self._plan)]
        else:
            coming += (sum(left[-_RECENT_S:].tolist()) / _RECENT_S - coming.item(0)) * _PERSISTENCE
        arrivals = np.convolve(np.concatenate((left[-len(self._kernel) :], coming)), self._kernel, "valid")
        # Traffic that upstream does not explain comes from mid-block, evenly.
        explained = min(mean / max(local_flow_per_s, 1e-3), 1.0)
        self.shape = (np.maximum(arrivals, 0.0) * (explained / mean) + (1 - explained)).tolist()
        self.shape_s = end_s

    def _last_cycles(self) -> np.ndarray:
        cycle_s = self._cycle_s
        cycle = (self._left[-cycle_s:] + self._left[-2 * cycle_s : -cycle_s]) / 2
        return np.concatenate((cycle,) * (AHEAD_S // cycle_s + 1))[:AHEAD_S]

    def review(self, now_s: int, cycle_s: int, arrivals: Sequence[float]) -> None:
        """Learn from a cycle. `arrivals` were seen to reach the stop line in the seconds up to `now_s`."""
        if abs(now_s - self._end_s) > _STALE_S or self._heard_s < 2 * cycle_s:
            return
        self._cycle_s = cycle_s = min(cycle_s, HISTORY_S // 3)
        span_s = min(self._heard_s, HISTORY_S) // cycle_s * cycle_s
        self._flow_per_s = max(float(self._left[-min(span_s, 3 * cycle_s) :].mean()), 0.01)
        swing = np.convolve(self._left[-3 * cycle_s :] - self._flow_per_s, _SMOOTHING, "same")
        before = (swing[:cycle_s] + swing[cycle_s:-cycle_s]) / 2
        self._repeats = self._repeats * _REPEAT_MEMORY + (before @ swing[-cycle_s:], before @ before + 1e-3)
        self._fit_travel_time(now_s, np.array(arrivals))

    def _fit_travel_time(self, now_s: int, arrivals: np.ndarray) -> None:
        unheard_s = now_s - self._end_s
        arrivals = arrivals[: len(arrivals) - max(unheard_s, 0)][-HISTORY_S // 3 :]
        left = self._left[: HISTORY_S + min(unheard_s, 0)]
        if arrivals.sum() < 2:
            return
        self._errors *= _PACE_MEMORY
        for index, pace in enumerate(_PACES):
            kernel = _kernel(self.file_travel_s * pace)
            foreseen = np.convolve(left[-len(arrivals) - len(kernel) + 1 :], kernel, "valid")
            foreseen *= arrivals.sum() / max(foreseen.sum(), 1.0)
            self._errors[index] += ((arrivals - foreseen) ** 2).sum()
        inertia = _PACE_PRIOR * (_PACES - self.travel_s / self.file_travel_s) ** 2
        self.set_travel_time(self.file_travel_s * float(_PACES[(self._errors + inertia).argmin()]))
