"""A stand-in for one edge agent. It sends what a real one sent on the bench, and takes up every plan at once."""

import asyncio
import bisect
import itertools
import math
import random
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Protocol

import msgspec
from msgspec import structs

from corridor.model import Signal
from edge_agent.uplink.outbox import STATUS_INTERVAL_S
from protocols import messages
from protocols.messages import Discharge, Forecast, PlanOrder, StageCall, Status, TimedPlan
from protocols.transport import Publication
from sim.load.recording import LENGTH_S, EdgeRecording

_SLOTS_PER_S = 20
_STATUSES, _FORECASTS = msgspec.json.Decoder(Status), msgspec.json.Decoder(Forecast)


class Link(Protocol):
    counters: Counter[str]

    @property
    def connected(self) -> bool: ...

    def publish(self, *publications: Publication) -> None: ...

    async def run(self) -> None: ...


Connect = Callable[[str, int, Sequence[str], Callable[[Publication], None]], Link]


class StandIn:
    """The recording plays in a loop, as if it had first begun at `start_s`."""

    def __init__(
        self, corridor: str, signal: Signal, recording: EdgeRecording, start_s: int, connect: Connect
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.latencies_s: list[float] = []  # of each plan, from the sending of the forecast behind it
        self.order: PlanOrder | None = None
        self._name = corridor.encode()
        self._recorded, self._start_s = recording.sent, start_s
        self._agency = TimedPlan(plan=signal.plan, zero_s=start_s - start_s % 86_400)
        self._following = ""
        self._answered = 0, math.nan  # the call, and when
        self._status_s = -math.inf
        self._next: int | None = None  # the discharge to send, counted through all the loops
        self._discharge_topic = messages.topic(Discharge, corridor, signal.id)
        self.link = connect(corridor, signal.id, recording.topics(corridor), self._on_message)

    def _place(self, leaf: str, now_s: float) -> int:
        """Of the latest message of a kind, counted through all the loops."""
        laps, at_s = divmod(now_s - self._start_s, LENGTH_S)
        recorded = self._recorded[leaf]
        return int(laps) * len(recorded) + bisect.bisect(recorded, at_s, key=attrgetter("at_s")) - 1

    def _latest(self, leaf: str, now_s: float) -> bytes:
        laps, place = divmod(self._place(leaf, now_s), len(self._recorded[leaf]))
        return self._recorded[leaf][place].payload(self._name, self._start_s + laps * LENGTH_S)

    def _send(self, kind: str, publication: Publication) -> None:
        if self.link.connected:
            self.counters[kind] += 1
            self.counters["bytes"] += len(publication.topic) + len(publication.payload)
            self.link.publish(publication)

    def _send_status(self, now_s: float) -> None:
        status, order = _STATUSES.decode(self._latest("status", now_s)), self.order
        status = structs.replace(
            status,
            time_s=now_s,
            running=status.running and (order.timing if order else self._agency),
            following=self._following,
            confirmed_serial=order.serial if order else 0,
            rejected_serial=0,
        )
        self._status_s = now_s
        self._send("statuses", messages.encode(status))

    def _on_message(self, publication: Publication) -> None:
        if publication.topic.endswith("/discharge"):
            self.counters["discharges"] += 1
            return
        message, now_s = messages.decode(publication), time.time()
        if isinstance(message, StageCall):
            self.counters["unplanned"] += self._answered[0] not in (0, self.order and self.order.serial)
            self._following, self._answered = message.coordinator, (message.serial, time.monotonic())
            forecast = _FORECASTS.decode(self._latest("forecast", now_s))
            self._send_status(now_s)
            answer = structs.replace(forecast, time_s=now_s, serial=message.serial)
            self._send("forecasts", messages.encode(answer))
        elif isinstance(message, PlanOrder) and message.serial == self._answered[0]:
            self.latencies_s.append(time.monotonic() - self._answered[1])
            self.counters["lapses"] += self.has_lapsed(now_s)
            self.order = message
            self._send_status(now_s)

    def has_lapsed(self, now_s: float) -> bool:
        """A real edge would have handed its signal back to the agency's plan."""
        return self.order is not None and self.order.expires_s <= now_s

    def tick(self, now_s: float) -> None:
        """Call it once a second. After a delay, discharges that are overdue go out together."""
        discharges, at_s = self._recorded["discharge"], now_s - self._start_s
        if self._next is None:
            self._next = self._place("discharge", now_s) + 1
        while True:
            laps, place = divmod(self._next, len(discharges))
            if laps * LENGTH_S + discharges[place].at_s > at_s:
                break
            payload = discharges[place].payload(self._name, self._start_s + laps * LENGTH_S)
            self._send("discharges_sent", Publication(self._discharge_topic, payload))
            self._next += 1
        if self.link.connected and now_s - self._status_s >= STATUS_INTERVAL_S:
            self._send_status(now_s)


async def run_edges(streets: Sequence[Sequence[StandIn]], ramp_s: float) -> None:
    """Until cancelled. The corridors join one by one over `ramp_s`.

    Each edge has its turn in one of the slots of a second, which costs far less than a timer for each.
    """
    slots: list[list[StandIn]] = [[] for _ in range(_SLOTS_PER_S)]
    waiting, chance, began_s = deque(enumerate(streets)), random.Random(1), time.monotonic()
    async with asyncio.TaskGroup() as group:
        for count in itertools.count():
            await asyncio.sleep(began_s + count / _SLOTS_PER_S - time.monotonic())
            while waiting and waiting[0][0] * ramp_s / len(streets) <= count / _SLOTS_PER_S:
                for edge in waiting.popleft()[1]:
                    group.create_task(edge.link.run())
                    chance.choice(slots).append(edge)
            for edge in slots[count % _SLOTS_PER_S]:
                edge.tick(time.time())
