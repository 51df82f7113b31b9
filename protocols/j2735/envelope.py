"""From a datagram to the J2735 message inside it.

The layers, outermost first, are a log record's header or a length, text, a vendor's prefix, WSMP (IEEE 1609.3),
IEEE 1609.2 and the message frame. Any but the last may be absent. Each is walked by its lengths: the bytes that
begin a frame also occur inside other messages, so searching for them finds the wrong ones. Signatures are passed
over, not verified.
"""

import re
from contextlib import suppress

from protocols.j2735.errors import MalformedError

MAP, SPAT, BSM, SRM, SSM = 18, 19, 20, 29, 30
# Well-formed traffic that holds no readable frame has an id that no frame can have.
ENCRYPTED, SERVICE_ADVERTISEMENT = -1, -2
MESSAGE_NAMES = {
    ENCRYPTED: "encrypted",
    SERVICE_ADVERTISEMENT: "WSA",
    MAP: "MAP",
    SPAT: "SPaT",
    BSM: "BSM",
    28: "RTCM",
    SRM: "SRM",
    SSM: "SSM",
    31: "TIM",
    32: "PSM",
    33: "RSM",
    41: "SDSM",
    43: "RGA",
}

# The message id, then a buffer and the start and end of the body in it. A plain tuple: there is one for every
# datagram, and a named one would take longer to build than a bare frame takes to read.
Message = tuple[int, bytes, int, int]

LOG_HEADER_BYTES = 26  # of the Wyoming pilot's log record; its last two give the length of the rest
_LENGTH_PLACES = ((1, 3), (0, 2), (0, 4))  # of a length prefix, which may follow a byte of its own
_FIRST_UPER_ID = 18  # lower ids belong to the DER editions
_MAX_SIGNED_LAYERS = 3
_WSA_PSID = b"\x80\x07"
_CAPTURE_HEADER_BYTES = 62  # of Commsignia's capture stream; its last two are WSMP's EtherType
_DOT2_STARTS = (b"\x03\x80", b"\x03\x81")
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?([\t\n\r -~]+)\x00*")
_PAYLOAD_LINE = re.compile(rb"(?:\A|[\r\n])[ \t]*payload[ \t]*=([^\r\n]*)", re.IGNORECASE)


def unwrap(datagram: bytes) -> Message:
    """Find the message in any known envelope. Raises MalformedError."""
    size = len(datagram)
    if (
        size > LOG_HEADER_BYTES
        and datagram[24] | datagram[25] << 8 == size - LOG_HEADER_BYTES
        and (logged := _logged(datagram))
    ):
        return logged
    if size > 3 and not datagram[0] and datagram[1] >= _FIRST_UPER_ID:
        if 3 < datagram[2] + 3 == size < 131:
            return datagram[1], datagram, 3, size  # a short bare frame, the commonest case by far
        # A length of two bytes looks like a message id.
        if datagram[1] == size - 2 and (counted := _counted(datagram)):
            return counted
    try:
        return _unprefixed(datagram)
    except MalformedError:
        if counted := _counted(datagram):
            return counted
        raise


def envelope_name(datagram: bytes) -> str:
    """The outermost layer, for a person. Raises MalformedError."""
    message = unwrap(datagram)
    if message != _attempt(datagram):
        return "a length prefix" if message == _counted(datagram) else "a log record"
    if _TEXT.fullmatch(datagram):
        return "RSU 4.1 text" if b"=" in datagram else "hex text"
    if datagram.startswith(_DOT2_STARTS):
        return "IEEE 1609.2 signed" if datagram[1] == 0x81 else "IEEE 1609.2 unsecured"
    if datagram[0] in (0, 0x80) and datagram[1] >= _FIRST_UPER_ID:
        return "bare frame"
    return "WSMP" if datagram[0] in (3, 0x0B) else "a vendor's header"


def frame_of(message_id: int, body: bytes) -> bytes:
    """A bare message frame."""
    if not 0 < len(body) < 0x4000:
        raise ValueError(f"a message of {len(body)} bytes does not fit a frame")
    length = bytes([len(body)]) if len(body) < 0x80 else (0x8000 | len(body)).to_bytes(2)
    return message_id.to_bytes(2) + length + body


def _unprefixed(datagram: bytes) -> Message:
    if datagram and datagram[0] > 3 and (text := _TEXT.fullmatch(datagram)):
        return _binary(from_text(text[1]))
    return _binary(datagram)


def _attempt(datagram: bytes) -> Message | None:
    with suppress(MalformedError):
        return _unprefixed(datagram)
    return None


def _evidence(message: Message | None) -> int:
    """How unlikely other bytes are to read so. A bare frame with bytes after it has shown the least."""
    if message is None:
        return 0
    message_id, data, start, end = message
    return 1 + 2 * (message_id in MESSAGE_NAMES) + (start > 4 or end == len(data))


