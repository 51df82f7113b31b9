"""The UDP port that roadside units send to."""

import asyncio
import ipaddress
import socket
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Self

from corridor.errors import InputError

_MAX_DATAGRAM_BYTES = 65_535
_BUFFER_BYTES = 1 << 20  # the kernel drops what does not fit, which is the bound on this queue
_BATCH = 200  # datagrams read before the control loop gets its turn
_REST_S = 0.02  # Waking for each datagram would cost more than decoding it.


class Receiver:
    """Hands `deliver` each datagram from a listed address, and counts the rest."""

    def __init__(
        self, host: str, port: int, senders: Iterable[str], deliver: Callable[[bytes], None]
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.last_stranger = ""
        self._address = (host, port)
        self._deliver = deliver
        addresses = [ipaddress.ip_address(sender) for sender in senders]
        # A socket on "::" reports an IPv4 sender in the mapped form.
        self._senders = {*map(str, addresses), *(f"::ffff:{each}" for each in addresses if each.version == 4)}

    async def __aenter__(self) -> Self:
        host, port = self._address
        self._socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind(self._address)
        except OSError as error:
            self._socket.close()
            raise InputError(f"cannot listen on UDP {host}:{port}: {error.strerror}") from error
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        self._socket.setblocking(False)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._socket.close()

    @property
    def port(self) -> int:
        return int(self._socket.getsockname()[1])

    def drain(self, limit: int = 100_000) -> int:
        """Read what is waiting, up to `limit` datagrams, and say how many there were."""
        for count in range(limit):
            try:
                data, (sender, *_) = self._socket.recvfrom(_MAX_DATAGRAM_BYTES)
            except BlockingIOError:
                return count
            if sender.partition("%")[0] in self._senders:
                self._deliver(data)
            else:
                self.counters["unlisted_datagrams"] += 1
                self.last_stranger = sender
        return limit

    async def run(self) -> None:
        """Receive until cancelled. A flood never keeps the event loop for longer than one batch."""
        while True:
            flooded = self.drain(_BATCH) == _BATCH
            await asyncio.sleep(0 if flooded else _REST_S)
