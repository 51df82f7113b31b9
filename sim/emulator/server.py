"""An emulated controller on a UDP port."""

import asyncio
import random
from collections.abc import Callable, Collection
from typing import Any, Self

from corridor.errors import InputError
from protocols.ntcip.credentials import UsmUser
from sim.emulator import community
from sim.emulator.controller import Controller
from sim.emulator.database import ADMINISTRATOR

LOOPBACK = "127.0.0.1"
_MAX_DELAYED = 1000


class SnmpServer(asyncio.DatagramProtocol):
    """Use with `async with`. `catch_up` is called before each request, to bring the controller to the present."""

    _transport: asyncio.DatagramTransport

    def __init__(
        self,
        controller: Controller,
        port: int = 0,
        host: str = LOOPBACK,
        communities: Collection[bytes] = (b"public", ADMINISTRATOR),
        user: UsmUser | None = None,
        catch_up: Callable[[], None] = lambda: None,
    ) -> None:
        self.port = port
        self._controller, self._host, self._communities, self._catch_up = (
            controller,
            host,
            communities,
            catch_up,
        )
        self._chance = random.Random(controller.signal.id)
        self._delayed = 0
        self._usm = None
        if user is not None:
            from sim.emulator.usm import UsmAgent

            self._usm = UsmAgent(controller, user, self._reply)

    async def __aenter__(self) -> Self:
        loop = asyncio.get_running_loop()
        try:
            self._transport, _ = await loop.create_datagram_endpoint(
                lambda: self, local_addr=(self._host, self.port)
            )
        except OSError as error:
            raise InputError(f"cannot listen on UDP {self._host}:{self.port}: {error.strerror}") from error
        self.port = self._transport.get_extra_info("sockname")[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._transport.close()

    def _lost(self) -> bool:
        loss = self._controller.options.loss
        return bool(loss) and self._chance.random() < loss

    def datagram_received(self, data: bytes, address: Any) -> None:
        self._catch_up()
        if not self._controller.answering or self._lost():
            return
        if self._usm and community.version_of(data) == community.V3:
            self._usm.receive(data, address)
        elif reply := community.answer(self._controller, data, self._communities):
            self._reply(reply, address)

    def _reply(self, data: bytes, address: Any) -> None:
        latency_s = self._controller.options.latency_s
        if self._lost() or self._delayed >= _MAX_DELAYED:
            return
        if latency_s:
            self._delayed += 1
            asyncio.get_running_loop().call_later(latency_s, self._send_late, data, address)
        else:
            self._transport.sendto(data, address)

    def _send_late(self, data: bytes, address: Any) -> None:
        self._delayed -= 1
        if not self._transport.is_closing():
            self._transport.sendto(data, address)
