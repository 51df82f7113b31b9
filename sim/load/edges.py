"""Stand-ins for one corridor's edge agents, which answer a real coordinator with recorded forecasts."""

import asyncio
import itertools
import math
import time
from collections.abc import Mapping, Sequence

from msgspec import structs

from corridor.model import Corridor
from edge_agent.uplink.outbox import STATUS_INTERVAL_S
from protocols import messages
from protocols.messages import Forecast, PlanOrder, StageCall, Status, TimedPlan
from protocols.mqtt import MqttLink, MqttSettings
from protocols.transport import Publication


class ReplayedEdges:
    """They share one connection. Each takes up every plan at once."""

    def __init__(
        self, corridor: Corridor, recorded: Mapping[int, Sequence[Forecast]], broker: MqttSettings, place: int
    ) -> None:
        self.latencies_s: list[float] = []  # of each plan, from the sending of the forecasts behind it
        self._name = corridor.id
        # Each corridor begins at another point of the recording.
        self._forecasts = {
            s.id: itertools.islice(itertools.cycle(recorded[s.id]), place, None) for s in corridor.signals
        }
        self._running = {s.id: TimedPlan(plan=s.plan, zero_s=0) for s in corridor.signals}
        self._serials = dict.fromkeys(self._running, 0)
        self._answered = (0, math.nan)
        topics = [messages.topic(kind, corridor.id) for kind in (StageCall, PlanOrder)]
        self.link = MqttLink(broker, corridor.id, topics, self._on_message)

    def _status(self, signal_id: int) -> Publication:
        return messages.encode(
            Status(
                corridor=self._name,
                signal=signal_id,
                time_s=time.time(),
                mode="adaptive",
                delivery="phase-control",
                available=True,
                running=self._running[signal_id],
                confirmed_serial=self._serials[signal_id],
            )
        )

    def _on_message(self, publication: Publication) -> None:
        message = messages.decode(publication)
        if isinstance(message, StageCall):
            self._answered = message.serial, time.monotonic()
            for signal_id, recorded in self._forecasts.items():
                forecast = structs.replace(
                    next(recorded), corridor=self._name, time_s=time.time(), serial=message.serial
                )
                self.link.publish(self._status(signal_id), messages.encode(forecast))
        elif isinstance(message, PlanOrder) and message.serial == self._answered[0]:
            self.latencies_s.append(time.monotonic() - self._answered[1])
            self._running[message.signal], self._serials[message.signal] = message.timing, message.serial
            self.link.publish(self._status(message.signal))

    async def run(self, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        self._running = {
            key: structs.replace(each, zero_s=int(time.time())) for key, each in self._running.items()
        }
        while True:
            self.link.publish(*map(self._status, self._running))
            await asyncio.sleep(STATUS_INTERVAL_S)
