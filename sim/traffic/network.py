"""SUMO's network and detector files, made with netconvert."""

import math
import subprocess
from collections.abc import Container, Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement

import sumo

from corridor.errors import InputError
from corridor.geometry import Point, bearing_deg, moved
from corridor.model import LANE_WIDTH_M, Detector, LaneGroup, Movement, Signal
from sim.traffic.heads import every_green, link_states
from sim.traffic.streets import Edge, Road, Streets, Way

_NETCONVERT_TIMEOUT_S = 120
_STOP_BAR_M = 1.0  # a zone that ends nearer than this is at the stop bar
_OPTIONS = (
    *("--offset.disable-normalization", "--no-turnarounds", "--no-warnings", "--xml-validation", "never"),
    *("--junctions.limit-turn-speed", "-1", "--default.lanewidth", str(LANE_WIDTH_M)),
)


class Loop(NamedTuple):
    id: str
    signal: int
    channel: int
    at_stop_bar: bool
    only_counts: bool = False
    only_caller: bool = False  # A vehicle that it missed would wait for ever.


def write_xml(path: Path, root: str, children: Iterable[Element]) -> Path:
    element = Element(root)
    element.extend(children)
    ElementTree(element).write(path)
    return path


def xml(tag: str, **attributes: object) -> Element:
    return Element(tag, {key.rstrip("_"): str(value) for key, value in attributes.items()})


def _shape(points: Iterable[Point]) -> str:
    return " ".join(f"{x_m:.2f},{y_m:.2f}" for x_m, y_m in points)


def _across(edge: Edge, point: Point, lanes: float) -> Point:
    return moved(point, bearing_deg(edge.start, edge.end), 0, lanes * LANE_WIDTH_M)


def signal_links(streets: Streets) -> dict[int, list[Movement]]:
    """For each node, the movement of each of SUMO's link indexes."""
    links: dict[int, list[Movement]] = {}
    for way in streets.ways:
        links.setdefault(way.road.node, []).extend([way.movement] * len(way.lanes))
    return links


def build_network(streets: Streets, folder: Path) -> Path:
    edges = (
        xml(
            "edge",
            id=e.id,
            from_=e.start_node,
            to=e.end_node,
            numLanes=e.lanes,
            speed=e.speed_mps,
            shape=_shape((e.start, e.end)),
        )
        for e in streets.edges()
    )
    inputs = {
        "--node-files": write_xml(folder / "streets.nod.xml", "nodes", _nodes(streets)),
        "--edge-files": write_xml(folder / "streets.edg.xml", "edges", edges),
        "--connection-files": write_xml(folder / "streets.con.xml", "connections", _connections(streets)),
        "--tllogic-files": write_xml(folder / "streets.tll.xml", "tlLogics", _programs(streets)),
        "--output-file": folder / "streets.net.xml",
    }
    command = [str(Path(sumo.SUMO_HOME) / "bin" / "netconvert"), *_OPTIONS]
    command += [str(part) for pair in inputs.items() for part in pair]
    done = subprocess.run(command, capture_output=True, text=True, timeout=_NETCONVERT_TIMEOUT_S, check=False)
    if done.returncode:
        raise InputError(
            f"corridor {streets.corridor.id}: SUMO cannot build its network: {done.stderr.strip()[:500]}"
        )
    return inputs["--output-file"]


def _nodes(streets: Streets) -> Iterator[Element]:
    """Each node's outline runs through the ends of its edges, so that netconvert leaves them where they are."""
    mouths: dict[str, list[tuple[Point, Point]]] = {}
    for edge in streets.edges():
        for node, point in ((edge.start_node, edge.start), (edge.end_node, edge.end)):
            mouths.setdefault(node, []).append((point, _across(edge, point, edge.lanes)))
    merging = {
        edge.end_node
        for edge in streets.exits.values()
        for road in streets.roads
        if road.sections[0].edge.start_node == edge.end_node and road.sections[0].edge.lanes < edge.lanes
    }
    signalled = signal_links(streets)
    for node, ends in mouths.items():
        points = [point for mouth in ends for point in mouth]
        if node.isdigit():
            centre = streets.centres[int(node)]
            outline = sorted(points, key=lambda point: bearing_deg(centre, point))
            kind = {"type": "traffic_light", "tl": node} if int(node) in signalled else {}
            yield xml("node", id=node, x=centre[0], y=centre[1], shape=_shape(outline), **kind)
        else:
            left, right = max(ends, key=lambda mouth: math.dist(*mouth))
            along_deg = bearing_deg(left, right) - 90
            outline = [
                moved(p, along_deg, side * 0.1)
                for p, side in ((left, -1), (left, 1), (right, 1), (right, -1))
            ]
            kind = {"type": "zipper" if node in merging else "priority"}
            yield xml("node", id=node, x=ends[0][0][0], y=ends[0][0][1], shape=_shape(outline), **kind)


