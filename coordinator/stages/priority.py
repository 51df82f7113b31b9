"""How much the edges are to favour the arterial, so that neither street loses over the whole corridor.

Each street's measured delay is set against what the agency's plan would give it. The street that has gained less
gets more weight, and far more as its gain runs out. One signal cannot judge this: where the side streets gain much
at one junction, they can afford to give way at the next.
"""

import math
from collections.abc import Mapping

from corridor.model import Corridor
from protocols.messages import Forecast

MEMORY_S = 600.0
PRIOR_S = 300.0  # of equal gains, so that the first few cycles do not decide
BALANCE = 1.5  # the power of the ratio of the two streets' shares
NEAR_HARM = 0.9  # of the agency's delay; a margin for the error of both figures
STEEPNESS = 6.0
LEAST, MOST = 0.15, 4.0


class StreetPriority:
    def __init__(self, corridor: Corridor) -> None:
        self._major = {
            (signal.id, group.id): approach.major
            for signal in corridor.signals
            for approach, group in signal.lane_groups()
        }
        self._shares = {True: NEAR_HARM, False: NEAR_HARM}  # measured delay over the agency's, by street
        self._seen_s, self._last_s = PRIOR_S, math.nan

    def observe(
        self,
        forecasts: Mapping[int, Forecast],
        agency_delays_s: Mapping[int, Mapping[str, float]],
        now_s: float,
    ) -> None:
        """Call after each stage, with the forecasts of the signals whose edges time their own greens."""
        elapsed_s, self._last_s = now_s - self._last_s, now_s
        measured_veh_s, agency_veh_s = {True: 0.0, False: 0.0}, {True: 0.0, False: 0.0}
        for signal_id, forecast in forecasts.items():
            for group in forecast.groups:
                major = self._major.get((signal_id, group.group))
                agency_s = agency_delays_s.get(signal_id, {}).get(group.group)
                delay_s = group.measured.delay_s if group.measured and group.valid else None
                if major is not None and agency_s is not None and delay_s is not None:
                    measured_veh_s[major] += group.flow_vph * delay_s
                    agency_veh_s[major] += group.flow_vph * agency_s
        if 0 < elapsed_s < MEMORY_S and all(agency_veh_s.values()):
            self._seen_s = min(self._seen_s + elapsed_s, MEMORY_S)
            for major, share in self._shares.items():
                latest = min(max(measured_veh_s[major] / agency_veh_s[major], 0.1), 3.0)
                self._shares[major] += (latest - share) * elapsed_s / self._seen_s

    def factor(self) -> float:
        """Multiplies the arterial's weight."""
        major, minor = (
            share**BALANCE * max(share / NEAR_HARM, 1.0) ** STEEPNESS
            for share in (self._shares[True], self._shares[False])
        )
        return float(min(max(major / minor, LEAST), MOST))
