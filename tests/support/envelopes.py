"""Each envelope in which a J2735 frame may come, written from its layout."""

import struct


def unsecured(frame):
    size = len(frame)
    length = (
        bytes([size]) if size < 128 else bytes([0x81, size]) if size < 256 else b"\x82" + size.to_bytes(2)
    )
    return b"\x03\x80" + length + frame


def signed(frame):
    return b"\x03\x81\x00\x40" + unsecured(frame) + b"\x40\x01\x20" + bytes(range(83))


def wsmp(payload, head=b"\x03\x00\x20"):
    return (
        head
        + (bytes([len(payload)]) if len(payload) < 128 else (0x8000 | len(payload)).to_bytes(2))
        + payload
    )


def log_record(payload, source=1, latitude=400_000_000, time_s=1_772_452_800.0):
    place = (source, latitude, -1_000_000_000, 1000, 600, 7200)
    return (
        struct.pack("<BiiiHHIHBH", *place, int(time_s), round(time_s % 1 * 1000), 0, len(payload)) + payload
    )


_OPTIONS = b"\x0b\x03\x0f\x01\xb4\x10\x01\x0c\x04\x01\x94\x00\x80\x02"
_INNER = {
    "bare": lambda frame: frame,
    "unsecured": unsecured,
    "signed": signed,
    "WSMP": wsmp,
    "WSMP with options, signed": lambda frame: wsmp(signed(frame), _OPTIONS),
    "one byte, WSMP": lambda frame: b"\x01" + wsmp(unsecured(frame)),
    "capture stream": lambda frame: b"\xff" * 60 + b"\x88\xdc" + wsmp(frame),
    "hex text": lambda frame: frame.hex().encode(),
    "RSU 4.1 text": lambda frame: f"Version=0.7\nPayload={frame.hex().upper()}\n".encode(),
    "one byte, length": lambda frame: b"\x01" + len(frame).to_bytes(2, "little") + frame,
    "length, signed": lambda frame: len(signed(frame)).to_bytes(2) + signed(frame),
    "long length": lambda frame: len(frame).to_bytes(4) + frame,
}
ENVELOPES = _INNER | {
    f"log record, {name}": lambda frame, wrap=wrap: log_record(wrap(frame)) for name, wrap in _INNER.items()
}