# How far ahead a driver who must give way can see. At SUMO's 4.5 m, each all but stops for an empty road.
SIGHT_M = 40


def _connection(start: Edge, end: Edge, from_left: int, to_left: int, **more: object) -> Element:
    lanes = {"fromLane": start.lanes - 1 - from_left, "toLane": end.lanes - 1 - to_left}
    return xml("connection", from_=start.id, to=end.id, **lanes, **more)


def _connections(streets: Streets) -> Iterator[Element]:
    for road in streets.roads:
        for far, near in pairwise(road.sections):
            for lane in range(near.edge.lanes):  # A bay opens from the lane beside it.
                source = min(max(lane + near.first_lane - far.first_lane, 0), far.edge.lanes - 1)
                yield _connection(far.edge, near.edge, source, lane, length=0.1)
    firsts = {road.sections[0].edge.start_node: road.sections[0].edge for road in streets.roads}
    for edge in streets.exits.values():
        if first := firsts.get(edge.end_node):
            yield from (
                _connection(edge, first, lane, min(lane, first.lanes - 1)) for lane in range(edge.lanes)
            )
    for way in streets.ways:
        last = way.road.sections[-1].edge
        for source, target in way.lanes:
            more: dict[str, object] = {"visibility": SIGHT_M}
            if way.movement.turn == "left":  # A wide arc would cross that of the opposing left turn.
                more["shape"] = _shape(
                    (_across(last, last.end, source + 0.5), _across(way.exit, way.exit.start, target + 0.5))
                )
            yield _connection(last, way.exit, source, target, speed=way.speed_mps, **more)


def _programs(streets: Streets) -> Iterator[Element]:
    """The controllers set the states. netconvert needs these only to work out who gives way to whom."""
    owners = streets.corridor.node_owners()
    for node, movements in signal_links(streets).items():
        logic = xml("tlLogic", id=node, type="static", programID=0, offset=0)
        for shown in every_green(owners[node]):
            SubElement(logic, "phase", duration="30", state=link_states(movements, shown))
        yield logic
    counts: dict[int, int] = {}
    for way in streets.ways:
        yield from _indexed(way, counts.get(way.road.node, 0))
        counts[way.road.node] = counts.get(way.road.node, 0) + len(way.lanes)


def _indexed(way: Way, first: int) -> Iterator[Element]:
    for index, lanes in enumerate(way.lanes, start=first):
        yield _connection(way.road.sections[-1].edge, way.exit, *lanes, tl=way.road.node, linkIndex=index)


def build_loops(streets: Streets, path: Path, unread: Container[tuple[int, int]] = ()) -> list[Loop]:
    """One in `unread` is left out, unless it is at the stop bar, where it also keeps drivers in their lane."""
    loops, elements = [], []
    for road in streets.roads:
        for group in road.approach.lane_groups:
            for detector in group.detectors:
                name = f"{road.signal.id}.{detector.channel}"
                at_stop_bar, only_counts = detector.setback_m < _STOP_BAR_M, not detector.phases
                if (road.signal.id, detector.channel) in unread and not at_stop_bar:
                    continue
                alone = only_caller(road.signal, group, detector)
                loops.append(Loop(name, road.signal.id, detector.channel, at_stop_bar, only_counts, alone))
                elements.append(_loop(name, road, road.lanes_of(group)[detector.lane], detector))
    write_xml(path, "additional", elements)
    return loops


def only_caller(signal: Signal, group: LaneGroup, detector: Detector) -> bool:
    """An advance loop that calls a phase with no recall, in a lane whose stop bar has no zone to call it."""
    phase = signal.phase_table().get(detector.phase or 0)
    if phase is None or not detector.calls or phase.recall != "none":
        return False
    return not any(
        each.lane == detector.lane and each.phase and each.calls and each.setback_m < _STOP_BAR_M
        for each in group.detectors
    )


def _loop(name: str, road: Road, lane: int, detector: Detector) -> Element:
    """A zone lies within one edge. One that would straddle two is moved or cut to fit the nearer."""
    having = [s for s in road.sections if 0 <= lane - s.first_lane < s.edge.lanes]
    middle_m = detector.setback_m + detector.length_m / 2
    section = next((each for each in having if middle_m >= each.near_m), having[-1])
    if detector.setback_m < _STOP_BAR_M:
        section = having[-1]
    room_m = section.far_m - section.near_m - 0.5
    length_m = min(detector.length_m, room_m)
    back_m = min(max(detector.setback_m - section.near_m, 0.0), room_m - length_m) + length_m + 0.05
    lane_id = section.edge.lane_id(lane - section.first_lane)
    return xml(
        "inductionLoop",
        id=name,
        lane=lane_id,
        pos=-back_m,
        length=length_m,
        period=30,  # Each reading looks through all the vehicles of two periods.
        file="NUL",
        friendlyPos=True,
    )
