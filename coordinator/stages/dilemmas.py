"""Under `cycle-free`, keeps the drivers caught in a dilemma zone fewer than the agency's plan would catch.

The limit is a constraint, and the weight that the edges give each such driver is its multiplier. Every driver beyond
the limit raises it, and every one spared lowers it again. It is one weight for the corridor, so that drivers are
spared where that costs the least delay.

For example, the agency's plan would catch 300 an hour, or 10 in two minutes, so the limit is 8. If the edges report
10 in that time, the weight rises by a factor of e ** (2 / 10), or 1.22.

A greater weight than `MOST` keeps the side streets waiting, and spares few more. Where that is not enough, the agency's
progression is better than any that the edges find, and the corridor keeps a cycle for a time.
"""

import math
from collections.abc import Mapping

from coordinator.optimizer.harm import GroupKey
from coordinator.stages.measures import Tallies
from coordinator.stages.review import LONGEST_PAUSE_S, PAUSE_S
from protocols.messages import Forecast

# Shares of the agency's count. An edge ends a green where it expects few, so its own count is about a tenth low.
# The weight aims at the first, which leaves a margin. Only the second can cost a corridor its freedom.
AIM_SHARE, LIMIT_SHARE = 0.8, 0.9
E_FOLD_S = 120.0  # as many more drivers as the agency's plan catches in this time multiply the weight by e
LEAST_PER_H = 240.0  # stands for a lower count there, so that a few drivers do not swing the weight
MOST = 4.0
FAILING = 8.0  # The limit cannot be kept, once it asks for this weight.
FRESH_S = 600.0  # totals that have been silent for longer begin anew
IN_STEP_REASON = "in step for now: with no cycle, too many drivers were caught in dilemma zones"


class DilemmaGuard:
    def __init__(self) -> None:
        self.in_step = False  # the corridor is to keep a cycle for now
        self._tallies, self._rise = Tallies(), 0.0
        self._since_s, self._pause_s = -math.inf, PAUSE_S

    @property
    def weight(self) -> float:
        """Never below 1: a corridor with drivers to spare does not spend them on less delay."""
        return round(min(math.exp(self._rise), MOST), 2)

    def observe(
        self, forecasts: Mapping[int, Forecast], agency_per_h: Mapping[GroupKey, float], now_s: float
    ) -> None:
        """Call after each stage. `agency_per_h` has only the lane groups of signals that now keep no cycle."""
        share = LIMIT_SHARE if self._rise > math.log(MOST) else AIM_SHARE
        excess_veh = usual_per_h = 0.0
        for signal_id, forecast in forecasts.items():
            counted = {g.group for g in forecast.groups if g.measured and g.measured.caught_veh is not None}
            rates_per_h = {name: agency_per_h.get((signal_id, name)) for name in sorted(counted)}
            usual_per_h += sum(each for each in rates_per_h.values() if each is not None)
            for name, tally in self._tallies.news(forecast, counted, now_s - FRESH_S).items():
                if (per_h := rates_per_h[name]) is not None:
                    excess_veh += tally.caught_veh - share * per_h * tally.observed_s / 3600
        self._rise = max(self._rise + excess_veh / (max(usual_per_h, LEAST_PER_H) * E_FOLD_S / 3600), 0.0)
        passed_s = now_s - self._since_s
        if self._rise >= math.log(FAILING):
            again = 0 <= passed_s < self._pause_s + PAUSE_S
            self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S) if again else PAUSE_S
            self.in_step, self._since_s, self._rise = True, now_s, math.log(MOST)
        elif not 0 <= passed_s < self._pause_s:
            self.in_step = False
