"""The frames in a pcap or pcapng file, or the records in an on-board unit's log, one at a time."""

import struct
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from protocols.j2735 import MalformedError
from protocols.j2735.envelope import LOG_HEADER_BYTES, unwrap

MAX_FRAME_BYTES = 262_144  # libpcap's own limit
MAX_BLOCK_BYTES = 16 * 2**20  # Wireshark's
MAX_INTERFACES = 4096
MAX_LOG_PAYLOAD_BYTES = 2500  # Radio messages are smaller, and any two letters of text read as more.
LOG_RECORD = -1  # in place of a link type

# Each has its byte order, the length of a tick, and the size of a frame's header.
_PCAP_FORMS = {
    struct.pack(f"{order}I", magic): (order, tick_s, header_bytes)
    for order in "<>"
    for magic, tick_s, header_bytes in (
        (0xA1B2C3D4, 1e-6, 16),
        (0xA1B23C4D, 1e-9, 16),
        (0xA1B2CD34, 1e-6, 24),
    )
}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {struct.pack(f"{order}I", 0x1A2B3C4D): order for order in "<>"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_TICK_OPTION, _OFFSET_OPTION = 9, 14
_LOG_HEADER = struct.Struct("<17xIHxH")  # UTC seconds, milliseconds, the payload's length


class Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


class DamagedError(Exception):
    """What follows cannot be found."""


class CutShortError(Exception):
    """The file ends in the middle of a frame, as when the recorder was killed."""


class Frame(NamedTuple):
    time_s: float | None
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


def is_pcap(head: bytes) -> bool:
    # A section's first four bytes are also blank lines of text, so its mark of byte order counts too.
    return head[:4] in _PCAP_FORMS or (
        head[:4] == _SECTION and (len(head) == 4 or head[8:12] in _BYTE_ORDERS)
    )


def is_log(head: bytes) -> bool:
    """A log has no mark, so one of its first records must hold a message."""
    while len(head) > LOG_HEADER_BYTES:
        end = LOG_HEADER_BYTES + _LOG_HEADER.unpack_from(head)[2]
        if end > min(len(head), LOG_HEADER_BYTES + MAX_LOG_PAYLOAD_BYTES):
            break
        try:
            return bool(unwrap(head[LOG_HEADER_BYTES:end]))
        except MalformedError:
            head = head[end:]
    return False


class Container:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._read_bytes = 0
        self.place = 0  # the byte at which the present frame, block or record begins

    def _take(self, size: int) -> bytes:
        data = self._stream.read(size) if size else b""
        while len(data) < size and (more := self._stream.read(size - len(data))):
            data += more
        self._read_bytes += len(data)
        if len(data) < size:
            raise CutShortError
        return data

    def _begin(self, size: int) -> bytes:
        """The next header, or nothing at the end of the file."""
        self.place = self._read_bytes
        try:
            return self._take(size)
        except CutShortError:
            if self._read_bytes > self.place:
                raise
            return b""

    def frames(self) -> Iterator[Frame]:
        """Raises DamagedError or CutShortError."""
        magic = self._begin(4)
        if magic in _PCAP_FORMS:
            return self._pcap(*_PCAP_FORMS[magic])
        return self._pcapng() if magic == _SECTION else self._log(magic)

    def _pcap(self, order: str, tick_s: float, header_bytes: int) -> Iterator[Frame]:
        (link_type,) = struct.unpack(f"{order}16xI", self._take(20))
        while header := self._begin(header_bytes):
            seconds, ticks, size = struct.unpack_from(f"{order}III", header)
            if size > MAX_FRAME_BYTES:
                raise DamagedError(f"a packet of {size:,} bytes; the limit is {MAX_FRAME_BYTES:,}")
            yield Frame(seconds + ticks * tick_s, link_type & 0xFFFF, self._take(size))

    def _pcapng(self) -> Iterator[Frame]:
        kind, order = _SECTION, "<"
        interfaces: list[_Interface] = []
        while kind:
            head = self._take(8)  # the length, then the first word of the body or else the length again
            if kind == _SECTION:
                if head[4:] not in _BYTE_ORDERS:
                    raise DamagedError("a section with no mark of byte order")
                order, interfaces = _BYTE_ORDERS[head[4:]], []
            number, size = struct.unpack(f"{order}II", kind + head[:4])
            if not 12 <= size <= MAX_BLOCK_BYTES or size % 4:
                raise DamagedError(
                    f"a block of {size:,} bytes; it takes a multiple of 4 up to {MAX_BLOCK_BYTES:,}"
                )
            block = head[4:] + self._take(size - 12)
            if block[-4:] != head[:4]:
                raise DamagedError("a block whose two lengths differ")
            try:
                if number == _INTERFACE:
                    interfaces.append(_interface(block[:-4], order))
                elif number in (_OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET):
                    yield _packet(number, block[:-4], order, interfaces)
            except struct.error:
                raise DamagedError("a block too short for its kind") from None
            if len(interfaces) > MAX_INTERFACES:
                raise DamagedError(f"more than {MAX_INTERFACES:,} interfaces")
            kind = self._begin(4)

    def _log(self, start: bytes) -> Iterator[Frame]:
        header = start and start + self._take(LOG_HEADER_BYTES - len(start))
        while header:
            seconds, milliseconds, size = _LOG_HEADER.unpack(header)
            if size > MAX_LOG_PAYLOAD_BYTES:
                raise DamagedError(f"a log record of {size:,} bytes; the limit is {MAX_LOG_PAYLOAD_BYTES:,}")
            yield Frame(seconds + milliseconds / 1000, LOG_RECORD, self._take(size))
            header = self._begin(LOG_HEADER_BYTES)


def _interface(body: bytes, order: str) -> _Interface:
    (link_type,) = struct.unpack_from(f"{order}H6x", body)
    ticks_per_s, offset_s, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        if code == 0:
            break
        if code == _TICK_OPTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            ticks_per_s = 2 ** (power & 0x7F) if power & 0x80 else 10**power
        elif code == _OFFSET_OPTION:
            (offset_s,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(link_type, ticks_per_s, offset_s)


def _packet(number: int, body: bytes, order: str, interfaces: list[_Interface]) -> Frame:
    if number == _SIMPLE_PACKET:
        index, ticks, start = 0, None, 4
        size = min(struct.unpack_from(f"{order}I", body)[0], len(body) - start)
    else:
        layout = "IIII4x" if number == _ENHANCED_PACKET else "H2xIII4x"
        index, high, low, size = struct.unpack_from(order + layout, body)
        ticks, start = high << 32 | low, 20
    if index >= len(interfaces):
        raise DamagedError(f"a packet of interface {index}, which no block describes")
    if start + size > len(body):
        raise DamagedError("a packet longer than its block")
    link_type, ticks_per_s, offset_s = interfaces[index]
    time_s = None if ticks is None else ticks / ticks_per_s + offset_s
    return Frame(time_s, link_type, body[start : start + size])
