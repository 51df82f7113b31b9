"""The offset between the vehicles' clock and the detectors', and how many vehicles the detectors miss.

Both come from one comparison. A connected vehicle says when it was over a row of detectors. For each trial
offset, the polls that fell in that time either found a detector of the row on, or did not. At the true offset
they nearly always do; at any other, only as often as other traffic explains. Status bits serve here, rather
than counts, because a poll's instant is known and a counting period's is not.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

MAX_OFFSET_S = 8.0
_STEP_S = 0.05
_OFFSETS_S = np.arange(-MAX_OFFSET_S, MAX_OFFSET_S + _STEP_S / 2, _STEP_S)
_CORE_SHARE = 0.7  # of a pulse; position error blurs its ends
_BATCH = 8
_MAX_POLLS = 1200
_MAX_WAIT_S = 45.0
_SETTLED_INTERVAL_S = 15.0  # between the passages that are used, once the offset is known
_MEMORY_PASSAGES = 300  # so that a clock which is set or drifts is followed
_MIN_PASSAGES = 16
_MIN_PEAK = 8.0  # log-likelihood ratios
_MIN_MARGIN = 6.0  # over any peak a headway away, which platoons raise
_RIVAL_DISTANCE_S = 1.0
_HIT_ODDS = 0.85
_MAX_MISSED_SHARE = 0.15
_MISS_PRIOR_POLLS = 40.0
_MISS_MEMORY_POLLS = 2000.0
_MISS_CORE_S = 0.06


class Passage(NamedTuple):
    """A connected vehicle over a row of detectors."""

    middle_s: float  # on the vehicle's clock
    pulse_s: float
    row: int  # mask of the row's channels


class ClockOffset:
    """`offset_s` is the vehicles' clock less the edge's. It is None until one offset clearly fits best."""

    def __init__(self, missed_share: float) -> None:
        self.offset_s: float | None = None
        self.missed_share = missed_share
        self._miss_weight = _MISS_PRIOR_POLLS
        self.wanted_s = -math.inf  # the next passage is of use from then on, by the vehicles' clock
        self._polls: deque[tuple[float, int]] = deque(maxlen=_MAX_POLLS)
        self._waiting: deque[Passage] = deque(maxlen=256)
        self._scores = np.zeros_like(_OFFSETS_S)
        self._passages = 0

    def on_poll(self, time_s: float, detectors_on: int) -> None:
        self._polls.append((time_s, detectors_on))
        waiting = self._waiting
        if not waiting:
            return
        ripe_s = time_s - MAX_OFFSET_S - 2
        if waiting[0][0] < ripe_s - _MAX_WAIT_S or (
            len(waiting) >= _BATCH and waiting[_BATCH - 1][0] < ripe_s
        ):
            while self._polls[0][0] < min(waiting[0][0], ripe_s) - MAX_OFFSET_S - 1:
                self._polls.popleft()
            ripe = []
            while waiting and waiting[0].middle_s < ripe_s:
                ripe.append(waiting.popleft())
            self._score(ripe)

    def on_passage(self, passage: Passage) -> None:
        self._waiting.append(passage)
        self.wanted_s = -math.inf if self.offset_s is None else passage.middle_s + _SETTLED_INTERVAL_S

    def restart(self) -> None:
        self._polls.clear()
        self._waiting.clear()
        self.wanted_s = -math.inf

    def _score(self, passages: list[Passage]) -> None:
        times_s = np.array([time_s for time_s, _ in self._polls])
        lit_by_row = {
            row: np.array([mask & row != 0 for _, mask in self._polls])
            for row in {passage.row for passage in passages}
        }
        for middle_s, pulse_s, row in passages:
            first, last = times_s.searchsorted((middle_s - MAX_OFFSET_S - 1, middle_s + MAX_OFFSET_S + 1))
            if last - first < MAX_OFFSET_S:
                continue
            lit = lit_by_row[row][first:last]
            implied_s = middle_s - times_s[first:last]  # the offset that would put each poll mid-pulse
            background = min(max(int(np.count_nonzero(lit)) / len(lit), 0.05), _HIT_ODDS)
            evidence = np.where(
                lit, math.log(_HIT_ODDS / background), math.log((1 - _HIT_ODDS) / (1 - background))
            )
            # Each trial offset gains the evidence of the polls that it puts within the pulse.
            sums = np.zeros(len(lit) + 1)
            evidence.cumsum(out=sums[1:])
            polled_s, half_s = -implied_s, _CORE_SHARE * pulse_s / 2
            self._scores += sums[polled_s.searchsorted(half_s - _OFFSETS_S)]
            self._scores -= sums[polled_s.searchsorted(-half_s - _OFFSETS_S)]
            self._scores *= 1 - 1 / _MEMORY_PASSAGES
            self._passages += 1
            if self.offset_s is not None:
                self._count_misses(lit[np.abs(implied_s - self.offset_s) < _MISS_CORE_S], background)
        self._choose()

    def _count_misses(self, lit: np.ndarray, background: float) -> None:
        """A missed vehicle shows only when no other vehicle holds a detector of the row on."""
        for found in lit.tolist():
            self._miss_weight = min(self._miss_weight + 1 - background, _MISS_MEMORY_POLLS)
            surprise = (not found) - self.missed_share * (1 - background)
            self.missed_share += surprise / self._miss_weight
        self.missed_share = min(max(self.missed_share, 0.0), _MAX_MISSED_SHARE)

    def _choose(self) -> None:
        best = int(self._scores.argmax())
        peak = float(self._scores[best])
        near = np.abs(_OFFSETS_S - _OFFSETS_S[best]) <= _RIVAL_DISTANCE_S
        margin = peak - float(self._scores[~near].max())
        if self._passages >= _MIN_PASSAGES and peak >= _MIN_PEAK and margin >= _MIN_MARGIN:
            weights = np.exp((self._scores[near] - peak) / 4)
            self.offset_s = float(weights @ _OFFSETS_S[near] / weights.sum())
        elif margin < _MIN_MARGIN / 3:
            self.offset_s = None
