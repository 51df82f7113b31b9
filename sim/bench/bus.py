"""MQTT in lockstep. Both transports hand over the same bytes, in the same order, at the same simulated time."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from protocols.mqtt import MqttLink
from protocols.transport import Publication
from sim.broker import EmbeddedBroker

PATIENCE_S = 60.0


@dataclass
class _Client:
    filters: Sequence[str]
    deliver: Callable[[Publication], None]
    link: MqttLink | None = None
    arrived: list[Publication] = field(default_factory=list)


def _matches(topic_filter: str, topic: str) -> bool:
    wanted, parts = topic_filter.split("/"), topic.split("/")
    return len(wanted) == len(parts) and all(
        each in ("+", part) for each, part in zip(wanted, parts, strict=True)
    )


class MemoryBus:
    def __init__(self, latency_s: float = 0.0) -> None:
        self._latency_s = latency_s
        self.cut: set[str] = set()  # clients that can neither send nor hear
        self.tap: Callable[[Publication], None] | None = None
        self._up = True
        self._clients: dict[str, _Client] = {}
        self._routes: dict[str, list[str]] = {}
        self._waiting: list[tuple[float, str, Publication]] = []  # with when each is due

    async def start(self) -> None:
        self._up = True

    async def stop(self) -> None:
        self._up = False
        self._waiting.clear()

    async def close(self) -> None:
        await self.stop()

    async def connect(
        self, name: str, filters: Sequence[str], deliver: Callable[[Publication], None]
    ) -> None:
        self._clients[name] = _Client(filters, deliver)

    def publish(self, sender: str, publications: Iterable[Publication], now_s: float) -> None:
        if self._up and sender not in self.cut:
            self._waiting += [(now_s + self._latency_s, sender, each) for each in publications]

    def _hearers(self, topic: str) -> list[str]:
        if topic not in self._routes:
            clients = self._clients.items()
            self._routes[topic] = [
                name for name, each in clients if any(_matches(f, topic) for f in each.filters)
            ]
        return self._routes[topic]

    async def settle(self, now_s: float) -> None:
        """Deliver all that is due."""
        sent = [(sender, each) for due_s, sender, each in self._waiting if due_s <= now_s]
        if not sent:
            return
        self._waiting = [each for each in self._waiting if each[0] > now_s]
        inboxes: dict[str, list[Publication]] = {}
        for _, publication in sent:
            if self.tap:
                self.tap(publication)
            for name in self._hearers(publication.topic):
                inboxes.setdefault(name, []).append(publication)
        for name, inbox in (await self._carry(sent, inboxes)).items():
            for publication in inbox if name not in self.cut else ():
                self._clients[name].deliver(publication)

    async def _carry(
        self, sent: list[tuple[str, Publication]], inboxes: dict[str, list[Publication]]
    ) -> dict[str, list[Publication]]:
        return inboxes


class WireBus(MemoryBus):
    """Each client has a connection of its own to a broker on loopback."""

    def __init__(self, latency_s: float = 0.0) -> None:
        super().__init__(latency_s)
        self._broker = EmbeddedBroker()
        self._tasks: list[asyncio.Task[None]] = []
        self._arrival = asyncio.Event()

    async def start(self) -> None:
        await self._broker.start()
        async with asyncio.timeout(PATIENCE_S):
            for client in self._clients.values():
                await _link(client).wait_connected()
        await super().start()

    async def stop(self) -> None:
        await super().stop()
        await self._broker.stop()
        async with asyncio.timeout(PATIENCE_S):
            while any(_link(client).connected for client in self._clients.values()):  # noqa: ASYNC110
                await asyncio.sleep(0.01)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S):
                await self._broker.stop()

    async def connect(
        self, name: str, filters: Sequence[str], deliver: Callable[[Publication], None]
    ) -> None:
        await super().connect(name, filters, deliver)
        client = self._clients[name]

        def arrive(publication: Publication) -> None:
            client.arrived.append(publication)
            self._arrival.set()

        client.link = MqttLink(self._broker.settings, name, filters, arrive)
        self._tasks.append(asyncio.create_task(client.link.run()))
        async with asyncio.timeout(PATIENCE_S):
            await client.link.wait_connected()

    async def _carry(
        self, sent: list[tuple[str, Publication]], inboxes: dict[str, list[Publication]]
    ) -> dict[str, list[Publication]]:
        for sender, publication in sent:
            _link(self._clients[sender]).publish(publication)
        async with asyncio.timeout(PATIENCE_S):
            while any(len(self._clients[name].arrived) < len(inbox) for name, inbox in inboxes.items()):
                self._arrival.clear()
                await self._arrival.wait()
        carried = {}
        for name, inbox in inboxes.items():  # A broker keeps no order between senders.
            client = self._clients[name]
            carried[name], client.arrived = sorted(client.arrived, key=inbox.index), []
        return carried


def _link(client: _Client) -> MqttLink:
    assert client.link is not None
    return client.link
