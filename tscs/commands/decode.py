"""`tscs decode`: roadside datagrams as JSON."""

import codecs
import io
import json
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

_MAX_LINE_CHARS = 3 * 65_536  # the largest UDP datagram, with a separator after each byte


def decode(
    map_bodies: Annotated[
        bool,
        typer.Option("--map-bodies", help="Read a datagram in no known envelope as MapData with no frame."),
    ] = False,
) -> None:
    """Decode J2735 datagrams: one a line of standard input, in hex; one line of JSON for each."""
    for line in _lines():
        print(json.dumps(_answer(line, map_bodies)), flush=True)


def _lines() -> Iterator[str]:
    """Each line of standard input. One that is too long is cut just past the limit."""
    source = io.BufferedReader(io.FileIO(sys.stdin.fileno(), closefd=False))
    utf16 = source.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell saves it
    text = io.TextIOWrapper(source, encoding="utf-16" if utf16 else "utf-8-sig", errors="replace")
    while line := text.readline(_MAX_LINE_CHARS + 1):
        yield line
        while len(line) > _MAX_LINE_CHARS and not line.endswith("\n"):
            line = text.readline(_MAX_LINE_CHARS + 1)


def _answer(line: str, map_bodies: bool) -> dict[str, Any]:
    from protocols.j2735 import describe

    if len(line) > _MAX_LINE_CHARS:
        return {"kind": "invalid", "error": "the line is longer than any datagram"}
    try:
        datagram = bytes.fromhex(line.strip().lower().removeprefix("0x").replace(":", " "))
    except ValueError:
        return {"kind": "invalid", "error": "the line is not pairs of hex digits"}
    return describe(datagram, map_bodies=map_bodies)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(decode)
