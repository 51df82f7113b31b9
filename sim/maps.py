"""The MAP that a signal's roadside unit would broadcast, drawn from the corridor file."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from corridor.geo import LocalPlane
from corridor.geometry import approach_lanes, moved
from corridor.model import Approach, Corridor, LaneGroup, Movement, Signal
from protocols.j2735 import MAP, schema
from protocols.j2735.bsm import UNITS_PER_DEGREE
from protocols.j2735.envelope import frame_of

REGION = 1
_DRAWN_M = 300.0
_TURNS = ("through", "left", "right", "u-turn")


class Head(NamedTuple):
    """How a signal group is wired: to its own phase, and for a left arrow also to a phase that permits the turn."""

    phase: int
    permitted: int = 0
    yields: bool = False  # even in its own phase, some left turn of it must find gaps


def map_id(signal: Signal) -> int:
    return signal.id % 65_536


def signal_group(movement: Movement) -> int:
    """As agencies number them: by the phase, and for a right turn by its circular green. 0: it has no signal."""
    own, permitted = movement.phases, movement.permitted_phases
    return (*(permitted + own if movement.turn == "right" else own + permitted), 0)[0]


def heads(signal: Signal) -> dict[int, Head]:
    members: dict[int, list[Movement]] = {}
    for _, group in signal.lane_groups():
        for movement in filter(signal_group, group.movements):
            members.setdefault(signal_group(movement), []).append(movement)
    found = {}
    for number, movements in members.items():
        lefts = [each for each in movements if each.turn in ("left", "u-turn")]
        yields = any(not each.phases for each in lefts)
        arrow = lefts == movements and not yields
        found[number] = Head(number, (*lefts[0].permitted_phases, 0)[0] if arrow else 0, yields)
    return found


def inbound_lanes(signal: Signal) -> Iterator[tuple[int, Approach, LaneGroup, float, float]]:
    """Each lane's id, approach and group, how far it lies to the right, and its length."""
    lanes = ((approach, lane) for approach in signal.approaches for lane in approach_lanes(approach))
    for number, (approach, lane) in enumerate(lanes, start=1):
        yield number, approach, approach.lane_groups[lane.group], lane.right_m, lane.length_m


def position(corridor: Corridor, x_m: float, y_m: float) -> dict[str, int]:
    plane = LocalPlane(corridor.latitude_deg, corridor.longitude_deg)
    longitude_deg = (plane.longitude_deg + x_m / plane.east_m_per_deg + 180) % 360 - 180
    return {
        "lat": round((plane.latitude_deg + y_m / plane.north_m_per_deg) * UNITS_PER_DEGREE),
        "long": round(longitude_deg * UNITS_PER_DEGREE),
    }


def map_frame(corridor: Corridor, signal: Signal) -> bytes:
    """It has the inbound lanes only, so each connection leads to lane 0, which is "not known"."""
    centres = {node.id: (node.x_m - signal.x_m, node.y_m - signal.y_m) for node in signal.nodes}
    lanes = []
    for number, approach, group, right_m, length_m in inbound_lanes(signal):
        stop = moved(centres[signal.node_of(approach)], approach.heading_deg, -approach.stop_line_m, right_m)
        back = moved((0.0, 0.0), approach.heading_deg, -min(max(length_m, 10.0), _DRAWN_M))
        lanes.append(
            {
                "laneID": number,
                "laneAttributes": {
                    "directionalUse": (b"\x80", 2),
                    "sharedWith": (b"\0\0", 10),
                    "laneType": ("vehicle", ("short", (b"\0", 8))),
                },
                "nodeList": ("nodes", [_node(*stop), _node(*back)]),
                "connectsTo": [_connection(each) for each in group.movements],
            }
        )
    intersection = {
        "id": {"region": REGION, "id": map_id(signal)},
        "revision": 0,
        "refPoint": position(corridor, signal.x_m, signal.y_m),
        "laneSet": lanes,
    }
    return frame_of(
        MAP, schema.encode("map", "MapData", {"msgIssueRevision": 0, "intersections": [intersection]})
    )


def _node(x_m: float, y_m: float) -> dict[str, Any]:
    x_cm, y_cm = (min(max(round(100 * each), -32_768), 32_767) for each in (x_m, y_m))
    return {"delta": ("node-XY6", {"x": x_cm, "y": y_cm})}


def _connection(movement: Movement) -> dict[str, Any]:
    maneuver = (0x8000 >> _TURNS.index(movement.turn)).to_bytes(2), 12
    number = signal_group(movement)
    return {"connectingLane": {"lane": 0, "maneuver": maneuver}} | ({"signalGroup": number} if number else {})
