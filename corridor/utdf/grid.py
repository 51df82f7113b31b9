"""Where a network's nodes lie.

One arterial can be pulled straight, link by link. Round a loop that would leave a gap. So here each node starts
where the file has it, and moves only as far as it must for every link to be straight and of its true length.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import fmean

from corridor.errors import InputError
from corridor.geometry import bearing_deg, moved, turn_deg
from corridor.utdf.layout import GENTLE_DEG, Layout
from corridor.utdf.streets import Reach, Streets

_SLACK = 0.02  # of a link's length; Synchro's distances and positions seldom agree better
_ROUNDS = 200


class GridLayout(Layout):
    """Every street between two of the signals is a link, whether or not an arterial runs along it."""

    def __init__(
        self, streets: Streets, arterials: Sequence[Sequence[int]], warn: Callable[[int, str], None]
    ) -> None:
        super().__init__(streets, warn)
        nodes = list(dict.fromkeys(n for each in arterials for signal in each for n in streets.runs[signal]))
        reaches = [(node, *each) for node in nodes for each in self._reaches(node)]
        joined: set[frozenset[int]] = set()
        for node, leg, reach in sorted(reaches, key=lambda each: each[2].length_m):
            ends, legs = frozenset((node, reach.node)), {(node, leg), (reach.node, reach.leg)}
            if reach.node in nodes and len(ends) == 2 and ends not in joined and legs.isdisjoint(self.links):
                joined.add(ends)
                self.links[node, leg] = reach
                self.links[reach.node, reach.leg] = Reach(node, leg, reach.length_m)
        adjacent = {frozenset(streets.controllers[node] for node in ends) for ends in joined}
        for before, after in (pair for each in arterials for pair in pairwise(each)):
            if frozenset((before, after)) not in adjacent:
                raise InputError(f"{streets.utdf.path}: {self._gap(before, after)}")
        self._place(nodes)
        self._turn(nodes)

    def _place(self, nodes: Sequence[int]) -> None:
        places = {node: self._streets.position_m(node) for node in nodes}
        for _ in range(_ROUNDS):
            for (node, _), (other, _, length_m) in self.links.items():
                short_m = length_m - math.dist(places[node], places[other])
                if (excess_m := abs(short_m) - _SLACK * length_m) > 0:
                    away_deg, step_m = (
                        bearing_deg(places[node], places[other]),
                        math.copysign(excess_m, short_m),
                    )
                    places[node] = moved(places[node], away_deg, -step_m / 2)
                    places[other] = moved(places[other], away_deg, step_m / 2)
        east_m, north_m = places[nodes[0]]
        self.positions_m = {node: (x_m - east_m, y_m - north_m) for node, (x_m, y_m) in places.items()}

    def _turn(self, nodes: Sequence[int]) -> None:
        """Where a curve is straightened, the junction's other legs turn with it, so that none overlap."""
        bends_deg: dict[int, list[float]] = {node: [] for node in nodes}
        for (node, leg), reach in self.links.items():
            heading_deg = bearing_deg(self.positions_m[node], self.positions_m[reach.node])
            self._headings_deg[node, leg] = heading_deg
            bends_deg[node].append(turn_deg(self._streets.bearing_deg(node, leg), heading_deg))
            if abs(bends_deg[node][-1]) > GENTLE_DEG:
                self._warn(
                    node, f"the curve from {reach.node} is straightened, so headings here are not true"
                )
        for node, bends in bends_deg.items():
            self._rotations_deg[node] = fmean(bends) if any(abs(each) > GENTLE_DEG for each in bends) else 0.0
