"""The basic safety message.

`decode_bsm` is the reference, by asn1tools. `read_motion` and `write_bsm` use the fact that every field of
the core lies at a fixed bit offset. Property tests hold them equal to the reference.
"""

from typing import Any

from protocols.j2735 import schema
from protocols.j2735.errors import MalformedError

UNITS_PER_DEGREE = 10_000_000
SPEED_UNIT_MPS = 0.02
HEADING_UNIT_DEG = 0.0125
NO_LATITUDE = 900_000_001
NO_LONGITUDE = 1_800_000_001
NO_SPEED = 8191
NO_HEADING = 28_800
FIRST_RESERVED_SEC_MARK = 61_000  # up to here, 60,000 and more are a leap second

# msgCnt, id, secMark, lat, long, speed, heading and length, in wire units
Motion = tuple[int, int, int, int, int, int, int, int]

_CORE_BITS = 293  # with the three flags in front of it
_CORE_BYTES = 37
_LOWEST_LATITUDE = -900_000_000
_LOWEST_LONGITUDE = -1_799_999_999
_OUT_OF_RANGE = "BSM position or heading out of range"


def decode_bsm(body: bytes) -> dict[str, Any]:
    """The core's raw integers, with the id in hex, and the ids of the parts that follow it.

    Fields that nothing here uses are not checked against their ranges: one vendor's odd brake status is no
    reason to lose its vehicles.
    """
    message = schema.decode("bsm", "BasicSafetyMessage", body)
    core = message["core"]
    if core["lat"] > NO_LATITUDE or core["long"] > NO_LONGITUDE or core["heading"] > NO_HEADING:
        raise MalformedError(_OUT_OF_RANGE)
    return {
        **core,
        "id": core["id"].hex(),
        "partII_ids": [part["id"] for part in message.get("partII", ())],
        "regional_ids": [part["id"] for part in message.get("regional", ())],
    }


def reference_motion(data: bytes, start: int, end: int) -> Motion:
    """`read_motion`, by asn1tools."""
    core = decode_bsm(data[start:end])
    return (
        core["msgCnt"],
        int(core["id"], 16),
        core["secMark"],
        core["lat"],
        core["long"],
        core["speed"],
        core["heading"],
        core["length"],
    )


def read_motion(data: bytes, start: int, end: int) -> Motion:
    """What a tracker needs of the BSM body at `data[start:end]`. Raises MalformedError."""
    if end - start < _CORE_BYTES:
        raise MalformedError("BSM cut short")
    if data[start] > 0x1F:
        _check_tail(data[start:end])
    bits = int.from_bytes(data[start : start + 25])  # as far as the heading
    latitude = (bits >> 111 & 0x7FFF_FFFF) + _LOWEST_LATITUDE
    longitude = (bits >> 79 & 0xFFFF_FFFF) + _LOWEST_LONGITUDE
    travel = bits & 0xFFF_FFFF
    heading = travel & 0x7FFF
    if latitude > NO_LATITUDE or longitude > NO_LONGITUDE or heading > NO_HEADING:
        raise MalformedError(_OUT_OF_RANGE)
    return (
        bits >> 190 & 0x7F,
        bits >> 158 & 0xFFFF_FFFF,
        bits >> 142 & 0xFFFF,
        latitude,
        longitude,
        travel >> 15,
        heading,
        (data[start + 35] & 0x7F) << 5 | data[start + 36] >> 3,
    )


def _check_tail(body: bytes) -> None:
    """Part II and the regional parts must fit in the body. Their contents are not read."""
    flags = body[0]
    if flags & 0x80:  # No edition has additions, so this need not be quick.
        decode_bsm(body)
        return
    bits = int.from_bytes(body)
    left = 8 * len(body) - _CORE_BITS
    try:
        for present, count_bits, id_bits in ((flags & 0x40, 3, 6), (flags & 0x20, 2, 8)):
            if present:
                left -= count_bits
                for _ in range((bits >> left & (1 << count_bits) - 1) + 1):
                    left -= id_bits + 8
                    length = bits >> left & 0xFF
                    if length >= 0x80:
                        left -= 8
                        length = bits >> left & 0x7FFF
                    left -= 8 * length
    except ValueError:  # a shift by a negative count: the bits ran out
        left = -1
    if left < 0:
        raise MalformedError("BSM cut short after its core")


def _field(value: int, offset: int, width: int) -> int:
    return value << (8 * _CORE_BYTES - offset - width)


_BLANK_FRAME = (
    (0x0014 << 8 | _CORE_BYTES) << 8 * _CORE_BYTES
    | _field(0xFFFF_FFFF, 137, 32)  # accuracy unavailable
    | _field(2, 169, 3)  # in a forward gear
    | _field(253, 200, 8)  # steering angle unavailable
    | _field(4001 << 12 | 4001, 208, 24)  # accelerations unavailable
    | _field(32_767, 240, 16)  # no yaw
    | _field(16, 256, 5)  # brakes unavailable
    | _field(180, 271, 10)  # a car's width in cm
)


def write_bsm(
    count: int,
    temporary_id: int,
    sec_mark: int,
    latitude: int,
    longitude: int,
    speed: int,
    heading: int,
    length: int,
) -> bytes:
    """A whole frame, without Part II. The arguments are those of `Motion`, and must be in range."""
    front = ((count << 16 + 32 | sec_mark | temporary_id << 16) << 31 | latitude - _LOWEST_LATITUDE) << 32
    back = (speed << 15 | heading) << 96 | length << 3
    return ((front | longitude - _LOWEST_LONGITUDE) << 175 | back | _BLANK_FRAME).to_bytes(_CORE_BYTES + 3)
