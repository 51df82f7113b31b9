"""Keeps pedestrians' mean wait below what the agency's plan gives them.

Their weight is that limit's multiplier. It rises while they have lately waited longer, and falls while they have
time in hand, which the vehicles then get.

The controller shows only the first push of a button. Whoever comes later waits half as long, in the mean. For
example, at 90 pedestrians an hour a call that stands for 80 s stands for three of them, who wait 160 s in all.
"""

import math
from collections.abc import Mapping

from corridor.model import Signal

USUAL_WEIGHT = 3.0  # of a push-button call, in arterial vehicles
WEIGHT_RANGE = (0.7, 7.0)
LIMIT_SHARE = 0.85  # of the wait on the agency's cycle; a controller that rests in green serves some sooner
E_FOLD_S = 8.0  # each further wait of this much multiplies the weight by e
MEMORY_S = 900.0
PRIOR_PEDS = 6.0  # at the limit, so that a few unlucky ones do not turn the junction over


class CrossingGuard:
    def __init__(self, signal: Signal) -> None:
        self._phases, self._cycle_s = signal.phase_table(), signal.plan.cycle_s
        self._called_since_s: Mapping[int, float] = {}
        self._excess_s = self._peds = 0.0  # both fade with time
        self._last_s = -math.inf

    def observe(self, called_since_s: Mapping[int, float], now_s: float) -> None:
        for number in self._called_since_s.keys() - called_since_s.keys():
            phase, waited_s = self._phases[number], now_s - self._called_since_s[number]
            kept, self._last_s = math.exp((self._last_s - now_s) / MEMORY_S), now_s
            later = phase.ped_calls_per_h / 3600 * waited_s
            limit_s = LIMIT_SHARE * (self._cycle_s - phase.walk_s) ** 2 / (2 * self._cycle_s)
            self._excess_s = kept * self._excess_s + waited_s - limit_s + later * (waited_s / 2 - limit_s)
            self._peds = kept * self._peds + 1 + later
        self._called_since_s = dict(called_since_s)

    @property
    def weight(self) -> float:
        rise = self._excess_s / (self._peds + PRIOR_PEDS) / E_FOLD_S
        return min(max(USUAL_WEIGHT * math.exp(min(rise, 10.0)), WEIGHT_RANGE[0]), WEIGHT_RANGE[1])
