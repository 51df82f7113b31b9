"""From a captured frame, through its link and IP layers, to the UDP payload or the WSMP message in it."""

import struct

MAX_OPEN_DATAGRAMS = 64  # whose fragments are being gathered
MAX_FRAGMENTS = 64  # of one datagram

# Link types, as tcpdump.org numbers them.
_ETHERNET, _WIFI, _RADIOTAP, _LINUX_COOKED, _LINUX_COOKED_2 = 1, 105, 127, 113, 276
_LOOPBACK, _RAW_IP = (0, 108), (12, 14, 101, 228, 229)

_IPV4, _IPV6, _WSMP = 0x0800, 0x86DD, 0x88DC
_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_SNAP = b"\xaa\xaa\x03"
_UDP, _FRAGMENT = 17, 44
_IPV6_OPTIONS = (0, 43, 60)  # hop by hop, routing, destination
_NOT_OURS = "neither UDP nor WSMP"
_CUT_SHORT = "cut short; capture whole packets, as with tcpdump -s 0"


class SkippedError(Exception):
    """Why a frame holds no datagram."""


def _word(data: bytes, at: int) -> int:
    return data[at] << 8 | data[at + 1]


def _wifi(frame: bytes) -> tuple[int, bytes]:
    """802.11 as DSRC radios use it: a data frame, with its EtherType bare or behind a SNAP header."""
    control, flags = frame[0], frame[1]
    if control & 0x4C != 0x08 or flags & 0x40:  # not data, or empty, or encrypted
        raise SkippedError(_NOT_OURS)
    at = 30 if flags & 3 == 3 else 24
    if control & 0x80:  # quality of service
        at += 6 if flags & 0x80 else 2
    at += 6 if frame.startswith(_SNAP, at) else 0
    return _word(frame, at), frame[at + 2 :]


def _link(link_type: int, frame: bytes) -> tuple[int, bytes]:
    """The EtherType, and what it describes."""
    if link_type in _LOOPBACK or link_type in _RAW_IP:
        packet = frame[4:] if link_type in _LOOPBACK else frame
        return {4: _IPV4, 6: _IPV6}.get(packet[0] >> 4, 0), packet
    if link_type in (_WIFI, _RADIOTAP):
        return _wifi(frame[frame[2] | frame[3] << 8 :] if link_type == _RADIOTAP else frame)
    places = {_ETHERNET: (12, 14), _LINUX_COOKED: (14, 16), _LINUX_COOKED_2: (0, 20)}.get(link_type)
    if places is None:
        raise SkippedError(f"of link type {link_type}, which tscs does not read")
    kind, at = _word(frame, places[0]), places[1]
    while kind in _VLAN_TAGS:
        kind, at = _word(frame, at + 2), at + 4
    if kind <= 1500 and frame.startswith(_SNAP, at):
        kind, at = _word(frame, at + 6), at + 8
    return kind, frame[at:]


class Layers:
    """With a port, only UDP to or from it passes. Checksums are not read, as a sender's own capture has none."""

    def __init__(self, port: int | None = None) -> None:
        self._port = port
        self._open: dict[
            bytes, dict[int, tuple[bytes, bool]]
        ] = {}  # by offset: a piece, and whether more follow
        self._given_up = 0

    @property
    def incomplete(self) -> int:
        """Datagrams of which a fragment is missing."""
        return self._given_up + len(self._open)

    def datagram(self, link_type: int, frame: bytes) -> bytes | None:
        """None for a fragment that does not complete its datagram. Raises SkippedError."""
        try:
            kind, packet = _link(link_type, frame)
            if kind == _WSMP and self._port is None:
                return packet
            if kind not in (_IPV4, _IPV6):
                raise SkippedError(_NOT_OURS if self._port is None else f"not of UDP port {self._port}")
            segment = self._ipv4(packet) if kind == _IPV4 else self._ipv6(packet)
            return None if segment is None else self._udp(segment)
        except (IndexError, struct.error):
            raise SkippedError(_CUT_SHORT) from None

    def _udp(self, segment: bytes) -> bytes:
        source, destination, size = struct.unpack_from(">HHH2x", segment)
        if self._port not in (None, source, destination):
            raise SkippedError(f"not of UDP port {self._port}")
        if size > len(segment):
            raise SkippedError(_CUT_SHORT)
        return segment[8:size]

    def _ipv4(self, packet: bytes) -> bytes | None:
        if packet[9] != _UDP:
            raise SkippedError(_NOT_OURS)
        # A sender whose network card divides its packets records their length as 0.
        piece, fragment = packet[(packet[0] & 15) * 4 : _word(packet, 2) or None], _word(packet, 6)
        if not fragment & 0x3FFF:
            return piece
        return self._gather(
            packet[4:6] + packet[12:20], (fragment & 0x1FFF) * 8, piece, bool(fragment & 0x2000)
        )

    def _ipv6(self, packet: bytes) -> bytes | None:
        following, at, end = packet[6], 40, 40 + _word(packet, 4)
        while following in _IPV6_OPTIONS:
            following, at = packet[at], at + 8 + 8 * packet[at + 1]
        if following == _FRAGMENT and packet[at] == _UDP:
            key, fragment = packet[at + 4 : at + 8] + packet[8:40], _word(packet, at + 2)
            return self._gather(key, fragment & 0xFFF8, packet[at + 8 : end], bool(fragment & 1))
        if following != _UDP:
            raise SkippedError(_NOT_OURS)
        return packet[at:end]

    def _gather(self, key: bytes, offset: int, piece: bytes, more: bool) -> bytes | None:
        """A signed MAP can be too large for one Ethernet frame."""
        pieces = self._open.setdefault(key, {})
        pieces[offset] = piece, more
        whole = b""
        for start, (each, unfinished) in sorted(pieces.items()):
            if start != len(whole):
                break
            whole += each
            if not unfinished:
                del self._open[key]
                return whole
        overfull = len(pieces) >= MAX_FRAGMENTS or sum(len(each) for each, _ in pieces.values()) > 65_535
        if overfull or len(self._open) > MAX_OPEN_DATAGRAMS:
            del self._open[key if overfull else next(iter(self._open))]
            self._given_up += 1
        return None
