"""The connection to the MQTT broker. No other module knows aiomqtt.

Sessions are clean, and messages go at QoS 0 and are never retained. Each one is soon replaced by a newer one,
so after an outage a late copy would be of no use.
"""

import asyncio
import contextlib
import ipaddress
import math
import random
import socket
import ssl
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import aiomqtt
import structlog
from msgspec import Meta

from corridor.errors import InputError
from corridor.plan import Record
from protocols.service import FileName, Metric, counter_metrics, find_file, read_secret
from protocols.transport import Publication

__all__ = ["MqttLink", "MqttSettings"]

QUEUE_MESSAGES = 4096  # each way; a stage of 1,000 signals at once needs a quarter of it
FIRST_RETRY_S = 0.25
_STEADY_S = 10.0  # a connection that ends sooner does not reset the back-off
_GOODBYE_S = 0.5
SILENCE_S = 600.0  # Every topic but the optional ones carries a message at least once a cycle.
_MAX_LEVELS = 8
_OPTIONAL_TOPICS = ("/watch", "/live")  # An older access list lacks them, and control does without.
_REFUSED_SUBSCRIPTION = 0x80

log = structlog.get_logger()


class MqttSettings(Record, frozen=True, kw_only=True):
    """The `[mqtt]` table. A file is a systemd credential, or a path from the folder of the settings."""

    host: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_.:%-]{1,253}\Z")] = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None  # None: 8883 with TLS, else 1883
    tls: bool | None = None  # None: on, unless the broker is on this machine and no certificate is named
    ca_file: FileName | None = None  # None: the system's certificate authorities
    cert_file: FileName | None = None  # for a broker that asks for client certificates
    key_file: FileName | None = None
    username: Annotated[str, Meta(min_length=1, max_length=256)] | None = None
    password_file: FileName | None = None
    keepalive_s: Annotated[int, Meta(ge=1, le=600)] = 15
    timeout_s: Annotated[float, Meta(ge=0.1, le=120)] = 10.0
    max_retry_s: Annotated[float, Meta(ge=0.01, le=300)] = 10.0

    def __post_init__(self) -> None:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if self.tls is False and (self.ca_file or self.cert_file):
            raise ValueError("a certificate is named, but tls is false")
        if not all(0 < len(label) < 64 for label in self.host.removesuffix(".").split(".")):
            raise ValueError("host is neither a host name nor an address")
        if ":" in self.host and _address(self.host) is None:
            raise ValueError("host is neither a host name nor an address; the port has a key of its own")

    @property
    def uses_tls(self) -> bool:
        if self.tls is not None:
            return self.tls
        address = _address(self.host)
        local = address.is_loopback if address else self.host.lower() == "localhost"
        return bool(self.ca_file or self.cert_file) or not local

    @property
    def broker_port(self) -> int:
        return self.port or (8883 if self.uses_tls else 1883)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _tls_context(settings: MqttSettings, folder: Path) -> ssl.SSLContext:
    ca, cert, key = (
        find_file(name, folder) if name else None
        for name in (settings.ca_file, settings.cert_file, settings.key_file)
    )
    for path in (ca, cert, key):
        if path and not path.is_file():
            raise InputError(f"{path}: no such file; it is named under [mqtt]")
    try:
        # As text, so that a byte-order mark or a note in any encoding around the certificate does no harm.
        authorities = ca.read_bytes().replace(b"\0", b"").decode("ascii", "ignore") or " " if ca else None
        context = ssl.create_default_context(cadata=authorities)
    except ssl.SSLError as error:
        raise InputError(f"{ca}: not a certificate in PEM form") from error
    if cert:
        try:
            context.load_cert_chain(cert, key, password="")  # A daemon must never prompt.
        except ssl.SSLError as error:
            raise InputError(f"{cert}: not a PEM certificate with its own unencrypted key") from error
    return context


def retry_delay_s(failures: int, cap_s: float) -> float:
    """Doubling, capped and jittered, so that a city's edges do not all return to a broker at once."""
    return min(FIRST_RETRY_S * 2.0 ** min(failures, 20), cap_s) * random.uniform(0.5, 1.0)


def _filters(topic: str) -> tuple[str, ...]:
    """The subscriptions that this topic answers, of those with at most one wildcard."""
    levels = topic.split("/")[:_MAX_LEVELS]
    places = range(len(levels))
    one_level = ("/".join((*levels[:at], "+", *levels[at + 1 :])) for at in places)
    return (topic, *one_level, *("/".join((*levels[:at], "#")) for at in places))


