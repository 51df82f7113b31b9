"""A read-only HTTP server for a few fixed pages. The plain install has no web framework."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

from corridor.errors import InputError

MAX_HEAD_BYTES = 8192
MAX_CONNECTIONS = 16
REQUEST_TIMEOUT_S = 5.0


class Page(NamedTuple):
    status: HTTPStatus
    body: str = ""
    content_type: str = "text/plain; charset=utf-8"


class Endpoint:
    def __init__(self, pages: Mapping[str, Callable[[], Page]]) -> None:
        self._pages = pages
        self._connections = 0

    async def listen(self, host: str, port: int) -> asyncio.Server:
        try:
            return await asyncio.start_server(self._serve, host, port, limit=MAX_HEAD_BYTES)
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else "no such address"
            raise InputError(f"cannot serve health and metrics on {host}:{port}: {cause}") from error

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections += 1
        try:
            if self._connections <= MAX_CONNECTIONS:
                with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
                    async with asyncio.timeout(REQUEST_TIMEOUT_S):
                        writer.write(self._answer(await reader.readuntil(b"\r\n\r\n")))
                        writer.close()
                        await writer.wait_closed()
        finally:
            self._connections -= 1
            writer.transport.abort()

    def _answer(self, head: bytes) -> bytes:
        method, _, rest = head.decode("latin-1").partition(" ")
        path = rest.partition(" ")[0].partition("?")[0]
        if method not in ("GET", "HEAD"):
            page = Page(HTTPStatus.METHOD_NOT_ALLOWED)
        elif path in self._pages:
            page = self._pages[path]()
        else:
            page = Page(HTTPStatus.NOT_FOUND, f"Try {' or '.join(self._pages)}\n")
        body = page.body.encode(errors="replace")
        lines = (
            f"HTTP/1.1 {page.status.value} {page.status.phrase}",
            f"Content-Type: {page.content_type}",
            f"Content-Length: {len(body)}",
            "Allow: GET, HEAD",
            "X-Content-Type-Options: nosniff",
            "Connection: close\r\n\r\n",
        )
        return "\r\n".join(lines).encode() + (b"" if method == "HEAD" else body)
