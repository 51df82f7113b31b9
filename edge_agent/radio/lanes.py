"""One signal's approaches as lines to match tracks against, from the corridor file or from a MAP."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from corridor.geo import LocalPlane
from corridor.geometry import Point, approach_lanes, bearing_deg, moved, turn_deg
from corridor.model import Approach, Corridor, Signal
from protocols.j2735.mapdata import Intersection, MapLane

RANGE_M = 480.0
VERGE_M = 6.0  # beyond the outermost lane's centre; position error and half a lane
FAN = 0.03  # A line that is extended past a MAP's last node grows less sure by this much per metre.
_LATERAL_SD_M = 1.2
_BIN_M = 0.6
_SAME_APPROACH_DEG = 40
_MIN_PIECE_M = 8.0
_MAP_BAY_SHARE = 0.8  # A turn lane that is drawn shorter than this, of the longest lane, is a bay.


class LaneLine(NamedTuple):
    id: int  # the MAP's, or its place from the left
    group: int
    right_m: float  # of the approach's line
    length_m: float


class Piece(NamedTuple):
    """A straight part of an approach's line."""

    x_m: float  # its downstream end
    y_m: float
    east: float  # the direction of travel
    north: float
    heading_deg: float
    near_m: float  # back from the stop line
    far_m: float


class ApproachLine:
    def __init__(self, approach: Approach, points: Sequence[Point], lanes: Sequence[LaneLine]) -> None:
        """`points` run from the stop line outwards. The last piece is extended."""
        self.approach = approach
        self.lanes = sorted(lanes, key=lambda lane: lane.right_m)
        self.left_m, self.right_m = self.lanes[0].right_m - VERGE_M, self.lanes[-1].right_m + VERGE_M
        self.length_m = RANGE_M
        if approach.from_node is not None:
            self.length_m = min(RANGE_M, approach.length_m - 2 * approach.stop_line_m)
        self.pieces: list[Piece] = []
        self.drawn_m = 0.0
        for near, far in pairwise(points):
            heading_deg, near_m = bearing_deg(far, near), self.drawn_m
            self.drawn_m += math.dist(near, far)
            self.pieces.append(
                Piece(*near, *moved((0, 0), heading_deg, 1), heading_deg, near_m, self.drawn_m)
            )
        self.pieces[-1] = self.pieces[-1]._replace(far_m=math.inf)
        self._bays_m = sorted({lane.length_m for lane in lanes} - {math.inf})
        self._matches: dict[tuple[int, int], tuple[int, tuple[float, ...]]] = {}

    def locate(self, x_m: float, y_m: float) -> tuple[float, float, float]:
        """The distance back from the stop line, the distance to the right, and the heading there."""
        for piece_x_m, piece_y_m, east, north, heading_deg, near_m, far_m in self.pieces:  # noqa: B007
            east_m, north_m = x_m - piece_x_m, y_m - piece_y_m
            back_m = near_m - east_m * east - north_m * north
            if back_m <= far_m:
                break
        return back_m, east_m * north - north_m * east, heading_deg

    def match(self, back_m: float, right_m: float) -> tuple[int, tuple[float, ...]]:
        """The likeliest lane, and the odds of each lane group."""
        closed = 0
        for bay_m in self._bays_m:
            closed += back_m > bay_m
        key = (closed if back_m < self.drawn_m + 50 else -1, round(right_m / _BIN_M))
        found = self._matches.get(key)
        if found is None:
            found = self._matches[key] = self._match(back_m, key[1] * _BIN_M, known=key[0] >= 0)
        return found

    def _match(self, back_m: float, right_m: float, known: bool) -> tuple[int, tuple[float, ...]]:
        """A vehicle that is bound for a bay, and has not reached it, is in the nearest lane that exists."""
        groups = self.approach.lane_groups
        present = [lane for lane in self.lanes if lane.length_m >= back_m] or self.lanes
        nearest = min(present, key=lambda lane: abs(lane.right_m - right_m))
        odds = [0.0] * len(groups)
        for lane in self.lanes:
            via = min(present, key=lambda each: abs(each.right_m - lane.right_m))
            excess = (via.right_m - right_m) ** 2 - (nearest.right_m - right_m) ** 2
            fit = math.exp(-excess / (2 * _LATERAL_SD_M**2)) if known else 1.0
            odds[lane.group] += (fit + 1e-3) * (groups[lane.group].volume_vph + 5) / groups[lane.group].lanes
        return nearest.id, tuple(each / sum(odds) for each in odds)


