"""Writes the SPaT that an edge sends, ten times a second. A test holds it to the schema, which is far slower."""

import functools
import time
from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import NamedTuple

from protocols.j2735.envelope import SPAT, frame_of

UNKNOWN_MARKS = {2016: 36_001, 2020: 36_111, 2024: 36_111}  # by edition
TENTHS_PER_HOUR = 36_000
CONFIDENCE_PCT = (21, 36, 47, 56, 62, 68, 73, 77, 81, 85, 88, 91, 94, 96, 98, 100)  # of each code


class State(IntEnum):
    UNAVAILABLE = 0
    RED = 3
    PERMISSIVE_GREEN = 5
    PROTECTED_GREEN = 6
    PERMISSIVE_YELLOW = 7
    PROTECTED_YELLOW = 8


class Flag(IntFlag):
    """Of an intersection's status. Flag 0 is the highest bit."""

    MANUAL = 1 << 15
    FLASH = 1 << 13
    PREEMPT = 1 << 12
    PRIORITY = 1 << 11
    TRAFFIC_DEPENDENT = 1 << 9


class Event(NamedTuple):
    """Times are tenths of a second since 1970, and None is unknown."""

    state: State
    start: int | None = None
    min_end: int | None = None
    max_end: int | None = None
    likely: int | None = None
    confidence: int | None = None


Groups = Sequence[tuple[int, Sequence[Event]]]  # each signal group, with its present event first


@functools.lru_cache(2)
def _minute_of_year(minute: int) -> int:
    utc = time.gmtime(60 * minute)
    return ((utc.tm_yday - 1) * 24 + utc.tm_hour) * 60 + utc.tm_min


def time_stamp(time_s: float) -> tuple[int, int]:
    """The minute of the UTC year, and the millisecond in it."""
    minute, millisecond = divmod(round(time_s * 1000), 60_000)
    return _minute_of_year(minute), millisecond


def write_spat(
    region: int | None,
    intersection: int,
    revision: int,
    flags: int,
    time_s: float,
    groups: Groups,
    unknown: int,
) -> bytes:
    """A bare frame. Every mark that CTI 4501 asks for is there, as `unknown` if need be."""
    minute, millisecond = time_stamp(time_s)
    # Each pair is a value and its width in bits. A record begins with its extension bit, and a bit for each option.
    fields = [(0b0100, 4), (minute, 20), (0, 5), (0b0011000, 7)]
    fields += [(0, 1)] if region is None else [(1, 1), (region, 16)]
    fields += [(intersection, 16), (revision, 7), (flags, 16), (minute, 20), (millisecond, 16)]
    fields.append((len(groups) - 1, 8))
    for number, events in groups:
        fields += [(number, 4 + 8), (len(events) - 1, 4)]
        for state, *times, confidence in events:
            start, least, most, likely = (unknown if t is None else t % TENTHS_PER_HOUR for t in times)
            options = 0b11001 | (likely != unknown) << 2 | (confidence is not None) << 1
            fields += [(0b0100, 4), (state or 0, 4), (options, 5), (start, 16), (least, 16), (most, 16)]
            fields += [(likely, 16)] * (likely != unknown)
            fields += [(unknown, 16)] if confidence is None else [(confidence, 4), (unknown, 16)]
    bits = size = 0
    for value, width in fields:
        bits, size = bits << width | value, size + width
    return frame_of(SPAT, (bits << -size % 8).to_bytes((size + 7) // 8))
