"""How much the edges are to favour the arterial, so that neither street loses over the whole corridor.

Each street's measured delay is set against what the agency's plan would give it. A street that loses gets more weight.
One signal cannot judge this: where the side streets gain much at one junction, they can afford to give way at the next.

The weight moves only so far. Every phase must be served in its turn whatever the weights, so beyond that they cost
the other street much, and gain the favoured one next to nothing.

In a network, each direction of each arterial is watched in the same way, since the edges would otherwise let a
light arterial pay for the heavy one that crosses it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from coordinator.optimizer.routes import routes_of
from coordinator.stages.measures import Tallies
from corridor.model import Corridor
from protocols.messages import Forecast

MEMORY_S = 600.0
PRIOR_S, PRIOR_SHARE = 150.0, 0.85  # of equal gains, so that the first few cycles do not decide
# The power of a losing street's share of the agency's delay. Measured shares lean high, which leaves a margin.
STEEPNESS = 4.0
LEAST, MOST = 0.5, 2.0
CONTENT = 0.62, 0.75  # shares of the agency's delay, between which the arterial's further weight comes in
# A route's weight rises from this share of the agency's delay. Those who drive all of it lose sooner than its mean.
ROUTE_SHARE, ROUTE_STEEPNESS, ROUTE_MOST = 0.7, 4.0, 4.0


@dataclass
class _Street:
    """Both sums fade with time, and are over the same vehicles."""

    measured_veh_s: float = 0.0
    agency_veh_s: float = 0.0
    agency_veh: dict[int, float] = field(default_factory=dict)  # by signal: the mean number being delayed

    def share(self, prior: float) -> float:
        prior_veh_s = PRIOR_S * sum(self.agency_veh.values()) + 1.0
        return (self.measured_veh_s + prior * prior_veh_s) / (self.agency_veh_s + prior_veh_s)

    def pressure(self) -> float:
        return float(max(self.share(PRIOR_SHARE), 1.0) ** STEEPNESS)


class StreetPriority:
    def __init__(self, corridor: Corridor) -> None:
        self._major = {
            signal.id: {group.id: approach.major for approach, group in signal.lane_groups()}
            for signal in corridor.signals
        }
        self._streets = {True: _Street(), False: _Street()}  # the arterial, and the side streets
        routes = [(route, _Street()) for route in routes_of(corridor)]
        self._routes = {key: street for route, street in routes for key in route.groups}
        self._all = [*self._streets.values(), *(street for _, street in routes)]
        self._tallies, self._last_s = Tallies(), 0.0

    def observe(
        self,
        forecasts: Mapping[int, Forecast],
        agency_delays_s: Mapping[int, Mapping[str, float]],
        now_s: float,
    ) -> None:
        """Call after each stage, with the forecasts of the signals whose edges time their own greens."""
        kept, self._last_s = math.exp(-abs(now_s - self._last_s) / MEMORY_S), now_s
        for street in self._all:
            street.measured_veh_s *= kept
            street.agency_veh_s *= kept
        for signal_id, forecast in forecasts.items():
            delays_s, major = agency_delays_s.get(signal_id, {}), self._major[signal_id]
            flows_vph = {group.group: group.flow_vph for group in forecast.groups if group.valid}
            known = delays_s.keys() & major.keys() & flows_vph.keys()
            for street in self._all:
                street.agency_veh[signal_id] = 0.0
            for name in known:
                for street in self._streets_of(signal_id, name):
                    street.agency_veh[signal_id] += flows_vph[name] / 3600 * delays_s[name]
            for name, tally in self._tallies.news(forecast, known, now_s - MEMORY_S).items():
                for street in self._streets_of(signal_id, name):
                    street.measured_veh_s += tally.delay_veh_s
                    street.agency_veh_s += tally.served_veh * delays_s[name]

    def _streets_of(self, signal_id: int, name: str) -> list[_Street]:
        route = self._routes.get((signal_id, name))
        return [self._streets[self._major[signal_id][name]], *([route] if route else [])]

    def group_weights(self, signal_id: int) -> dict[str, float]:
        """For the signal's lane groups that carry a route whose gain is running out."""
        return {
            name: round(min((share / ROUTE_SHARE) ** ROUTE_STEEPNESS, ROUTE_MOST), 2)
            for name in self._major[signal_id]
            if (route := self._routes.get((signal_id, name)))
            and (share := route.share(ROUTE_SHARE)) > ROUTE_SHARE
        }

    def favour(self, major_priority: float) -> float:
        """What is left of the arterial's further weight. One that has gained much needs none."""
        need = (self._streets[True].share(PRIOR_SHARE) - CONTENT[0]) / (CONTENT[1] - CONTENT[0])
        return float(major_priority ** min(max(need, 0.0), 1.0))

    def factor(self) -> float:
        """Multiplies the arterial's weight."""
        return min(max(self._streets[True].pressure() / self._streets[False].pressure(), LEAST), MOST)