class Geometry(NamedTuple):
    plane: LocalPlane
    lines: list[ApproachLine]


def file_geometry(corridor: Corridor, signal: Signal, origin: LocalPlane | None = None) -> Geometry:
    """With `origin`, the signal's own node lies there, whatever the corridor file says."""
    east_m, north_m = (signal.x_m, signal.y_m) if origin else (0.0, 0.0)
    centres = {node.id: (node.x_m - east_m, node.y_m - north_m) for node in signal.nodes}
    lines = []
    for approach in signal.approaches:
        stop = moved(centres[signal.node_of(approach)], approach.heading_deg, -approach.stop_line_m)
        lanes = [LaneLine(place, *lane) for place, lane in enumerate(approach_lanes(approach))]
        points = [stop, moved(stop, approach.heading_deg, -RANGE_M)]
        if approach.path_m:
            points = [(x_m - east_m, y_m - north_m) for x_m, y_m in approach.path_m]
            through = [group.main_movement.turn == "through" for group in approach.lane_groups]
            spine = max(lanes, key=lambda lane: (lane.length_m, through[lane.group]))
            lanes = [lane._replace(right_m=lane.right_m - spine.right_m) for lane in lanes]
        lines.append(ApproachLine(approach, points, lanes))
    return Geometry(origin or LocalPlane(corridor.latitude_deg, corridor.longitude_deg), lines)


def map_geometry(corridor: Corridor, signal: Signal, intersection: Intersection) -> Geometry | None:
    """The MAP's lanes under the corridor file's approaches. An approach that it lacks keeps the file's."""
    if intersection.origin_deg is None:
        return None
    plane, lines = file_geometry(corridor, signal, LocalPlane(*intersection.origin_deg))
    drawn: dict[int, list[MapLane]] = {}
    for lane in intersection.lanes:
        inbound = lane.ingress or (bool(lane.connections) and not lane.egress)
        if lane.kind == "vehicle" and inbound and len(points := _thinned(lane.nodes_m)) > 1:
            heading_deg = bearing_deg(points[1], points[0])
            near = [
                (math.dist(points[0], line.pieces[0][:2]), index)
                for index, line in enumerate(lines)
                if abs(turn_deg(line.approach.heading_deg, heading_deg)) < _SAME_APPROACH_DEG
            ]
            if near:
                drawn.setdefault(min(near)[1], []).append(lane)
    for index, lanes in drawn.items():
        lines[index] = _map_line(lines[index].approach, lanes)
    return Geometry(plane, lines) if drawn else None


def _thinned(nodes_m: Iterable[Point]) -> list[Point]:
    points: list[Point] = []
    for node in nodes_m:
        if not points or math.dist(points[-1], node) >= _MIN_PIECE_M:
            points.append(node)
    return points


def _map_line(approach: Approach, lanes: list[MapLane]) -> ApproachLine:
    lengths_m = {lane.id: sum(map(math.dist, lane.nodes_m, lane.nodes_m[1:])) for lane in lanes}
    spine = max(lanes, key=lambda lane: ("through" in lane.turns, lengths_m[lane.id]))
    points = _thinned(spine.nodes_m)
    bare = ApproachLine(approach, points, [LaneLine(spine.id, 0, 0.0, math.inf)])
    placed = sorted((bare.locate(*lane.nodes_m[0])[1], lane.id, lane.turns) for lane in lanes)
    file_lanes, found = approach_lanes(approach), []
    for place, (right_m, lane_id, turns) in enumerate(placed):
        by_place = file_lanes[round(place * (len(file_lanes) - 1) / max(len(placed) - 1, 1))].group
        fits = [
            (("through" in turns) == (turn == "through") and turn in turns, -abs(index - by_place), index)
            for index, group in enumerate(approach.lane_groups)
            for turn in [group.main_movement.turn]
        ]
        bay = "through" not in turns and lengths_m[lane_id] < _MAP_BAY_SHARE * lengths_m[spine.id]
        found.append(LaneLine(lane_id, max(fits)[2], right_m, lengths_m[lane_id] if bay else math.inf))
    return ApproachLine(approach, points, found)
