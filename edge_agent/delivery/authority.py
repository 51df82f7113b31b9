"""Whether we may control the signal now. If so the order is delivered, and if not control is handed back."""

import math
from collections import Counter
from typing import NamedTuple

import structlog

from edge_agent.controller.view import ControllerView
from edge_agent.delivery.interface import Delivery
from edge_agent.modes import MODES, ORDERED, BudgetSpentError, Cause, TripError
from edge_agent.observations import ControllerSample
from edge_agent.settings import AgentSettings
from edge_agent.uplink.inbox import Inbox
from edge_agent.uplink.outbox import ControlState
from protocols.messages import Mode, PlanOrder, TimedPlan
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus
from protocols.transport import LinkError

NO_CONTACT_S = 5.0
TRIP_S = 120.0  # doubled by each trip that follows within the hour
MAX_TRIP_S = 3600.0
_MANUAL = (ControlStatus.MANUAL, ControlStatus.REMOTE_MANUAL, ControlStatus.LOCAL_MANUAL)

log = structlog.get_logger()


class _Suspension(NamedTuple):
    cause: Cause = Cause.TRIPPED
    detail: str = ""
    since_s: float = -math.inf
    length_s: float = 0.0


class Authority:
    def __init__(
        self,
        view: ControllerView,
        delivery: Delivery,
        inbox: Inbox,
        settings: AgentSettings,
        counters: Counter[str],
        now_s: float,
    ) -> None:
        self.cause, self.detail = Cause.STARTING, ""
        self.confirmed: PlanOrder | None = None  # the last order seen to run
        self.delivery = delivery
        self._view, self._inbox, self._settings, self._counters = view, inbox, settings, counters
        self._suspension = _Suspension()
        self._answered_s, self._link_error = now_s, ""

    @property
    def mode(self) -> Mode:
        return MODES[self.cause].mode

    @property
    def reason(self) -> str:
        return (MODES[self.cause].text + (f": {self.detail}" if self.detail else ""))[:500]

    def on_answer(self, now_s: float) -> None:
        self._answered_s, self._link_error = now_s, ""

    def on_link_error(self, error: LinkError) -> None:
        self._counters["link_errors"] += 1
        self._link_error = str(error)

    def state(self, now_s: float) -> ControlState:
        return ControlState(
            self._settings.delivery,
            self.cause,
            self.reason,
            self.confirmed,
            self._running(now_s),
            self.delivery.writes_left(now_s),
        )

    def _running(self, now_s: float) -> TimedPlan | None:
        if self.confirmed and self.delivery.times_greens:
            return self.confirmed.timing
        return None if self.cause is Cause.NO_CONTACT else self._view.running(now_s)

    async def act(self, sample: ControllerSample | None, now_s: float) -> None:
        """Call after each poll, with its sample if it gave one."""
        cause, detail = self._decide(now_s)
        try:
            if cause is Cause.ORDERED_ADAPTIVE and self._inbox.order and sample:
                if await self.delivery.deliver(self._inbox.order, sample, now_s):
                    self._confirm(self._inbox.order)
            elif sample:
                self.confirmed = None
                await self.delivery.release()
        except LinkError as error:
            self.on_link_error(error)
        except (TripError, BudgetSpentError, OSError) as error:
            self._suspend(error, now_s)
            cause, detail = self._decide(now_s)
        if (cause, detail) != (self.cause, self.detail):
            before, self.cause, self.detail = self.mode, cause, detail
            self._counters["mode_changes"] += before != self.mode
            log.info("mode", signal=self._view.signal.id, mode=self.mode, before=before, reason=self.reason)

    async def stop(self) -> None:
        """Hand control back now, as the agent is about to stop."""
        self.cause, self.detail, self.confirmed = Cause.STOPPING, "", None
        for _ in range(3 if self._view.ready else 0):
            try:
                await self.delivery.release()
                break
            except (LinkError, OSError) as error:
                log.warning("release_failed", signal=self._view.signal.id, cause=str(error))
        log.info("mode", signal=self._view.signal.id, mode=self.mode, reason=self.reason)

    def _confirm(self, order: PlanOrder) -> None:
        if self.confirmed is None or self.confirmed.timing != order.timing:
            self._counters["plans_confirmed"] += 1
            log.info(
                "plan_confirmed", signal=order.signal, serial=order.serial, cycle_s=order.timing.plan.cycle_s
            )
        self.confirmed = order

    def _decide(self, now_s: float) -> tuple[Cause, str]:
        unit, order = self._view.unit, self._inbox.live_order(now_s)
        foreign = unit.command and not self.delivery.is_ours(unit.command)
        suspended, why, since_s, length_s = self._suspension
        holding = (
            (
                Cause.NO_CONTACT,
                self._link_error and abs(now_s - self._answered_s) > NO_CONTACT_S,
                self._link_error,
            ),
            (Cause.STARTING, not self._view.ready, ""),
            (Cause.PREEMPT, unit.preempt, ""),
            (Cause.FLASH, unit.flash_status != ntcip.NOT_FLASH, ""),
            (Cause.OVERRULED, unit.manual or unit.control_status in _MANUAL, "manual control"),
            (Cause.OVERRULED, foreign, "a central command"),
            (Cause.UNFIT, self._view.unfit, self._view.unfit),
            (Cause.CLOCKS_DIFFER, self._inbox.follower.clock_error_s, ""),
            (Cause.SHADOW_SETTING, self._settings.delivery == "shadow", ""),
            (suspended, 0 <= now_s - since_s < length_s, why),
            (Cause.PLAN_REJECTED, now_s < self._inbox.rejection.until_s, self._inbox.rejection.reason),
        )
        for cause, holds, detail in holding:
            if holds:
                return cause, detail
        return (ORDERED[order.directive] if order else Cause.NO_ORDER), ""

    def _suspend(self, error: Exception, now_s: float) -> None:
        """Hand control back at the next poll, and stay out for longer each time that this repeats."""
        _, _, since_s, length_s = self._suspension
        again = now_s - since_s < length_s + MAX_TRIP_S
        cause = Cause.BUDGET_SPENT if isinstance(error, BudgetSpentError) else Cause.TRIPPED
        self._suspension = _Suspension(
            cause, str(error), now_s, min(2 * length_s, MAX_TRIP_S) if again else TRIP_S
        )
        self._counters["trips"] += 1
