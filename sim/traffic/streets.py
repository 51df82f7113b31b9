"""A corridor as SUMO's edges, lanes and connections. Nothing here needs SUMO.

Each approach is a chain of edges, split where a turn bay opens. Each leg that traffic leaves by begins with an
exit edge. Its end is the gate: delay up to there belongs to the signal behind, and mid-block traffic enters
and leaves there.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from corridor.errors import InputError
from corridor.geometry import Lane, Point, approach_lanes, bearing_deg, moved, turn_deg
from corridor.model import LANE_WIDTH_M, Approach, Corridor, LaneGroup, Movement, Signal

MAX_ENTRY_M = 460.0  # the radio's range; a longer queue waits to enter, and that wait counts
EXIT_M = 90.0  # enough to get back up to speed
LEFT_TURN_MPS, RIGHT_TURN_MPS, U_TURN_MPS = 9.0, 7.0, 5.0
_GATE_SHARE = 0.3  # of a short link
_MIN_EDGE_M = 12.0
_MIN_LINK_M = 24.0


class Edge(NamedTuple):
    id: str
    start_node: str
    end_node: str
    start: Point  # of its left border
    end: Point
    lanes: int
    speed_mps: float

    def lane_id(self, from_left: int) -> str:
        return f"{self.id}_{self.lanes - 1 - from_left}"


class Section(NamedTuple):
    """One edge of an approach."""

    edge: Edge
    far_m: float  # its ends, back from the stop line
    near_m: float
    first_lane: int  # which of the approach's lanes is its leftmost


class Road(NamedTuple):
    signal: Signal
    approach: Approach
    node: int
    lanes: list[Lane]
    sections: list[Section]  # in the order of travel; none in an imported scenario, which has its own edges

    def lanes_of(self, group: LaneGroup) -> list[int]:
        index = self.approach.lane_groups.index(group)
        return [place for place, lane in enumerate(self.lanes) if lane.group == index]


class Way(NamedTuple):
    """One movement of one lane group."""

    road: Road
    group: LaneGroup
    movement: Movement
    exit: Edge
    speed_mps: float
    lanes: tuple[tuple[int, int], ...]  # from and to, counted from the left


class Streets:
    def __init__(self, corridor: Corridor) -> None:
        self.corridor = corridor
        self.centres = {node.id: (node.x_m, node.y_m) for signal in corridor.signals for node in signal.nodes}
        self.roads = [self._road(signal, each) for signal in corridor.signals for each in signal.approaches]
        self.linked = {(road.approach.from_node, road.node): road for road in self.roads}
        self.exits: dict[tuple[int, float], Edge] = {}
        self.ways = [
            self._way(road, group, movement)
            for road in self.roads
            for group in road.approach.lane_groups
            for movement in group.movements
        ]

    def edges(self) -> Iterator[Edge]:
        yield from (section.edge for road in self.roads for section in road.sections)
        yield from self.exits.values()

    def next_road(self, way: Way) -> Road | None:
        to_node = way.movement.to_node
        return None if to_node is None else self.linked[way.road.node, to_node]

    def _clear_m(self, node: int, leaving_deg: float) -> float:
        """How far out along a leg the junction ends: at the stop line of the traffic coming in."""
        owner = self.corridor.node_owners()[node]
        approaches = [each for each in owner.approaches if owner.node_of(each) == node]
        facing = [a for a in approaches if abs(turn_deg(a.heading_deg + 180, leaving_deg)) < 5]
        return max((each.stop_line_m for each in facing or approaches), default=0.0)

    def _room_m(self, signal: Signal, approach: Approach) -> tuple[float, float]:
        """The length of an approach, and of the exit edge before it."""
        if approach.from_node is None:
            farthest_m = max(
                (d.setback_m + d.length_m for g in approach.lane_groups for d in g.detectors), default=0
            )
            return max(min(approach.length_m, MAX_ENTRY_M) - approach.stop_line_m, farthest_m + 20, 50.0), 0.0
        ends = self.centres[approach.from_node], self.centres[signal.node_of(approach)]
        apart_m, heading_deg = math.dist(*ends), bearing_deg(*ends)
        place = f"signal {signal.id}, approach {approach.id}"
        if (
            abs(apart_m - approach.length_m) > 5 + 0.1 * apart_m
            or abs(turn_deg(heading_deg, approach.heading_deg)) > 5
        ):
            raise InputError(
                f"{place}: the bench builds straight links, and node {approach.from_node} lies {apart_m:.0f} m back "
                f"on heading {heading_deg:.0f}; length_m and heading_deg must agree with that"
            )
        link_m = apart_m - approach.stop_line_m - self._clear_m(approach.from_node, heading_deg)
        if link_m < _MIN_LINK_M:
            raise InputError(f"{place}: {link_m:.0f} m between the junctions is too short to simulate")
        exit_m = min(EXIT_M, _GATE_SHARE * link_m)
        return link_m - exit_m, exit_m

    def _road(self, signal: Signal, approach: Approach) -> Road:
        node, length_m = signal.node_of(approach), self._room_m(signal, approach)[0]
        zones = [d for group in approach.lane_groups for d in group.detectors if d.setback_m < _MIN_EDGE_M]
        shortest_m = max((zone.setback_m + zone.length_m + 1 for zone in zones), default=0.0)
        lanes = approach_lanes(approach)
        cuts_m = [length_m]
        for bay_m in sorted({lane.length_m for lane in lanes} - {math.inf}, reverse=True):
            cut_m = min(max(bay_m, _MIN_EDGE_M, min(shortest_m, 2 * bay_m)), length_m - _MIN_EDGE_M / 2)
            if cuts_m[-1] - cut_m >= _MIN_EDGE_M or len(cuts_m) == 1:
                cuts_m.append(cut_m)
            lanes = [lane._replace(length_m=cuts_m[-1]) if lane.length_m == bay_m else lane for lane in lanes]
        name = f"a{signal.id}.{signal.approaches.index(approach)}"
        sections = []
        for index, (far_m, near_m) in enumerate(pairwise([*cuts_m, 0.0])):
            present = [place for place, lane in enumerate(lanes) if lane.length_m >= far_m]
            border_m = lanes[present[0]].right_m - LANE_WIDTH_M / 2
            start, end = (
                moved(self.centres[node], approach.heading_deg, -approach.stop_line_m - back_m, border_m)
                for back_m in (far_m, near_m)
            )
            nodes = f"{name}.n{index}", f"{name}.n{index + 1}" if near_m else str(node)
            edge = Edge(f"{name}.{index}", *nodes, start, end, len(present), approach.speed_mps)
            sections.append(Section(edge, far_m, near_m, present[0]))
        return Road(signal, approach, node, lanes, sections)

    def _exit(self, road: Road, movement: Movement) -> Edge:
        node, heading_deg = road.node, movement.exit_heading_deg
        onward = None if movement.to_node is None else self.linked[node, movement.to_node]
        key = (node, onward.approach.heading_deg if onward else heading_deg)
        if key not in self.exits:
            heading_deg, here = key[1], [each for each in self.roads if each.node == node]
            leg = movement.to_node, movement.exit_heading_deg
            widths = [
                len(
                    {
                        lane
                        for g in each.approach.lane_groups
                        for m in g.movements
                        if (m.to_node, m.exit_heading_deg) == leg
                        for lane in _from_lanes(each, g, m)
                    }
                )
                for each in here
            ]
            name, clear_m = f"x{node}.{len(self.exits)}", self._clear_m(node, heading_deg)
            if onward:
                first = onward.sections[0].edge
                start = moved(first.start, heading_deg, -self._room_m(onward.signal, onward.approach)[1])
                lanes = max(first.lanes, *widths)
                edge = Edge(name, str(node), first.start_node, start, first.start, lanes, first.speed_mps)
            else:
                facing = [
                    each for each in here if abs(turn_deg(each.approach.heading_deg + 180, heading_deg)) < 5
                ]
                border_m = max((-each.lanes[0].right_m + LANE_WIDTH_M / 2 for each in facing), default=0.0)
                along = min(
                    here, key=lambda each: abs(math.remainder(each.approach.heading_deg - heading_deg, 180))
                )
                start, end = (
                    moved(self.centres[node], heading_deg, clear_m + m, border_m) for m in (0, EXIT_M)
                )
                edge = Edge(name, str(node), f"{name}.end", start, end, max(widths), along.approach.speed_mps)
            self.exits[key] = edge
        return self.exits[key]

    def _way(self, road: Road, group: LaneGroup, movement: Movement) -> Way:
        exit_edge, sources = self._exit(road, movement), _from_lanes(road, group, movement)
        siblings = sorted(
            {
                lane
                for other in road.approach.lane_groups
                for each in other.movements
                if each.exit_heading_deg == movement.exit_heading_deg
                for lane in _from_lanes(road, other, each)
            }
        )
        spare = exit_edge.lanes - len(siblings)
        first = spare if movement.turn == "right" else 0
        if movement.turn == "through" and movement.to_node is not None:
            onward = self.linked[road.node, movement.to_node]
            full = onward.lanes[onward.sections[0].first_lane :]
            turns = [onward.approach.lane_groups[lane.group].main_movement.turn for lane in full]
            first = min(turns.index("through"), spare) if "through" in turns else 0
        lanes = [(lane, first + siblings.index(lane)) for lane in sources]
        # A driver who turns in picks the lane for the next turn, as long as no paths cross.
        if movement.turn != "through" and movement.to_node is not None:
            lanes += [(siblings[0], to) for to in range(first) if siblings[0] in sources]
            lanes += [
                (siblings[-1], to)
                for to in range(first + len(siblings), exit_edge.lanes)
                if siblings[-1] in sources
            ]
        angle_deg = turn_deg(road.approach.heading_deg, movement.exit_heading_deg)
        speed_mps = min(road.approach.speed_mps, exit_edge.speed_mps)
        if abs(angle_deg) > 160:
            speed_mps = min(speed_mps, U_TURN_MPS)
        elif abs(angle_deg) > 35:
            speed_mps = min(speed_mps, RIGHT_TURN_MPS if angle_deg > 0 else LEFT_TURN_MPS)
        return Way(road, group, movement, exit_edge, speed_mps, tuple(lanes))


def _from_lanes(road: Road, group: LaneGroup, movement: Movement) -> list[int]:
    """A group's own turn uses all its lanes. A turn that shares it uses the outermost on its side."""
    lanes, place = road.lanes_of(group), group.movements.index(movement)
    main = group.movements.index(group.main_movement)
    return lanes if place == main else lanes[:1] if place < main else lanes[-1:]
