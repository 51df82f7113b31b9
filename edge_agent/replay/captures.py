"""What a radio heard, from packet captures and on-board units' logs."""

import gzip
import heapq
import io
import re
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from corridor.errors import InputError
from edge_agent.radio import Tracker
from protocols import j2735
from protocols.capture import HEAD_BYTES, CaptureReader, Packet, is_capture
from protocols.j2735 import bsm

MAX_CAPTURES = 200  # They are open together, to be merged by time.
_HEX_LINE = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:[0-9a-fA-F]{2} ?){16}")
_MAX_LINE_BYTES = 3 * 65_536
_LOG_HEADER = struct.Struct("<17xIHxH")  # of an on-board unit's record: UTC seconds, milliseconds, length
_LAST_S = 2**33


class Sighting(NamedTuple):
    """One BSM. What it does not say is None."""

    time: str | None  # of receipt, in UTC
    vehicle: str
    sec_mark: int
    latitude_deg: float | None
    longitude_deg: float | None
    speed_mps: float | None
    heading_deg: float | None
    approach: str | None  # where the edge would place the vehicle; it does so about twice a second
    distance_m: float | None  # to the stop line


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader]:
    with path.open("rb") as file:
        try:
            yield (
                io.BufferedReader(gzip.GzipFile(fileobj=file))
                if file.peek(2).startswith(b"\x1f\x8b")
                else file
            )
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path}: damaged or cut short: {error}") from error


def holds_datagrams(path: Path) -> bool:
    if not path.is_file():
        return False
    with _opened(path) as stream:
        head = stream.peek(HEAD_BYTES)
    return is_capture(head) or bool(_HEX_LINE.match(head))


def _hex_packets(path: Path, stream: io.BufferedReader) -> Iterator[Packet]:
    """One datagram a line. Only a log record says when it was received."""
    for number, line in enumerate(iter(lambda: stream.readline(_MAX_LINE_BYTES), b""), 1):
        try:
            data = bytes.fromhex(line.decode("utf-8-sig"))
        except ValueError:
            raise InputError(f"{path}: line {number} is not pairs of hex digits") from None
        seconds, milliseconds, length = _LOG_HEADER.unpack_from(data.ljust(_LOG_HEADER.size))
        if length == len(data) - _LOG_HEADER.size:
            yield Packet(seconds + milliseconds / 1000, data)
        elif data:
            yield Packet(None, data)


def _file_packets(path: Path, warn: Callable[[str], None]) -> Iterator[Packet]:
    with _opened(path) as stream:
        if not is_capture(stream.peek(HEAD_BYTES)):
            yield from _hex_packets(path, stream)
            return
        capture = CaptureReader(stream, str(path))
        for packet in capture:
            yield packet if 0 <= (packet.received_s or 0) < _LAST_S else Packet(None, packet.data)
        for remark in capture.remarks():
            warn(remark)


def packets(paths: Sequence[Path], warn: Callable[[str], None]) -> Iterator[Packet]:
    """Those of all the files, merged by time."""
    if len(paths) > MAX_CAPTURES:
        raise InputError(f"{paths[0]}: more than the limit of {MAX_CAPTURES} captures at once")
    streams = (_file_packets(path, warn) for path in paths)
    return iter(heapq.merge(*streams, key=lambda packet: packet.received_s or 0.0))


def sightings(name: str, heard: Iterable[Packet], tracker: Tracker | None) -> Iterator[Sighting]:
    """Raises InputError, with the cause, if there is no BSM."""
    others: Counter[str] = Counter()
    seen = False
    for received_s, data in heard:
        fixes = []
        if tracker and received_s is not None:
            tracker.advance(received_s)
            tracker.on_datagram(data, received_s)
            fixes = tracker.drain()
        try:
            kind, body, start, end = j2735.unwrap(data)
            if kind != j2735.BSM:
                others["another kind of message"] += 1
                continue
            _, sender, sec_mark, latitude, longitude, speed, heading, _ = j2735.read_motion(body, start, end)
        except j2735.MalformedError as error:
            others[str(error) if len(others) < 100 else "malformed"] += 1
            continue
        seen = True
        yield Sighting(
            None
            if received_s is None
            else datetime.fromtimestamp(received_s, UTC).isoformat(" ", "milliseconds"),
            f"{sender:08x}",
            sec_mark,
            None if latitude == bsm.NO_LATITUDE else latitude / bsm.UNITS_PER_DEGREE,
            None if longitude == bsm.NO_LONGITUDE else longitude / bsm.UNITS_PER_DEGREE,
            None if speed == bsm.NO_SPEED else round(speed * bsm.SPEED_UNIT_MPS, 2),
            None if heading == bsm.NO_HEADING else round(heading * bsm.HEADING_UNIT_DEG, 2),
            fixes[0].approach if fixes else None,
            round(fixes[0].distance_m, 1) if fixes else None,
        )
    if not seen:
        why = "; ".join(f"{cause} ({count:,})" for cause, count in others.most_common(3))
        raise InputError(f"{name}: no BSM decodes: {why or 'it holds no datagram'}")
