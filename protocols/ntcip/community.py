"""SNMPv1 and v2c requests and their answers, as bytes.

pysnmp encodes every request and is the reference decoder. It takes milliseconds for a message, though, and a
poller sends the same few for ever. So each request is encoded once and only its id is changed, and the usual
answer, whole numbers with no error, is read directly. A property test holds the two readers equal.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from pyasn1.codec.ber import decoder, encoder
from pyasn1.type import univ
from pysnmp.proto import api

from protocols.transport import LinkError, Oid, RefusedError, Value

# Every id in this range takes four bytes, so one can replace another in an encoded message.
REQUEST_IDS = range(0x0100_0000, 0x8000_0000)

_RESPONSE_TAG = 0xA2
_INTEGER_TAG = 0x02
_UNSIGNED_TAGS = (0x41, 0x42, 0x43)  # Counter, Gauge, TimeTicks
_NO_ERROR = bytes.fromhex("020100020100")
_V1_STATUS = {1: "tooBig", 2: "noSuchName", 3: "badValue", 4: "readOnly"}
# RFC 3584 section 4.4. Any status that is in neither table is genErr.
_V2_STATUS = dict.fromkeys((7, 8, 9, 10, 12), "badValue") | dict.fromkeys((6, 11, 16, 17, 18), "noSuchName")


def to_asn1(value: Value | None) -> Any:
    if value is None:
        return univ.Null("")
    if isinstance(value, int):
        return api.v2c.Integer(value)
    return api.v2c.OctetString(value) if isinstance(value, bytes) else univ.ObjectIdentifier(value)


def answer_values(oids: Sequence[Oid], status: int, index: int, bindings: Iterable[Any]) -> list[Value]:
    """The values in an answer that pysnmp decoded. Errors get their SNMPv1 names, whatever the version."""
    if status:
        raise RefusedError(_V1_STATUS.get(status) or _V2_STATUS.get(status, "genErr"), index)
    pairs = [(tuple(oid), value) for oid, value in bindings]
    if [oid for oid, _ in pairs] != list(oids):
        raise LinkError("the answer names other objects than the request")
    values: list[Value] = []
    for place, (_, value) in enumerate(pairs, start=1):
        if isinstance(value, univ.Null):  # which includes noSuchObject and noSuchInstance
            raise RefusedError("noSuchName", place)
        if isinstance(value, univ.Integer):
            values.append(int(value))
        else:
            values.append(tuple(value) if isinstance(value, univ.ObjectIdentifier) else value.asOctets())
    return values


def _content(data: bytes, at: int) -> tuple[int, int]:
    """Where the content of the BER element at `at` starts and ends."""
    length = data[at + 1]
    if length < 0x80:
        return at + 2, at + 2 + length
    start = at + 2 + (length & 0x7F)
    return start, start + int.from_bytes(data[at + 2 : start])


class Request:
    """One GET or SET, ready to be sent any number of times."""

    def __init__(
        self, version: str, community: bytes, oids: Sequence[Oid], values: Sequence[Value] | None = None
    ) -> None:
        self._oids = oids
        self._api = module = api.v1 if version == "1" else api.v2c
        pdu = module.GetRequestPDU() if values is None else module.SetRequestPDU()
        module.apiPDU.set_defaults(pdu)
        module.apiPDU.set_request_id(pdu, REQUEST_IDS.start)
        given: Sequence[Value | None] = [None] * len(oids) if values is None else values
        module.apiPDU.set_varbinds(pdu, list(zip(oids, map(to_asn1, given), strict=True)))
        message = module.Message()
        module.apiMessage.set_defaults(message)
        module.apiMessage.set_community(message, community)
        module.apiMessage.set_pdu(message, pdu)
        data: bytes = encoder.encode(message)

        version_at = _content(data, 0)[0]
        pdu_at = _content(data, _content(data, version_at)[1])[1]
        id_at, id_end = _content(data, _content(data, pdu_at)[0])
        self._before_id, self._after_id = data[:id_at], data[id_end:]
        self._answer_head = data[version_at:pdu_at] + bytes([_RESPONSE_TAG])
        self._names = []
        at = _content(data, id_end + len(_NO_ERROR))[0]
        while at < len(data):
            name_at, at = _content(data, at)
            self._names.append(data[name_at : _content(data, name_at)[1]])

    def encoded(self, request_id: int) -> bytes:
        return self._before_id + request_id.to_bytes(4) + self._after_id

    def read_answer(self, data: bytes, request_id: int) -> list[Value] | None:
        """The values in a datagram; None if it does not answer this request, as a late reply does not."""
        values = self.read_plain(data, request_id)
        return self.read_any(data, request_id) if values is None else values

    def read_plain(self, data: bytes, request_id: int) -> list[Value] | None:
        """Read an answer that has no error and only whole numbers; None for anything else."""
        try:
            at, end = _content(data, 0)
            if data[0] != 0x30 or end != len(data) or not data.startswith(self._answer_head, at):
                return None
            at, end = _content(data, at + len(self._answer_head) - 1)
            fields = b"\x02\x04" + request_id.to_bytes(4) + _NO_ERROR + b"\x30"
            if end != len(data) or not data.startswith(fields, at):
                return None
            at, end = _content(data, at + len(fields) - 1)
            values: list[Value] = []
            for name in self._names:
                tag_at = at + 2 + len(name)
                tag, size = data[tag_at], data[tag_at + 1]
                if (
                    data[at] != 0x30
                    or data[at + 1] != len(name) + 2 + size
                    or not data.startswith(name, at + 2)
                ):
                    return None
                at = tag_at + 2 + size
                value = int.from_bytes(data[tag_at + 2 : at], signed=True)
                if not (0 < size <= 4 and (tag == _INTEGER_TAG or (tag in _UNSIGNED_TAGS and value >= 0))):
                    return None
                values.append(value)
        except IndexError:
            return None
        return values if at == end == len(data) else None

    def read_any(self, data: bytes, request_id: int) -> list[Value] | None:
        """Read an answer with pysnmp."""
        pdus = self._api.apiPDU
        try:
            message, _ = decoder.decode(data, asn1Spec=self._api.Message())
            pdu = self._api.apiMessage.get_pdu(message)
            if not isinstance(pdu, self._api.GetResponsePDU) or pdus.get_request_id(pdu) != request_id:
                return None
            status, index = int(pdus.get_error_status(pdu)), int(pdus.get_error_index(pdu, muteErrors=True))
            bindings = pdus.get_varbinds(pdu)
        except Exception:  # On damaged bytes pyasn1 raises TypeError and others, besides its own error.
            return None
        return answer_values(self._oids, status, index, bindings)
