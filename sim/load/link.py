"""The least of MQTT 3.1.1 over TLS that a stand-in edge needs: connect, subscribe, and publish at QoS 0.

A city's stand-ins share the machine with the coordinator that they measure, and thousands of `MqttLink`s would
take more of it than that coordinator does. The broker sees the same packets, and the same back-off.
"""

import asyncio
import contextlib
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Sequence

from protocols.mqtt import MqttSettings, retry_delay_s
from protocols.transport import Publication

_CONNECT, _CONNACK, _PUBLISH, _SUBSCRIBE, _SUBACK = 0x10, 0x20, 0x30, 0x82, 0x90
_LEVEL_AND_FLAGS = b"\x04\xc2"  # 3.1.1; with a user name, a password and a clean session
_REFUSED = 0x80
_RECORD_BYTES = 16_384  # the most that TLS puts in one


def _text(text: str) -> bytes:
    data = text.encode()
    return len(data).to_bytes(2) + data


def packet(kind: int, body: bytes) -> bytes:
    head, length = [kind], len(body)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes((*head, length)) + body


def first_packet(data: bytes) -> tuple[int, bytes, bytes] | None:
    """Its kind, its body and what follows it; None until all of it has come."""
    length = 0
    for place, byte in enumerate(data[1:5]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            end = place + 2 + length
            return (data[0], data[place + 2 : end], data[end:]) if end <= len(data) else None
    return None


class LeanLink:
    """It never pings, as an edge's statuses come oftener than the keep-alive asks.

    Links take `turns` at connecting. With one processor for all their handshakes, they would time out together.
    """

    def __init__(
        self,
        settings: MqttSettings,
        tls: ssl.SSLContext,
        turns: asyncio.Semaphore,
        password: str,
        subscriptions: Sequence[str],
        deliver: Callable[[Publication], None],
    ) -> None:
        self.connected = False
        self.counters: Counter[str] = Counter()
        self._settings, self._tls, self._deliver = settings, tls, deliver
        self._turns = turns
        user = _text(settings.username or "")
        head = _text("MQTT") + _LEVEL_AND_FLAGS + settings.keepalive_s.to_bytes(2)
        self._hello = packet(_CONNECT, head + user + user + _text(password))
        self._wishes = packet(_SUBSCRIBE, b"\0\1" + b"".join(_text(each) + b"\0" for each in subscriptions))
        self._socket: ssl.SSLSocket
        self._unread = b""
        self._changed = asyncio.Event()  # the connection is ready, or has ended

    def publish(self, *publications: Publication) -> None:
        """Never waits. With no connection the messages are dropped."""
        for topic, payload in publications:
            if self.connected:
                self._send(packet(_PUBLISH, _text(topic) + payload))

    async def run(self) -> None:
        """Until cancelled."""
        failures = 0
        while True:
            connections = self.counters["connections"]
            with contextlib.suppress(OSError):
                await self._session()
            failures *= self.counters["connections"] == connections
            await asyncio.sleep(retry_delay_s(failures, self._settings.max_retry_s))
            failures += 1

    async def _session(self) -> None:
        loop, settings = asyncio.get_running_loop(), self._settings
        with contextlib.ExitStack() as stack:
            async with self._turns, asyncio.timeout(settings.timeout_s):
                plain = stack.enter_context(socket.socket())
                plain.setblocking(False)
                plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await loop.sock_connect(plain, (settings.host, settings.broker_port))
                self._socket = stack.enter_context(
                    self._tls.wrap_socket(plain, do_handshake_on_connect=False, server_hostname=settings.host)
                )
                stack.callback(loop.remove_reader, self._socket.fileno())
                stack.callback(self._end)
                self._changed.clear()
                self._unread = b""
                loop.add_reader(self._socket.fileno(), self._shake_hands)
                self._shake_hands()
                await self._changed.wait()
            while self.connected:
                self._changed.clear()
                await self._changed.wait()

    def _end(self) -> None:
        self.connected = False
        self._changed.set()

    def _shake_hands(self) -> None:
        try:
            self._socket.do_handshake()
        except ssl.SSLWantReadError:
            return
        except OSError:
            self._end()
        else:
            asyncio.get_running_loop().add_reader(self._socket.fileno(), self._receive)
            self._send(self._hello)

    def _send(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError:  # Also if the socket is full, for the broker has then read nothing for minutes.
            self._end()

    def _receive(self) -> None:
        try:
            data = self._socket.recv(_RECORD_BYTES)
        except ssl.SSLWantReadError:
            return
        except OSError:
            data = b""
        if not data:
            self._end()
        self._unread += data
        while found := first_packet(self._unread):
            kind, body, self._unread = found
            if kind == _PUBLISH:
                end = 2 + int.from_bytes(body[:2])
                self._deliver(Publication(body[2:end].decode(), body[end:]))
            elif kind == _CONNACK and not body[1]:
                self._send(self._wishes)
            elif kind == _SUBACK and _REFUSED not in body[2:]:
                self.counters["connections"] += 1
                self.connected = True
                self._changed.set()
            else:
                self._end()