class MqttLink:
    """Stays connected while `run` runs, and hands each message to `deliver`, which must not block."""

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        subscriptions: Sequence[str],
        deliver: Callable[[Publication], None],
        folder: Path = Path(),
    ) -> None:
        self.counters = Counter(dict.fromkeys(("connections", "failures", "sent", "received", "dropped"), 0))
        self.last_error = "not tried yet"
        self._settings = settings
        self._client_id = client_id
        self._subscriptions = list(subscriptions)
        self._deliver = deliver
        self._password = read_secret(settings.password_file, folder) if settings.password_file else None
        self._tls = _tls_context(settings, folder) if settings.uses_tls else None
        self._broker = f"{settings.host}:{settings.broker_port}"
        self._outbox: deque[Publication] = deque(maxlen=QUEUE_MESSAGES)
        self._unheard: set[str] = set()  # subscriptions that have brought nothing on this connection
        self._connected_s = 0.0
        self._up = asyncio.Event()
        self._to_send = asyncio.Event()
        self._all_sent = asyncio.Event()
        self._all_sent.set()

    @property
    def connected(self) -> bool:
        """Connected and subscribed."""
        return self._up.is_set()

    async def wait_connected(self) -> None:
        await self._up.wait()

    def publish(self, *publications: Publication) -> None:
        """Never waits. With no connection the messages are dropped; with a full queue, the oldest are."""
        if not self.connected:
            self.counters["dropped"] += len(publications)
        elif publications:
            self.counters["dropped"] += max(len(self._outbox) + len(publications) - QUEUE_MESSAGES, 0)
            self._outbox.extend(publications)
            self._all_sent.clear()
            self._to_send.set()

    async def flush(self) -> None:
        """Wait until all that was published is on the socket, or the connection is lost."""
        await self._all_sent.wait()

    def problems(self) -> list[str]:
        if not self.connected:
            return [f"no connection to the broker at {self._broker}: {self.last_error}"]
        if not self._unheard or time.monotonic() - self._connected_s < SILENCE_S:
            return []
        # With an access list, Mosquitto grants any subscription, and then withholds what the list does not allow.
        others = f" and {len(self._unheard) - 1} other topics" * (len(self._unheard) > 1)
        return [
            f"nothing has come on {min(self._unheard)}{others}; check its sender and the broker's access list"
        ]

    def metrics(self) -> list[Metric]:
        connected = Metric("tscs_mqtt_connected", self.connected, help="1 while connected to the broker")
        return [connected, *counter_metrics("tscs_mqtt", self.counters)]

    async def run(self) -> None:
        """Until cancelled. A fault of the network or the broker never ends it."""
        failures = 0
        while True:
            began_s, connections = time.monotonic(), self.counters["connections"]
            try:
                await self._session()
            except (aiomqtt.MqttError, TimeoutError) as error:
                reason = str(error) or "the broker did not answer in time"
            was_up = self.counters["connections"] > connections
            if was_up and time.monotonic() - began_s > _STEADY_S:
                failures = 0
            elif was_up and failures:
                reason = "dropped again soon after connecting; does another client use the same name?"
            elif was_up:
                reason = "the connection was lost"
            if was_up or reason != self.last_error:
                log.warning("broker_unreachable", broker=self._broker, reason=reason)
            self.last_error = reason
            self.counters["failures"] += 1
            await asyncio.sleep(retry_delay_s(failures, self._settings.max_retry_s))
            failures += 1

    async def _session(self) -> None:
        # A new client each time, as one that has timed out may stay broken. Its own timeouts are off: they
        # use `wait_for`, which in Python 3.11 can swallow a cancellation.
        settings = self._settings
        client = aiomqtt.Client(
            settings.host,
            settings.broker_port,
            identifier=self._client_id,
            username=settings.username,
            password=self._password,
            tls_context=self._tls,
            keepalive=settings.keepalive_s,
            clean_session=True,
            timeout=math.inf,
            max_queued_incoming_messages=QUEUE_MESSAGES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        try:
            async with asyncio.timeout(settings.timeout_s):
                await client.__aenter__()
                await self._subscribe(client)
            await self._exchange(client)
        finally:
            # Also after a failed attempt, whose socket would otherwise stay open.
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(min(_GOODBYE_S, settings.max_retry_s)):
                    await _leave(client)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        if self._subscriptions:
            codes = await client.subscribe([(topic, 0) for topic in self._subscriptions])
            for topic, code in zip(self._subscriptions, codes, strict=False):
                if getattr(code, "value", code) != _REFUSED_SUBSCRIPTION:
                    continue
                if not topic.endswith(_OPTIONAL_TOPICS):
                    raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}")
                log.warning("subscription_refused", broker=self._broker, topic=topic)

    async def _exchange(self, client: aiomqtt.Client) -> None:
        self.counters["connections"] += 1
        self._connected_s = time.monotonic()
        self._unheard = {each for each in self._subscriptions if not each.endswith(_OPTIONAL_TOPICS)}
        log.info("broker_connected", broker=self._broker, tls=self._tls is not None)
        tasks = (asyncio.create_task(self._receive(client)), asyncio.create_task(self._send(client)))
        self._up.set()
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._up.clear()
            self.counters["dropped"] += len(self._outbox)
            self._outbox.clear()
            self._all_sent.set()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        done.pop().result()

    async def _receive(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if message.retain:  # of unknown age
                self.counters["dropped"] += 1
            else:
                self.counters["received"] += 1
                if self._unheard:
                    self._unheard.difference_update(_filters(message.topic.value))
                self._deliver(Publication(message.topic.value, message.payload))

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            await self._to_send.wait()
            while self._outbox:
                async with asyncio.timeout(self._settings.timeout_s):
                    await client.publish(*self._outbox.popleft())
                self.counters["sent"] += 1
            self._to_send.clear()
            self._all_sent.set()


async def _leave(client: aiomqtt.Client) -> None:
    """aiomqtt has no public way to close a connection that was never accepted."""
    if client._connected.done() and not client._connected.cancelled():
        await client.__aexit__(None, None, None)
    else:
        client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()  # Or asyncio would log that nobody saw it.
