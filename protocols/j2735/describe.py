"""A datagram as JSON, for a person or another tool."""

from collections.abc import Callable
from typing import Any

from protocols.j2735.bsm import decode_bsm
from protocols.j2735.envelope import BSM, MAP, MESSAGE_NAMES, SPAT, Message, unwrap
from protocols.j2735.errors import MalformedError
from protocols.j2735.mapdata import MapLane, decode_map, intersections
from protocols.j2735.signals import TYPES, decode_message, read_spat_body


def unwrap_or_map(datagram: bytes) -> Message:
    """As `unwrap`, but what has no envelope is taken for MapData, which has no mark to know it by."""
    try:
        return unwrap(datagram)
    except MalformedError:
        return MAP, datagram, 0, len(datagram)


def describe(datagram: bytes, *, map_bodies: bool = False, every_kind: bool = False) -> dict[str, Any]:
    """`kind` is BSM, MAP, other or invalid; with `every_kind`, also SPaT, SRM or SSM."""
    answer = _describe(datagram, unwrap_or_map if map_bodies else unwrap, every_kind)
    if every_kind and answer["kind"] in ("MAP", "other", "invalid") and (message := read_spat_body(datagram)):
        return {"kind": "SPaT", "messageId": SPAT, "message": message}
    return answer


def _describe(datagram: bytes, find: Callable[[bytes], Message], every_kind: bool) -> dict[str, Any]:
    try:
        message_id, data, start, end = find(datagram)
        if message_id == BSM:
            return {"kind": "BSM", "messageId": BSM, "core": {"messageId": BSM} | decode_bsm(data[start:end])}
        if message_id == MAP:
            return _describe_map(decode_map(data[start:end]))
        if every_kind and message_id in TYPES:
            message = decode_message(message_id, data[start:end])
            return {"kind": MESSAGE_NAMES[message_id], "messageId": message_id, "message": message}
    except MalformedError as error:
        return {"kind": "invalid", "error": str(error)}
    return {
        "kind": "other",
        "messageId": message_id if message_id >= 0 else None,
        "name": MESSAGE_NAMES.get(message_id),
    }


def _describe_map(message: dict[str, Any]) -> dict[str, Any]:
    found = [
        {
            "id": each.id,
            "region": each.region,
            "revision": each.revision,
            "origin_deg": each.origin_deg,
            "lanes": [_describe_lane(lane) for lane in each.lanes],
        }
        for each in intersections(message)
    ]
    return {"kind": "MAP", "messageId": MAP, "intersections": found, "map": message}


def _describe_lane(lane: MapLane) -> dict[str, Any]:
    return {
        "id": lane.id,
        "kind": lane.kind,
        "ingress": lane.ingress,
        "egress": lane.egress,
        "turns": sorted(lane.turns),
        "signal_groups": sorted({each.signal_group for each in lane.connections if each.signal_group}),
        "nodes_m": [[round(x_m, 2), round(y_m, 2)] for x_m, y_m in lane.nodes_m],
    }
