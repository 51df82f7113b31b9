"""SAE J2735 messages (BSM, MAP, SPaT, SRM and SSM), in the envelopes that roadside units put round them."""

from protocols.j2735.bsm import decode_bsm, read_motion, write_bsm
from protocols.j2735.describe import describe
from protocols.j2735.envelope import BSM, MAP, SPAT, SRM, SSM, unwrap
from protocols.j2735.errors import MalformedError
from protocols.j2735.mapdata import Intersection, decode_map, intersections
from protocols.j2735.schema import warm_up
from protocols.j2735.signals import decode_message, encode_message

__all__ = [
    "BSM",
    "MAP",
    "SPAT",
    "SRM",
    "SSM",
    "Intersection",
    "MalformedError",
    "decode_bsm",
    "decode_map",
    "decode_message",
    "describe",
    "encode_message",
    "intersections",
    "read_motion",
    "unwrap",
    "warm_up",
    "write_bsm",
]
