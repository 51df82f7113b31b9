"""Between the corridors' control and the people who run it: their orders go in, and the record comes out."""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, tzinfo

import structlog

from coordinator.operations.history import Entry, EventRow, History
from coordinator.operations.orders import StandingOrders
from coordinator.operations.recorder import Recorder
from coordinator.stages.control import CorridorControl
from coordinator.stages.decisions import Decision
from corridor.errors import InputError
from corridor.rules import minimum_cycle_s, minimum_splits_s
from protocols.messages import Directive
from protocols.transport import Clock

MAX_UNWRITTEN = 50_000  # entries kept while the disk fails
_PRUNE_INTERVAL_S = 60.0
_WRITE_INTERVAL_S = 1.0

log = structlog.get_logger()


class Supervisor:
    def __init__(
        self,
        controls: Mapping[str, CorridorControl],
        history: History,
        clock: Clock,
        zone: tzinfo | None = None,
        default: Directive = "adaptive",
        retention_days: int = 30,
    ) -> None:
        self.recorders = {name: Recorder(control) for name, control in controls.items()}
        self.history, self.clock, self.default = history, clock, default
        self.alarms_of: Callable[[str], list[str]] = lambda _name: []  # what the daemon knows of a corridor
        self._zone, self._retention_s = zone, retention_days * 86_400
        self._unwritten: list[Entry] = []
        self._failure = ""
        self._pruned_s = -math.inf
        self._changing = asyncio.Lock()
        self.tick()

    def orders(self, name: str) -> StandingOrders:
        return self.history.orders.get(name) or StandingOrders()

    def local_time(self) -> datetime:
        return datetime.fromtimestamp(self.clock()).astimezone(self._zone)

    def tick(self) -> None:
        now_s, local = self.clock(), self.local_time()
        for name, recorder in self.recorders.items():
            signal_ids = (signal.id for signal in recorder.control.corridor.signals)
            recorder.control.obey(self.orders(name).at(local, signal_ids, self.default), now_s)
            self._unwritten += recorder.review(now_s)

    def on_decision(self, decision: Decision) -> None:
        self._unwritten += self.recorders[decision.corridor].on_decision(decision)

    def cycle_range_s(self, name: str) -> tuple[int, int]:
        control = self.recorders[name].control
        shortest_s = max(
            minimum_cycle_s(each.plan.sequence, minimum_splits_s(each.phase_table(), each.plan))
            for each in control.corridor.signals
        )
        return max(shortest_s, control.tuning.min_cycle_s), max(shortest_s, control.tuning.max_cycle_s)

    async def amend(
        self, name: str, change: Callable[[StandingOrders], StandingOrders], user: str, words: str
    ) -> None:
        """Orders take effect only once they are on the disk. Raises InputError or sqlite3.Error."""
        async with self._changing:
            before = self.orders(name)
            orders, (low_s, high_s) = change(before), self.cycle_range_s(name)
            named = {*orders.signals, *(period.signal for period in orders.schedule)}
            for signal_id in named - {*before.signals, *(period.signal for period in before.schedule)}:
                if signal_id is not None:
                    self.recorders[name].control.corridor.signal(signal_id)
            cycle_s = orders.fixed_cycle_s
            if cycle_s is not None and cycle_s != before.fixed_cycle_s and not low_s <= cycle_s <= high_s:
                raise InputError(f"this corridor can run a cycle of {low_s} to {high_s} s")
            await self.history.set_orders(orders, EventRow(name, self.clock(), None, user, words))
        log.info("operator_order", corridor=name, user=user, order=words)
        self.tick()

    def problems(self) -> Iterator[str]:
        if self._failure:
            yield f"the history cannot be written: {self._failure}"

    async def flush(self) -> None:
        entries, self._unwritten, now_s = self._unwritten, [], self.clock()
        try:
            if entries:
                await asyncio.shield(self.history.write(entries))
                entries, self._failure = [], ""
            if abs(now_s - self._pruned_s) >= _PRUNE_INTERVAL_S:
                self._pruned_s = now_s
                await self.history.prune(now_s - self._retention_s)
        except sqlite3.Error as error:
            if self._failure != str(error):
                log.error("history_not_written", cause=str(error))
            self._failure, self._unwritten = str(error), (entries + self._unwritten)[-MAX_UNWRITTEN:]

    async def keep_writing(self) -> None:
        while True:
            await self.flush()
            await asyncio.sleep(_WRITE_INTERVAL_S)
