"""A scenario's network, as far as signals need it: their links, and the lanes that lead up to them."""

import math
import xml.sax
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import sumolib

from corridor.errors import InputError
from corridor.geometry import Point, bearing_deg, turn_deg
from corridor.model import Turn

MAX_ENTRY_M = 460.0  # the radio's range
MAX_LINK_M = 1500.0  # Signals further apart than this are not neighbours.
_STRAIGHT_DEG = 50
_MOTOR_CLASSES = ("passenger", "bus", "truck", "tram", "taxi", "delivery")
_TURNS: dict[str, Turn] = {"s": "through", "l": "left", "L": "left", "r": "right", "R": "right"}


class Link(NamedTuple):
    """One lane's way through a junction, under one letter of its signal's state."""

    place: int  # in the state
    edge: str
    lane: str
    to_edge: str
    turn: Turn
    motor: bool  # False in a lane for bicycles


class Stretch(NamedTuple):
    """One lane on the way to a stop line."""

    lane: str
    start_m: float  # how far back from the stop line it begins
    length_m: float


class Network:
    def __init__(self, path: Path) -> None:
        try:
            self._net = net = sumolib.net.readNet(str(path), withInternal=True, lxml=False)
        except (xml.sax.SAXException, KeyError, ValueError) as error:
            raise InputError(f"{path}: not a SUMO network: {error}") from error
        self.links: dict[str, list[Link]] = {}  # by signal, without crosswalks
        self._into: dict[str, list[Any]] = {}  # by lane, the connections from ordinary lanes
        for edge in net.getEdges(withInternal=False):
            for each in (each for lane in edge.getLanes() for each in lane.getOutgoing()):
                lane = each.getFromLane()
                self._into.setdefault(each.getToLane().getID(), []).append(each)
                if each.getTLSID() and each.getTLLinkIndex() >= 0 and lane.getPermissions() - {"pedestrian"}:
                    turn, motor = (
                        _TURNS.get(each.getDirection(), "u-turn"),
                        any(map(lane.allows, _MOTOR_CLASSES)),
                    )
                    link = Link(
                        each.getTLLinkIndex(), edge.getID(), lane.getID(), each.getTo().getID(), turn, motor
                    )
                    self.links.setdefault(each.getTLSID(), []).append(link)

    def has_lane(self, lane: str) -> bool:
        edge, _, index = lane.rpartition("_")
        known = self._net.hasEdge(edge) and index.isdecimal()
        return bool(known and int(index) < self._net.getEdge(edge).getLaneNumber())

    def ends(self, edge: str) -> tuple[str, str]:
        """The junctions at its start and at its end."""
        found = self._net.getEdge(edge)
        return found.getFromNode().getID(), found.getToNode().getID()

    def centre(self, junction: str) -> Point:
        x_m, y_m = self._net.getNode(junction).getCoord()[:2]
        return x_m, y_m

    def street(self, edge: str) -> str:
        return str(self._net.getEdge(edge).getName() or "")

    def speed_mps(self, lane: str) -> float:
        return float(self._net.getLane(lane).getSpeed())

    def length_m(self, lane: str) -> float:
        return float(self._net.getLane(lane).getLength())

    def shape(self, lane: str) -> list[Point]:
        return [(point[0], point[1]) for point in self._net.getLane(lane).getShape()]

    def heading_deg(self, edge: str, at_end: bool) -> float:
        points = self.shape(f"{edge}_0")
        return bearing_deg(*(points[-2:] if at_end else points[:2]))

    def upstream(self, edge: str, flows: Mapping[tuple[str, str], float], stops: Container[str]) -> list[str]:
        """An edge and those before it: straight back along the busiest street, to a junction in `stops`."""
        edges, length_m = [edge], self.length_m(f"{edge}_0")
        within = 1
        while self.ends(edges[-1])[0] not in stops:
            last = edges[-1]
            sources = {
                each.getFrom().getID()
                for lane in self._net.getEdge(last).getLanes()
                for each in self._into.get(lane.getID(), ())
                if any(map(each.getFromLane().allows, _MOTOR_CLASSES)) and each.getDirection() != "t"
            }.difference(edges)
            bends_deg = {
                each: abs(turn_deg(self.heading_deg(each, True), self.heading_deg(last, False)))
                for each in sorted(sources)
            }
            ahead = [each for each, bend_deg in bends_deg.items() if bend_deg < _STRAIGHT_DEG]
            if not ahead or length_m > MAX_LINK_M:
                return edges[:within]
            edges.append(max(ahead, key=lambda each: (flows.get((each, last), 0.0), -bends_deg[each])))
            within += length_m < MAX_ENTRY_M
            length_m += self.length_m(f"{edges[-1]}_0")
        return edges

    def stretches(self, lane: str, edges: Sequence[str]) -> list[Stretch]:
        """From a stop line back along `edges`, through junctions too, for as long as a lane leads there."""
        lanes = [lane]
        for edge in edges[1:]:
            into = [each for each in self._into.get(lanes[-1], ()) if each.getFrom().getID() == edge]
            if not into:
                break
            index = self._net.getLane(lanes[-1]).getIndex()
            way = min(into, key=lambda each: abs(each.getFromLane().getIndex() - index))
            inner = []
            via = way.getViaLaneID()
            while via:
                inner.append(via)
                via = next((each.getViaLaneID() for each in self._net.getLane(via).getOutgoing()), "")
            lanes += [*reversed(inner), way.getFromLane().getID()]
        found, start_m = [], 0.0
        for each in lanes:
            start_m += self.length_m(each)
            found.append(Stretch(each, start_m, self.length_m(each)))
        return found

    def path(self, stretches: Sequence[Stretch]) -> list[Point]:
        """The middle of these lanes, from the stop line back."""
        ordinary = (each.lane for each in stretches if not each.lane.startswith(":"))
        return _simplified([point for lane in ordinary for point in reversed(self.shape(lane))])


def _simplified(points: Sequence[Point], within_m: float = 1.2) -> list[Point]:
    """Douglas and Peucker's method. The jog where a lane is added is too small to keep."""
    (x0, y0), (x1, y1) = points[0], points[-1]
    span_m = max(math.dist(points[0], points[-1]), 1e-6)
    offs_m = [abs((x1 - x0) * (y0 - y) - (x0 - x) * (y1 - y0)) / span_m for x, y in points]
    far = offs_m.index(max(offs_m))
    if offs_m[far] <= within_m:
        return [points[0], points[-1]]
    return _simplified(points[: far + 1])[:-1] + _simplified(points[far:])
