"""The agent's side of SNMPv1 and v2c, from a request's bytes to its answer's.

The bench polls every controller each simulated second, and pysnmp would take milliseconds for each. The few
BER forms that SNMP uses are read and written here instead, and the tests hold them against net-snmp and pysnmp.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from protocols.transport import Oid, RefusedError, Value
from sim.emulator.controller import Controller
from sim.emulator.database import SetError
from sim.emulator.status import COUNTERS

_INTEGER, _OCTETS, _OID, _SEQUENCE, _COUNTER, _GAUGE = 0x02, 0x04, 0x06, 0x30, 0x41, 0x42
_GET, _GET_NEXT, _RESPONSE, _SET, _GET_BULK = 0xA0, 0xA1, 0xA2, 0xA3, 0xA5
_NO_SUCH_OBJECT, _END_OF_MIB = b"\x80\x00", b"\x82\x00"
_V1_CODES = {"tooBig": 1, "noSuchName": 2, "badValue": 3, "genErr": 5}
_V1, _V2C, V3 = 0, 1, 3


class _Request(NamedTuple):
    version: int
    community: bytes
    kind: int
    request_id: bytes
    non_repeaters: int
    repetitions: int
    bindings: bytes


def _element(data: bytes, at: int) -> tuple[int, bytes, int]:
    """The tag and content of the element at `at`, and where the next begins."""
    length, start = data[at + 1], at + 2
    if length >= 0x80:
        start += length & 0x7F
        length = int.from_bytes(data[at + 2 : start])
    if start + length > len(data):
        raise IndexError
    return data[at], data[start : start + length], start + length


def _elements(data: bytes) -> list[tuple[int, bytes]]:
    found, at = [], 0
    while at < len(data):
        tag, content, at = _element(data, at)
        found.append((tag, content))
    return found


def _encoded(tag: int, content: bytes) -> bytes:
    size = len(content)
    return (bytes((tag, size)) if size < 0x80 else bytes((tag, 0x82)) + size.to_bytes(2)) + content


def _integer(value: int, tag: int = _INTEGER) -> bytes:
    return _encoded(tag, value.to_bytes((value + (value < 0)).bit_length() // 8 + 1, signed=True))


def _read_oid(content: bytes) -> Oid:
    arcs, arc = [], 0
    for byte in content[:256]:
        arc = arc << 7 | byte & 0x7F
        if byte < 0x80:
            arcs.append(arc)
            arc = 0
    root = min(arcs[0] // 40, 2)
    return (root, arcs[0] - 40 * root, *arcs[1:])


@lru_cache(8192)
def _oid(oid: Oid) -> bytes:
    content = bytearray()
    for arc in (40 * oid[0] + oid[1], *oid[2:]):
        content += bytes(
            arc >> shift & 0x7F | 0x80 for shift in range((arc.bit_length() - 1) // 7 * 7, 0, -7)
        )
        content.append(arc & 0x7F)
    return _encoded(_OID, bytes(content))


@lru_cache(8192)
def _binding(oid: Oid, value: Value) -> bytes:
    if isinstance(value, int):
        data = _integer(value, _COUNTER if oid in COUNTERS else _INTEGER)
    else:
        data = _encoded(_OCTETS, value) if isinstance(value, bytes) else _oid(value)
    return _encoded(_SEQUENCE, _oid(oid) + data)


@lru_cache(1024)
def _read_bindings(data: bytes) -> tuple[tuple[Oid, ...], tuple[Value, ...]]:
    """A value of a type that no object here takes is given as an empty identifier, which each refuses."""
    oids: list[Oid] = []
    values: list[Value] = []
    for _, binding in _elements(data):
        (_, name), (tag, content) = _elements(binding)
        oids.append(_read_oid(name))
        whole = tag == _INTEGER or (tag in (_COUNTER, _GAUGE) and oids[-1] in COUNTERS)
        values.append(
            int.from_bytes(content, signed=tag == _INTEGER) if whole else content if tag == _OCTETS else ()
        )
    return tuple(oids), tuple(values)


def version_of(data: bytes) -> int | None:
    try:
        return int.from_bytes(_element(_element(data, 0)[1], 0)[1])
    except IndexError:
        return None


def answer(controller: Controller, data: bytes, communities: Collection[bytes]) -> bytes | None:
    """None for what an agent ignores: a damaged message, or an unknown community."""
    limit = controller.options.max_packet_bytes
    try:
        (_, version), (_, community), (kind, pdu) = _elements(_element(data, 0)[1])
        (_, request_id), (_, first), (_, second), (_, bindings) = _elements(pdu)
        singles, repeats = (max(int.from_bytes(each, signed=True), 0) for each in (first, second))
        request = _Request(int.from_bytes(version), community, kind, request_id, singles, repeats, bindings)
        kinds = {_V1: (_GET, _GET_NEXT, _SET), _V2C: (_GET, _GET_NEXT, _SET, _GET_BULK)}.get(
            request.version, ()
        )
        if community not in communities or kind not in kinds or len(request_id) > 5:
            return None
        if len(data) > limit:
            return _response(request, _V1_CODES["tooBig"], 0, b"")
        oids, values = _read_bindings(bindings)
    except (IndexError, ValueError):
        return None
    try:
        reply = _response(request, 0, 0, _carry_out(controller, request, oids, values))
    except RefusedError as error:
        code = (
            error.code if isinstance(error, SetError) and request.version != _V1 else _V1_CODES[error.status]
        )
        return _response(request, code, error.index, bindings)
    if len(reply) > limit:
        return _response(request, _V1_CODES["tooBig"], 0, bindings if request.version == _V1 else b"")
    return reply


def _response(request: _Request, status: int, index: int, bindings: bytes) -> bytes:
    pdu = (
        _encoded(_INTEGER, request.request_id)
        + _integer(status)
        + _integer(index)
        + _encoded(_SEQUENCE, bindings)
    )
    return _encoded(
        _SEQUENCE, _integer(request.version) + _encoded(_OCTETS, request.community) + _encoded(_RESPONSE, pdu)
    )


def _carry_out(
    controller: Controller, request: _Request, oids: tuple[Oid, ...], values: tuple[Value, ...]
) -> bytes:
    if request.kind == _SET:
        controller.set(list(zip(oids, values, strict=True)), request.community)
        return request.bindings
    if request.kind == _GET:
        if request.version == _V1:
            return b"".join(map(_binding, oids, controller.get(oids)))
        controller.check_size(len(oids))
        return b"".join(
            _read(controller, oid) if controller.has(oid) else _absent(oid, _NO_SUCH_OBJECT) for oid in oids
        )
    if request.version == _V1:
        for index, oid in enumerate(oids, start=1):
            if controller.following(oid) is None:
                raise RefusedError("noSuchName", index)
    bulk = request.kind == _GET_BULK
    once = request.non_repeaters if bulk else len(oids)
    bindings = [_next(controller, oid)[1] for oid in oids[:once]]
    # A bulk answer is cut to fit, and is never too big.
    room = controller.options.max_packet_bytes - len(_response(request, 0, 0, b"".join(bindings))) - 8
    repeating = list(oids[once:])
    for _ in range(request.repetitions if repeating else 0):
        for place, oid in enumerate(repeating):
            repeating[place], binding = _next(controller, oid)
            if (room := room - len(binding)) < 0:
                return b"".join(bindings)
            bindings.append(binding)
    return b"".join(bindings)


def _read(controller: Controller, oid: Oid) -> bytes:
    return _binding(oid, controller.get([oid])[0])


def _absent(oid: Oid, exception: bytes) -> bytes:
    return _encoded(_SEQUENCE, _oid(oid) + exception)


def _next(controller: Controller, oid: Oid) -> tuple[Oid, bytes]:
    following = controller.following(oid)
    return (
        (oid, _absent(oid, _END_OF_MIB)) if following is None else (following, _read(controller, following))
    )
