"""`tscs decode`: roadside datagrams as JSON."""

import codecs
import contextlib
import gzip
import io
import json
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from corridor.errors import InputError
from tscs.terminal import warn

_MAX_LINE_CHARS = 3 * 65_536  # the largest UDP datagram, with a separator after each byte
_GZIP = b"\x1f\x8b"
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # as PowerShell saves text
_CAUSES_KEPT, _CAUSES_SHOWN = 100, 3

# When it was received, if that is known; and the datagram, or why a line is none.
_Input = tuple[float | None, bytes | str]


def decode(
    source: Annotated[
        Path | None,
        typer.Argument(
            help="Hex lines, a pcap or pcapng capture, or an on-board unit's log; by default, stdin."
        ),
    ] = None,
    every_kind: Annotated[bool, typer.Option("--all", help="Decode SPaT, SRM and SSM too.")] = False,
    map_bodies: Annotated[
        bool,
        typer.Option("--map-bodies", help="Read a datagram in no known envelope as MapData with no frame."),
    ] = False,
    port: Annotated[
        int | None, typer.Option(min=1, max=65_535, help="Of a capture, read only UDP to or from this port.")
    ] = None,
    times: Annotated[
        bool, typer.Option("--times", help="Add each captured packet's time, as received_s.")
    ] = False,
) -> None:
    """Decode J2735 datagrams, from lines of hex or a capture. Prints one line of JSON for each."""
    from protocols.j2735 import describe

    path = None if source == Path("-") else source
    name, decoded, causes = str(path or "standard input"), False, Counter[str]()
    with _opened(path, name) as stream:
        for received_s, datagram in _inputs(stream, name, port):
            answer: dict[str, Any] = {"kind": "invalid", "error": datagram}
            if isinstance(datagram, bytes):
                answer = describe(datagram, map_bodies=map_bodies, every_kind=every_kind)
            print(json.dumps(answer | {"received_s": received_s} if times else answer), flush=True)
            cause = "the message is encrypted" if answer.get("name") == "encrypted" else answer.get("error")
            decoded |= cause is None
            if cause and (cause in causes or len(causes) < _CAUSES_KEPT):
                causes[cause] += 1
    if not decoded:
        why = "; ".join(f"{cause} ({count:,})" for cause, count in causes.most_common(_CAUSES_SHOWN))
        warn([f"{name}: nothing decodes: {why or 'it holds no datagram'}"])


@contextlib.contextmanager
def _opened(path: Path | None, name: str) -> Iterator[io.BufferedReader]:
    file = io.FileIO(path) if path else io.FileIO(sys.stdin.fileno(), closefd=False)
    stream: io.BufferedReader = io.BufferedReader(file)
    with stream:
        try:
            packed = stream.peek(len(_GZIP)).startswith(_GZIP)
            yield io.BufferedReader(gzip.GzipFile(fileobj=stream)) if packed else stream
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{name}: cannot be unpacked: {error}") from error


def _inputs(stream: io.BufferedReader, name: str, port: int | None) -> Iterator[_Input]:
    from protocols.capture import HEAD_BYTES, CaptureReader, is_capture

    head = stream.peek(HEAD_BYTES)
    if is_capture(head):
        capture = CaptureReader(stream, name, port)
        yield from capture
        warn(capture.remarks())
        return
    utf16 = head.startswith(_UTF16_MARKS)
    if b"\0" in head and not utf16:
        warn([f"{name}: this is not text, nor a pcap or pcapng capture, nor an on-board unit's log"])
    text = io.TextIOWrapper(stream, encoding="utf-16" if utf16 else "utf-8-sig", errors="replace")
    while line := text.readline(_MAX_LINE_CHARS + 1):
        yield None, _datagram(line)
        while len(line) > _MAX_LINE_CHARS and not line.endswith("\n"):
            line = text.readline(_MAX_LINE_CHARS + 1)


def _datagram(line: str) -> bytes | str:
    if len(line) > _MAX_LINE_CHARS:
        return "the line is longer than any datagram"
    try:
        return bytes.fromhex(line.strip().lower().removeprefix("0x").replace(":", " "))
    except ValueError:
        return "the line is not pairs of hex digits"


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(decode)
