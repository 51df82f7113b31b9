"""Where a corridor's nodes lie, with every link between them made straight and of its true length."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from corridor.errors import InputError
from corridor.geometry import Point, moved, turn_deg
from corridor.utdf.streets import Reach, Streets

GENTLE_DEG = 20  # A link whose ends are this close to its chord is laid along the chord.


class Layout:
    """`links[node, leg]` is the corridor node up a leg. Legs are named by the neighbouring node."""

    def __init__(self, streets: Streets, warn: Callable[[int, str], None]) -> None:
        self._streets, self._warn = streets, warn
        self.links: dict[tuple[int, int], Reach] = {}
        self.positions_m: dict[int, Point] = {}
        self._rotations_deg: dict[int, float] = {}
        self._headings_deg: dict[tuple[int, int], float] = {}

    def heading_deg(self, node: int, leg: int) -> float:
        """Of travel out of the node."""
        heading_deg = self._headings_deg.get((node, leg))
        if heading_deg is None:
            heading_deg = self._streets.bearing_deg(node, leg) + self._rotations_deg[node]
        return round(heading_deg % 360, 2)

    def _reaches(self, node: int) -> list[tuple[int, Reach]]:
        streets = self._streets
        return [(leg, reach) for leg in streets.neighbours[node] if (reach := streets.reach(node, leg))]

    def _gap(self, before: int, controller: int) -> str:
        owners = self._streets.controllers
        near = {
            owners.get(r.node, r.node) for node in self._streets.runs[before] for _, r in self._reaches(node)
        }
        names = ", ".join(map(str, sorted(near - {before}))) or "no signal"
        return f"INTID {controller} is not the next signal after {before}, which adjoins {names}"


class LineLayout(Layout):
    """One arterial, laid out from its first signal."""

    def __init__(
        self, streets: Streets, controllers: Sequence[int], warn: Callable[[int, str], None]
    ) -> None:
        super().__init__(streets, warn)
        self._place_first(controllers[0])
        self._place_others(controllers[0])
        for before, controller in pairwise(controllers):
            if not self._join(streets.runs[before], streets.runs[controller]):
                raise InputError(f"{streets.utdf.path}: {self._gap(before, controller)}")
            self._place_others(controller)

    def _place_first(self, node: int) -> None:
        self.positions_m[node], self._rotations_deg[node] = (0.0, 0.0), 0.0

    def _place_others(self, controller: int) -> None:
        nodes = self._streets.runs[controller]
        while self._join(nodes, nodes):
            pass
        placed = next(node for node in nodes if node in self.positions_m)
        (x_m, y_m), (east_m, north_m) = self.positions_m[placed], self._streets.position_m(placed)
        for node in nodes:
            if node not in self.positions_m:
                own_east_m, own_north_m = self._streets.position_m(node)
                self.positions_m[node] = x_m + own_east_m - east_m, y_m + own_north_m - north_m
                self._rotations_deg[node] = 0.0

    def _join(self, placed: Sequence[int], wanted: Sequence[int]) -> bool:
        """Place one of the `wanted` nodes from one of those `placed`, if a street joins any two."""
        for node in placed:
            for leg, reach in self._reaches(node) if node in self.positions_m else ():
                if reach.node in wanted and reach.node not in self.positions_m:
                    self._link(node, leg, reach)
                    return True
        return False

    def _link(self, node: int, leg: int, reach: Reach) -> None:
        streets, rotation_deg = self._streets, self._rotations_deg[node]
        leaving_deg, arriving_deg = streets.bearing_deg(node, leg), streets.bearing_deg(reach.leg, reach.node)
        chord_deg = streets.bearing_deg(node, reach.node)
        heading_deg = chord_deg + rotation_deg
        if max(abs(turn_deg(chord_deg, each)) for each in (leaving_deg, arriving_deg)) > GENTLE_DEG:
            heading_deg = leaving_deg + rotation_deg
            rotation_deg = heading_deg - arriving_deg
            self._warn(
                reach.node, f"the curve from {node} is straightened, so headings from here on are not true"
            )
        self._rotations_deg[reach.node] = rotation_deg
        self.positions_m[reach.node] = moved(self.positions_m[node], heading_deg, reach.length_m)
        self._headings_deg[node, leg], self._headings_deg[reach.node, reach.leg] = (
            heading_deg,
            heading_deg + 180,
        )
        self.links[node, leg], self.links[reach.node, reach.leg] = reach, Reach(node, leg, reach.length_m)
