"""The SNMP link to one controller. A call is one request with a deadline; the caller decides on retries."""

import asyncio
import functools
import random
import socket
from collections.abc import Sequence
from typing import Protocol, Self

from protocols.ntcip.community import REQUEST_IDS, Request
from protocols.ntcip.credentials import Community, UsmUser
from protocols.transport import LinkError, LinkTimeoutError, Oid, Value

_CACHED_REQUESTS = 512


class _Channel(Protocol):
    async def exchange(self, oids: tuple[Oid, ...], values: tuple[Value, ...] | None) -> list[Value]: ...

    def close(self) -> None: ...


class _CommunityChannel(asyncio.DatagramProtocol):
    _transport: asyncio.DatagramTransport

    def __init__(self, community: Community) -> None:
        build = functools.partial(Request, community.version, community.name.encode())
        self._request = functools.lru_cache(_CACHED_REQUESTS)(build)
        self._place = random.randrange(len(REQUEST_IDS))
        self._waiting: tuple[Request, int, asyncio.Future[list[Value]]] | None = None

    async def open(self, address: tuple[str, int]) -> Self:
        # A connected socket hears only the controller.
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.create_datagram_endpoint(lambda: self, remote_addr=address)
        return self

    async def exchange(self, oids: tuple[Oid, ...], values: tuple[Value, ...] | None) -> list[Value]:
        request = self._request(oids, values)
        self._place = (self._place + 1) % len(REQUEST_IDS)
        answer: asyncio.Future[list[Value]] = asyncio.get_running_loop().create_future()
        self._waiting = (request, REQUEST_IDS[self._place], answer)
        self._transport.sendto(request.encoded(REQUEST_IDS[self._place]))
        return await answer

    def datagram_received(self, data: bytes, _: object) -> None:
        if self._waiting is None or self._waiting[2].done():
            return
        request, request_id, answer = self._waiting
        try:
            values = request.read_answer(data, request_id)
        except LinkError as error:
            answer.set_exception(error)
        else:
            if values is not None:
                answer.set_result(values)

    def close(self) -> None:
        self._transport.close()


class SnmpLink:
    """A `ControllerLink` over UDP. Use it as `async with SnmpLink(host, port) as link`."""

    _channel: _Channel

    def __init__(
        self,
        host: str,
        port: int = 161,
        credentials: Community | UsmUser | None = None,
        timeout_s: float = 1.0,
    ) -> None:
        self._host, self._port = host, port
        self._credentials = credentials or Community()
        self._timeout_s = timeout_s
        self._one_at_a_time = asyncio.Lock()

    async def __aenter__(self) -> Self:
        try:
            found = await asyncio.get_running_loop().getaddrinfo(
                self._host, self._port, type=socket.SOCK_DGRAM
            )
            address = (str(min(found)[4][0]), self._port)  # IPv4, where the name has both kinds
            if isinstance(self._credentials, Community):
                self._channel = await _CommunityChannel(self._credentials).open(address)
            else:
                from protocols.ntcip.usm import UsmChannel  # Its engine costs memory that v1 has no use for.

                self._channel = await UsmChannel.open(address, self._credentials, self._timeout_s)
        except (OSError, UnicodeError) as error:
            raise LinkError(f"cannot reach {self._host}: {error}") from error
        return self

    async def __aexit__(self, *_: object) -> None:
        self._channel.close()

    async def get(self, oids: Sequence[Oid]) -> list[Value]:
        return await self._exchange(tuple(oids), None)

    async def set(self, pairs: Sequence[tuple[Oid, Value]]) -> None:
        await self._exchange(tuple(oid for oid, _ in pairs), tuple(value for _, value in pairs))

    async def _exchange(self, oids: tuple[Oid, ...], values: tuple[Value, ...] | None) -> list[Value]:
        try:
            async with self._one_at_a_time, asyncio.timeout(self._timeout_s):
                return await self._channel.exchange(oids, values)
        except TimeoutError:
            raise LinkTimeoutError(
                f"no answer from {self._host}:{self._port} in {self._timeout_s:g} s"
            ) from None