def _logged(datagram: bytes) -> Message | None:
    """The message in what has the length of a log record, unless it reads as well without that header.

    The header has no mark. Its first bytes can look like a frame, and a standing vehicle's speed like its length.
    """
    rest = datagram[LOG_HEADER_BYTES:]
    inner = max(_attempt(rest), _counted(rest), key=_evidence)
    return (
        inner if rest.startswith(_DOT2_STARTS) or _evidence(inner) > _evidence(_attempt(datagram)) else None
    )


def _counted(datagram: bytes) -> Message | None:
    """The message behind a prefix that gives the exact length of the rest, in either byte order."""
    for start, end in _LENGTH_PLACES:
        field, size = datagram[start:end], len(datagram) - end
        if size in (int.from_bytes(field, "little"), int.from_bytes(field, "big")):
            message = _attempt(datagram[end:])
            if message and message[0] in MESSAGE_NAMES:
                return message
    return None


def from_text(text: bytes) -> bytes:
    """The bytes that hex digits, or the Payload line of an RSU 4.1 message, stand for."""
    if b"=" in text:
        line = _PAYLOAD_LINE.search(text)
        if line is None:
            raise MalformedError("text with no Payload line")
        text = line[1]
    try:
        return bytes.fromhex(text.decode("ascii").strip().lower().removeprefix("0x"))
    except ValueError:
        raise MalformedError("text that is not pairs of hex digits") from None


def _binary(data: bytes) -> Message:
    size = len(data)
    try:
        first, second = data[0], data[1]
        if first == 3 and second >= 0x80:
            return _payload(data, 0, size)
        if first in (0, 0x80) and second >= _FIRST_UPER_ID:
            return _frame(data, 0, size)
        if first == 0x0B or (first == 3 and second < 3):
            return _wsmp(data, 0)
        if data.startswith(b"\x88\xdc", _CAPTURE_HEADER_BYTES - 2):
            return _wsmp(data, _CAPTURE_HEADER_BYTES)
        if second in (3, 0x0B):
            return _wsmp(data, 1)
    except IndexError:
        raise MalformedError("cut short") from None
    raise MalformedError("no known envelope")


def _length(data: bytes, at: int) -> tuple[int, int]:
    """A length in the form of UPER and WSMP, and where the next field starts."""
    first = data[at]
    if first < 0x80:
        return first, at + 1
    if first >= 0xC0:
        raise MalformedError("a length of 16,384 or more")
    return (first & 0x3F) << 8 | data[at + 1], at + 2


def _skip_options(data: bytes, at: int) -> int:
    count, at = _length(data, at)
    for _ in range(count):
        length, at = _length(data, at + 1)
        at += length
    return at


def _wsmp(data: bytes, at: int) -> Message:
    header = data[at]
    if header not in (3, 0x0B):
        raise MalformedError("not WSMP version 3")
    at = _skip_options(data, at + 1) if header == 0x0B else at + 1
    transport, psid = data[at], data[at + 1]
    if transport > 1 or psid >= 0xF0:
        raise MalformedError("WSMP that is not addressed by a PSID")
    advertisement = data.startswith(_WSA_PSID, at + 1)
    at += 2 if psid < 0x80 else 3 if psid < 0xC0 else 4 if psid < 0xE0 else 5
    if transport:
        at = _skip_options(data, at)
    length, at = _length(data, at)
    if at + length > len(data):
        raise MalformedError("WSMP payload cut short")
    if advertisement:
        return SERVICE_ADVERTISEMENT, data, at, at + length
    return _payload(data, at, at + length)


def _payload(data: bytes, at: int, end: int) -> Message:
    """A frame, bare or inside IEEE 1609.2."""
    if data[at] != 3:
        return _frame(data, at, end)
    signed = 0
    while data[at + 1] == 0x81:
        signed += 1
        if not data[at + 3] & 0x40 or data[at + 4] != 3 or signed > _MAX_SIGNED_LAYERS:
            raise MalformedError("signed 1609.2 that holds no message")
        at += 4
    if data[at + 1] == 0x82 and at + 2 < end:
        return ENCRYPTED, data, at + 2, end
    if data[at + 1] != 0x80:
        raise MalformedError("1609.2 content of an unknown kind")
    length = data[at + 2]
    at += 3
    if length >= 0x80:  # COER, unlike UPER, gives the number of bytes that the length takes
        start, at = at, at + length - 0x80
        length = int.from_bytes(data[start:at])
    if at + length > end:
        raise MalformedError("1609.2 payload cut short")
    return _frame(data, at, at + length)


def _frame(data: bytes, at: int, end: int) -> Message:
    message_id = data[at + 1]
    if data[at] & 0x7F or message_id < _FIRST_UPER_ID:
        raise MalformedError("not a J2735 message frame")
    length, at = _length(data, at + 2)
    if not length or at + length > end:
        raise MalformedError("message cut short")
    return message_id, data, at, at + length
