"""SAE J2735 basic safety messages and MAPs, in the envelopes that roadside units put round them."""

from protocols.j2735.bsm import decode_bsm, read_motion, write_bsm
from protocols.j2735.describe import describe
from protocols.j2735.envelope import BSM, MAP, unwrap
from protocols.j2735.errors import MalformedError
from protocols.j2735.mapdata import Intersection, decode_map, intersections
from protocols.j2735.schema import warm_up

__all__ = [
    "BSM",
    "MAP",
    "Intersection",
    "MalformedError",
    "decode_bsm",
    "decode_map",
    "describe",
    "intersections",
    "read_motion",
    "unwrap",
    "warm_up",
    "write_bsm",
]
