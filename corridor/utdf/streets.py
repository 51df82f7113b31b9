"""The street network of a UTDF file: which signal lies up each leg, and which controller runs it."""

import math
from typing import NamedTuple

from corridor.errors import InputError
from corridor.geometry import Point, bearing_deg, turn_deg
from corridor.utdf.tables import Utdf

SIGNAL, EXTERNAL, BEND = 0, 1, 2
STRAIGHT_DEG = 50
_MAX_HOPS = 200


class Reach(NamedTuple):
    """The next signalized node along a leg."""

    node: int
    leg: int  # that node's neighbour on the way back
    length_m: float


class Streets:
    def __init__(self, utdf: Utdf) -> None:
        self.utdf = utdf
        self.neighbours: dict[int, dict[int, float]] = {}  # and the distance to each, in metres
        for node in utdf.nodes("Links"):
            links = utdf.records("Links", node)
            for column in links.columns("Up ID"):
                up, length_m = links.whole("Up ID", column), utdf.metres(links.number("Distance", column))
                self.neighbours.setdefault(node, {})[up] = length_m
                self.neighbours.setdefault(up, {}).setdefault(node, length_m)
        self.controllers: dict[int, int] = {}  # by node
        self.runs: dict[int, list[int]] = {}  # by controller, its own node first
        for controller in utdf.nodes("Timeplans"):
            plan = utdf.records("Timeplans", controller)
            listed = [plan.whole(record) for record in plan.rows if record.startswith("NODE ")]
            self.runs[controller] = list(
                dict.fromkeys(n for n in (controller, *listed) if n in self.neighbours)
            )
            self.controllers.update(dict.fromkeys(self.runs[controller], controller))

    def kind(self, node: int) -> int:
        return self.utdf.records("Nodes", node).whole("Node", "TYPE", EXTERNAL)

    def position_m(self, node: int) -> Point:
        row = self.utdf.records("Nodes", node)
        if not row.rows:
            raise InputError(f"{self.utdf.path}: INTID {node} is named in a link, but is not under [Nodes]")
        return self.utdf.metres(row.number("Node", "X")), self.utdf.metres(row.number("Node", "Y"))

    def bearing_deg(self, start: int, end: int) -> float:
        return bearing_deg(self.position_m(start), self.position_m(end))

    def length_m(self, node: int, leg: int) -> float:
        return self.neighbours[node][leg] or math.dist(self.position_m(node), self.position_m(leg))

    def name(self, node: int, leg: int) -> str:
        links = self.utdf.records("Links", node)
        return next(
            (links.text("Name", c) for c in links.columns("Up ID") if links.whole("Up ID", c) == leg), ""
        )

    def onward(self, came_from: int, node: int) -> int | None:
        """The leg on which a street goes on."""
        legs = [leg for leg in self.neighbours[node] if leg != came_from]
        heading_deg = self.bearing_deg(came_from, node)
        turns = sorted((abs(turn_deg(heading_deg, self.bearing_deg(node, leg))), leg) for leg in legs)
        return turns[0][1] if turns and (self.kind(node) == BEND or turns[0][0] < STRAIGHT_DEG) else None

    def reach(self, node: int, leg: int) -> Reach | None:
        """Follow a leg through bends and unsignalized nodes."""
        length_m = 0.0
        for _ in range(_MAX_HOPS):
            length_m += self.length_m(node, leg)
            if self.kind(leg) == SIGNAL:
                return Reach(leg, node, length_m)
            onward = None if self.kind(leg) == EXTERNAL else self.onward(node, leg)
            if onward is None:
                break
            node, leg = leg, onward
        return None
