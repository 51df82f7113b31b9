"""What the coordinator has sent: its latest stage call, and the order that stands."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import structlog

from edge_agent.uplink.following import Follower
from protocols.messages import PlanOrder, StageCall, TimedPlan, Watch

MAX_ORDERS_PER_TICK = 20

log = structlog.get_logger()


class Rejection(NamedTuple):
    serial: int = 0
    reason: str = ""
    until_s: float = -math.inf


class Inbox:
    def __init__(self, corridor_id: str, signal_id: int, coordinator: str, counters: Counter[str]) -> None:
        self.follower = Follower(coordinator)
        self.order: PlanOrder | None = None  # the last that was accepted; it may have expired
        self.rejection = Rejection()
        self._watch_s = -math.inf, 0.0  # when the last request came, and how long it lasts
        self._corridor_id, self._signal_id, self._counters = corridor_id, signal_id, counters
        self._unread: list[PlanOrder] = []
        self._call: StageCall | None = None

    def receive(self, message: object, now_s: float) -> None:
        if not isinstance(message, StageCall | PlanOrder | Watch) or message.corridor != self._corridor_id:
            self._counters["bad_messages"] += 1
        elif not isinstance(message, StageCall) and message.signal != self._signal_id:
            self._counters["orders_for_others"] += 1
        elif isinstance(message, Watch):
            self._watch_s = now_s, message.for_s
        elif not self.follower.heeds(message, now_s):
            self._counters["rival_messages"] += 1
        elif isinstance(message, StageCall):
            self._call = message
        elif len(self._unread) < MAX_ORDERS_PER_TICK:
            self._unread.append(message)
        else:
            self._counters["orders_shed"] += 1

    def watched(self, now_s: float) -> bool:
        return 0 <= now_s - self._watch_s[0] < self._watch_s[1]

    def take_call(self) -> StageCall | None:
        call, self._call = self._call, None
        return call

    def live_order(self, now_s: float) -> PlanOrder | None:
        order = self.order
        return order if order and order.time_s - 60 < now_s < order.expires_s else None

    def review(self, fault_of: Callable[[TimedPlan, float], str], now_s: float) -> None:
        """A stale order is ignored. A fresh one with a bad plan also ends the one before it."""
        while self._unread:
            order = self._unread.pop(0)
            fault = stale = self.follower.staleness(order, now_s)
            if not stale and order.directive != "agency":
                fault = fault_of(order.timing, now_s)
            if fault:
                self._counters["orders_rejected"] += 1
                log.warning("order_rejected", signal=self._signal_id, serial=order.serial, reason=fault)
            if stale:
                continue
            if fault:
                self.order, self.rejection = None, Rejection(order.serial, fault[:500], order.expires_s)
            else:
                self.order, self.rejection = order, self.rejection._replace(until_s=-math.inf)
