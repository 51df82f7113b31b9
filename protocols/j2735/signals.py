"""The messages about a signal's timing: SPaT, and the request for priority (SRM) with its answer (SSM).

A message is a dictionary in the plain form, with the standard's field names and raw wire integers. Each schema is
compiled at its first use, so an edge that handles none of these pays nothing for them.
"""

from collections.abc import Mapping
from typing import Any

from protocols.j2735 import schema
from protocols.j2735.envelope import SPAT, SRM, SSM, frame_of
from protocols.j2735.plain import plain, unplain

TYPES: dict[int, tuple[schema.Module, str]] = {
    SPAT: ("spat", "Spat"),
    SRM: ("priority", "Srm"),
    SSM: ("priority", "Ssm"),
}


def decode_message(message_id: int, body: bytes) -> dict[str, Any]:
    """`messageId` and every field. A number beyond its range is given as it was sent. Raises MalformedError."""
    fields: dict[str, Any] = plain(schema.decode(*TYPES[message_id], body))
    return {"messageId": message_id} | fields


def encode_message(message: Mapping[str, Any]) -> bytes:
    """The frame of what `decode_message` gives. Raises ValueError."""
    fields = dict(message)
    message_id = fields.pop("messageId", None)
    if message_id not in TYPES:
        raise ValueError(f"messageId {message_id} is not that of a SPaT, an SRM or an SSM")
    body = schema.encode(*TYPES[message_id], unplain(fields))
    # asn1tools leaves out a field that it does not know, and a misspelt promise must not go unsaid.
    if decode_message(message_id, body) != message:
        raise ValueError("the message has a field that its schema lacks, or a value in the wrong form")
    return frame_of(message_id, body)


def read_spat_body(data: bytes) -> dict[str, Any] | None:
    """A SPaT with no frame has no mark. So bytes count as one only if what they decode to encodes back to them."""
    try:
        value = schema.decode(*TYPES[SPAT], data, check_ranges=True)
        fields: dict[str, Any] = plain(value)
        return fields if schema.encode(*TYPES[SPAT], unplain(fields)) == data else None
    except ValueError:
        return None
