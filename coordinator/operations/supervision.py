"""Between the corridors' control and the people who run it: their orders go in, and the record comes out."""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from datetime import datetime, tzinfo

import structlog

from coordinator.operations.alarms import AlarmBook, Condition, signal_conditions
from coordinator.operations.history import History
from coordinator.operations.measuring import Measuring
from coordinator.operations.orders import StandingOrders
from coordinator.operations.recorder import Recorder
from coordinator.operations.rows import Alarm, Entry, EventRow
from coordinator.operations.standing import OrderBook
from coordinator.operations.watching import Watching
from coordinator.stages.control import SILENT_S, CorridorControl
from coordinator.stages.decisions import Decision, OperatorOrders
from corridor.errors import InputError
from corridor.rules import minimum_cycle_s, minimum_splits_s
from protocols.messages import Directive
from protocols.transport import Clock

MAX_UNWRITTEN = 50_000  # entries kept while the disk fails
MEASURES_INTERVAL_S = 300.0
TRENDS_DAYS = 400
_PRUNE_INTERVAL_S = 60.0
_WRITE_INTERVAL_S = 1.0
_DAY_S = 86_400

log = structlog.get_logger()


class Supervisor:
    """Call `tick` about once a second. Whoever runs it may replace the four attributes that follow."""

    own_conditions: Callable[[], Iterable[Condition]]  # what the daemon knows to be wrong
    connected: Callable[[], bool]  # to the broker
    on_alarm: Callable[[Alarm], None]  # raised or cleared
    watching: Watching

    def __init__(
        self,
        controls: Mapping[str, CorridorControl],
        history: History,
        clock: Clock,
        zone: tzinfo | None = None,
        default: Directive = "adaptive",
        retention_days: int = 30,
        detail_days: int = 7,
    ) -> None:
        now_s = clock()
        self.recorders = {name: Recorder(control) for name, control in controls.items()}
        self.history, self.clock, self.zone, self.default = history, clock, zone, default
        self.alarms = AlarmBook(history.open_alarms, history.last_alarm_id)
        self.own_conditions, self.connected, self.on_alarm = tuple, lambda: True, lambda _alarm: None
        self.watching = Watching(lambda _publication: None, clock)
        self._orders = OrderBook(history, controls, now_s)
        self._measuring = {name: Measuring(control, now_s) for name, control in controls.items()}
        self._kept_days = retention_days, detail_days, max(retention_days, TRENDS_DAYS)
        self._unwritten: list[Entry] = []
        self._failure = ""
        self._pruned_s, self._measured_s, self._deaf_s, self._ticked_s = -math.inf, now_s, now_s, now_s
        self._writing = asyncio.Lock()
        for name in controls:
            self._obey(name, self.local_time())

    def orders(self, name: str) -> StandingOrders:
        return self._orders[name]

    def stored(self, name: str) -> bool:
        """Whether the orders in force are on the disk."""
        return name not in self._orders.unstored

    def local_time(self) -> datetime:
        return datetime.fromtimestamp(self.clock()).astimezone(self.zone)

    def _in_force(self, name: str, orders: StandingOrders, local: datetime) -> OperatorOrders:
        return orders.at(local, self.recorders[name].with_edges, self.default)

    def _obey(self, name: str, local: datetime) -> None:
        self.recorders[name].control.obey(self._in_force(name, self.orders(name), local), self.clock())

    def tick(self) -> None:
        now_s, local = self.clock(), self.local_time()
        utc_offset = local.utcoffset()
        for name, recorder in self.recorders.items():
            orders = self.orders(name)
            self._obey(name, local)
            self._unwritten += recorder.review(now_s)
            self._measuring[name].review(orders.trial, utc_offset.total_seconds() if utc_offset else 0, now_s)
            ended = [str(key) for key, each in orders.timed.items() if self._ticked_s < each.until_s <= now_s]
            if ended:
                words = f"the timed order ran out at signal {', '.join(ended)}"
                self._unwritten.append(EventRow(name, now_s, None, "", words))
        self._ticked_s = now_s
        self._review_alarms(now_s)

    def conditions(self, names: Collection[str]) -> Iterator[Condition]:
        """All that is wrong at this moment, with the coordinator itself and with these corridors."""
        yield from (each for each in self.own_conditions() if not each.corridor or each.corridor in names)
        yield from (Condition("", None, "history", text) for text in self.problems())
        now_s = self.clock()
        for name in names:
            recorder = self.recorders[name]
            if self.orders(name).lost:
                text = (
                    "the operator's orders were lost, so the corridor is in shadow until an operator chooses"
                )
                yield Condition(name, None, "orders-lost", text)
            for signal_id in recorder.with_edges:
                yield from signal_conditions(name, signal_id, recorder.status(signal_id, now_s))

    def _review_alarms(self, now_s: float) -> None:
        """Without the broker every edge is silent, and that is one alarm, not one for each."""
        if not self.connected():
            self._deaf_s = now_s
        conditions = list(self.conditions(self.recorders))
        unheard = {each.key[:2] for each in conditions if each.kind == "silent"}
        if abs(now_s - self._deaf_s) < SILENT_S:
            conditions = [each for each in conditions if each.kind != "silent"]
        for alarm in self.alarms.review(conditions, unheard, now_s):
            event = "alarm_raised" if alarm.cleared_s is None else "alarm_cleared"
            log.warning(event, corridor=alarm.corridor, signal=alarm.signal, kind=alarm.kind, text=alarm.text)
            self._unwritten.append(alarm)
            self.on_alarm(alarm)

    def acknowledge(self, ids: Container[int], user: str) -> list[Alarm]:
        done = self.alarms.acknowledge(ids, user, self.clock())
        self._unwritten += done
        return done

    def on_decision(self, decision: Decision) -> None:
        self._unwritten += self.recorders[decision.corridor].on_decision(decision)

    def cycle_range_s(self, name: str) -> tuple[int, int]:
        control = self.recorders[name].control
        shortest_s = max(
            minimum_cycle_s(each.plan.sequence, minimum_splits_s(each.phase_table(), each.plan))
            for each in control.corridor.signals
            if each.control != "agency"
        )
        return max(shortest_s, control.tuning.min_cycle_s), max(shortest_s, control.tuning.max_cycle_s)

    async def amend(
        self,
        name: str,
        change: Callable[[StandingOrders], StandingOrders],
        user: str,
        words: str,
        *,
        withdraws: bool = False,
    ) -> None:
        """An order that takes control away holds at once, and `stored` tells whether it reached the disk.

        Any other takes effect only once it is on the disk. Raises InputError or sqlite3.Error.
        """
        before, local = self.orders(name), self.local_time()
        orders, audit = change(before), EventRow(name, self.clock(), None, user, words)
        self._check(name, before, orders)
        old, new = (
            {key for key, each in self._in_force(name, them, local).directives.items() if each == "adaptive"}
            for them in (before, orders)
        )
        if withdraws or new < old:
            self._orders.enforce(orders, audit)
            self._obey(name, local)
            await self._orders.try_to_store()
        else:
            await self._orders.store_then_enforce(before, orders, audit)
            self._obey(name, self.local_time())
        log.info("operator_order", corridor=name, user=user, order=words, stored=self.stored(name))

    def _check(self, name: str, before: StandingOrders, orders: StandingOrders) -> None:
        """Only what is new, so that a changed corridor file does not block every later order."""
        old, new = (
            {*each.signals, *each.timed, *(period.signal for period in each.schedule)}
            for each in (before, orders)
        )
        corridor = self.recorders[name].control.corridor
        for signal_id in new - old:
            if signal_id is not None and corridor.signal(signal_id).control != "adaptive":
                raise InputError(
                    f"signal {signal_id} takes no orders: its corridor file keeps the agency's plan there"
                )
        if orders.fixed_cycle_s is not None and orders.fixed_cycle_s != before.fixed_cycle_s:
            low_s, high_s = self.cycle_range_s(name)
            if not low_s <= orders.fixed_cycle_s <= high_s:
                raise InputError(f"this corridor can run a cycle of {low_s} to {high_s} s")

    def problems(self) -> Iterator[str]:
        if self._failure:
            yield f"the history cannot be written: {self._failure}"

    async def flush(self, measures_of: Iterable[str] = ()) -> None:
        """Measures are written every few minutes, and those of the corridors named are written now."""
        now_s = self.clock()
        if abs(now_s - self._measured_s) >= MEASURES_INTERVAL_S:
            self._measured_s, measures_of = now_s, self._measuring
        for name in measures_of:
            self._unwritten += self._measuring[name].take()
        await asyncio.shield(self._write(now_s))

    async def _write(self, now_s: float) -> None:
        async with self._writing:
            entries, self._unwritten = self._unwritten, []
            try:
                if entries or self._orders.unstored:
                    await self._orders.store()
                    await self.history.write(entries)
                    entries, self._failure = [], ""
                if abs(now_s - self._pruned_s) >= _PRUNE_INTERVAL_S:
                    self._pruned_s = now_s
                    rows_s, greens_s, hours_s = (now_s - days * _DAY_S for days in self._kept_days)
                    await self.history.prune(rows_s, greens_s, hours_s, self.recorders)
            except sqlite3.Error as error:
                if self._failure != str(error):
                    log.error("history_not_written", cause=str(error))
                self._failure, self._unwritten = str(error), (entries + self._unwritten)[-MAX_UNWRITTEN:]

    async def keep_writing(self) -> None:
        while True:
            await self.flush()
            await asyncio.sleep(_WRITE_INTERVAL_S)
