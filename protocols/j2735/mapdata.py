"""The MAP message: as it was sent, and as lanes in metres."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from corridor.geo import LocalPlane
from corridor.model import Turn
from protocols.j2735 import schema
from protocols.j2735.bsm import HEADING_UNIT_DEG, NO_LATITUDE, NO_LONGITUDE, UNITS_PER_DEGREE
from protocols.j2735.plain import plain

Points = tuple[tuple[float, float], ...]

_TURNS: tuple[Turn, ...] = ("through", "left", "right", "u-turn")  # the first maneuver flags
_SCALE_UNIT = 0.0005


class Connection(NamedTuple):
    lane: int | None  # None: a lane of another intersection
    turns: frozenset[Turn]
    signal_group: int | None


class MapLane(NamedTuple):
    id: int
    kind: str  # "vehicle", "crosswalk", "bikeLane" and so on
    ingress: bool
    egress: bool
    turns: frozenset[Turn]  # the lane's own maneuvers, and those of its connections
    connections: tuple[Connection, ...]
    nodes_m: Points  # east and north of the reference point, from the stop line outwards; empty if unknown


class Intersection(NamedTuple):
    id: int
    region: int | None
    revision: int
    origin_deg: tuple[float, float] | None  # latitude and longitude of the reference point
    lanes: tuple[MapLane, ...]


def decode_map(body: bytes) -> dict[str, Any]:
    """Every field, fit for JSON. Raises MalformedError."""
    message: dict[str, Any] = plain(schema.decode("map", "MapData", body), of_map=True)
    return message


def intersections(message: Mapping[str, Any]) -> list[Intersection]:
    """The lanes of what `decode_map` gave."""
    return [_intersection(each) for each in message.get("intersections", ())]


def _degrees(latitude: int, longitude: int) -> tuple[float, float] | None:
    if latitude >= NO_LATITUDE or longitude >= NO_LONGITUDE:
        return None
    return latitude / UNITS_PER_DEGREE, longitude / UNITS_PER_DEGREE


def _intersection(geometry: Mapping[str, Any]) -> Intersection:
    origin_deg = _degrees(geometry["refPoint"]["lat"], geometry["refPoint"]["long"])
    plane = LocalPlane(*origin_deg) if origin_deg else None
    lanes = geometry["laneSet"]
    paths = [lane["nodeList"] or {} for lane in lanes]
    drawn = [tuple(_nodes(path.get("nodes", ()), plane)) for path in paths]
    by_id = {lane["laneID"]: nodes for lane, nodes in zip(lanes, drawn, strict=True) if nodes}
    for index, path in enumerate(paths):
        if computed := path.get("computed"):
            drawn[index] = _computed(computed, by_id.get(computed["referenceLaneId"], ()))
    return Intersection(
        geometry["id"]["id"],
        geometry["id"].get("region"),
        geometry["revision"],
        origin_deg,
        tuple(_lane(lane, nodes) for lane, nodes in zip(lanes, drawn, strict=True)),
    )


def _nodes(nodes: list[dict[str, Any]], plane: LocalPlane | None) -> Iterator[tuple[float, float]]:
    """A lane ends at a node that cannot be placed, because each later one is measured from it."""
    x_m = y_m = 0.0
    for node in nodes:
        ((form, delta),) = node["delta"].items()
        if form.startswith("node-XY"):
            x_m, y_m = x_m + delta["x"] / 100, y_m + delta["y"] / 100
        elif form == "node-LatLon" and plane and (position := _degrees(delta["lat"], delta["lon"])):
            x_m, y_m = plane.to_xy_m(*position)
        else:
            return
        yield x_m, y_m


def _computed(computed: Mapping[str, Any], reference: Points) -> Points:
    """The reference lane, shifted, then turned clockwise and stretched about its first node."""
    if not reference:
        return ()
    (shift_x_cm,), (shift_y_cm,) = computed["offsetXaxis"].values(), computed["offsetYaxis"].values()
    angle = math.radians(min(computed.get("rotateXY", 0) * HEADING_UNIT_DEG, 360))  # 360 is "unavailable"
    sin, cos = math.sin(angle), math.cos(angle)
    scale_x = 1 + _SCALE_UNIT * computed.get("scaleXaxis", 0)
    scale_y = 1 + _SCALE_UNIT * computed.get("scaleYaxis", 0)
    first_x_m, first_y_m = reference[0]
    offsets = [(x_m - first_x_m, y_m - first_y_m) for x_m, y_m in reference]
    return tuple(
        (
            first_x_m + shift_x_cm / 100 + scale_x * (x_m * cos + y_m * sin),
            first_y_m + shift_y_cm / 100 + scale_y * (y_m * cos - x_m * sin),
        )
        for x_m, y_m in offsets
    )


def _turns(maneuvers: str) -> frozenset[Turn]:
    return frozenset(turn for turn, flag in zip(_TURNS, maneuvers, strict=False) if flag == "1")


def _lane(lane: Mapping[str, Any], nodes_m: Points) -> MapLane:
    attributes = lane["laneAttributes"]
    connections = tuple(
        Connection(
            None if "remoteIntersection" in each else each["connectingLane"]["lane"],
            _turns(each["connectingLane"].get("maneuver", "")),
            each.get("signalGroup"),
        )
        for each in lane.get("connectsTo", ())
    )
    ingress, egress = (flag == "1" for flag in attributes["directionalUse"])
    return MapLane(
        lane["laneID"],
        next(iter(attributes["laneType"] or ["unknown"])),
        ingress,
        egress,
        _turns(lane.get("maneuvers", "")).union(*(each.turns for each in connections)),
        connections,
        nodes_m,
    )
