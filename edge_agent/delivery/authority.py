"""Whether we may control the signal now. If so the order is delivered, and if not control is handed back."""

import math
from collections import Counter
from typing import NamedTuple

import structlog

from edge_agent.controller.commands import Commands
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.interface import Binding, Delivery
from edge_agent.delivery.loader import Loader
from edge_agent.delivery.pattern import PatternDelivery
from edge_agent.delivery.phase_control import PhaseControlDelivery
from edge_agent.modes import MODES, ORDERED, BudgetSpentError, Cause, PlanRefusedError, TripError
from edge_agent.observations import ControllerSample
from edge_agent.planner import Neighbours
from edge_agent.sensing import TrafficEstimator
from edge_agent.settings import AgentSettings
from edge_agent.uplink.inbox import Inbox, Rejection
from edge_agent.uplink.outbox import ControlState
from protocols import messages
from protocols.messages import Mode, PlanOrder, TimedPlan
from protocols.messages.status import EdgeAlarm
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus
from protocols.transport import LinkError

NO_CONTACT_S = 5.0
TRIP_S = 120.0  # doubled by each trip that follows within the hour
MAX_TRIP_S = 3600.0
_STATE_S = 5.0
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
        ledger: Ledger,
        inbox: Inbox,
        estimator: TrafficEstimator,
        neighbours: Neighbours,
        settings: AgentSettings,
        counters: Counter[str],
        now_s: float,
    ) -> None:
        self.cause, self.detail = Cause.STARTING, ""
        self.confirmed: PlanOrder | None = None  # the last order seen to run
        self._ledger, self.commands = ledger, Commands(view, ledger)
        self._loader = loader = Loader(view, self.commands, ledger, settings.writes_per_day)
        self._phase_control = PhaseControlDelivery(
            view, self.commands, loader, estimator, neighbours, settings
        )
        self._deliveries: dict[messages.Delivery, Delivery] = {
            "pattern": PatternDelivery(view, self.commands, loader),
            "phase-control": self._phase_control,
        }
        self._chosen = settings.delivery
        self._foreign, self._foreign_s = "", -math.inf
        self._state: tuple[object, float, ControlState] | None = None
        self._view, self._inbox, self._settings, self._counters = view, inbox, settings, counters
        self._suspension = _Suspension()
        self._answered_s, self._link_error = now_s, ""

    @property
    def mode(self) -> Mode:
        return MODES[self.cause].mode

    @property
    def reason(self) -> str:
        return (MODES[self.cause].text + (f": {self.detail}" if self.detail else ""))[:500]

    def bind(self, binding: Binding) -> None:
        self._phase_control.binding = binding

    def _promised(self, cause: Cause) -> bool:
        """Whether the end of phase control must wait for a broadcast to come true. That takes a few seconds."""
        binding = self._phase_control.binding
        ending = cause is not Cause.ORDERED_ADAPTIVE or self._chosen != "phase-control"
        return binding is not None and ending and binding.keeps_control(cause)

    def on_answer(self, now_s: float) -> None:
        self._answered_s, self._link_error = now_s, ""

    def on_link_error(self, error: LinkError) -> None:
        self._counters["link_errors"] += 1
        self._link_error = str(error)

    def state(self, now_s: float, alarms: tuple[EdgeAlarm, ...] = ()) -> ControlState:
        """Asked for at every poll, so it is built again only when it may have changed."""
        view, delivery = self._view, self._deliveries.get(self._chosen)
        facts = (
            self.cause,
            self.detail,
            self.confirmed,
            self._chosen,
            view.unit.pattern,
            view.revision,
            alarms,
        )
        if self._state and self._state[0] == facts and 0 <= now_s - self._state[1] < _STATE_S:
            return self._state[2]
        state = ControlState(
            self._chosen,
            self.cause,
            self.reason,
            self.confirmed,
            self._running(delivery, now_s),
            self._loader.writes_left(now_s) if delivery else None,
            alarms,
            delivery.max_greens_s() if delivery and view.ready and not view.unfit_for(self._chosen) else None,
            self._settings.delivery,
            delivery.end_reasons() if delivery else None,
        )
        self._state = facts, now_s, state
        return state

    def _running(self, delivery: Delivery | None, now_s: float) -> TimedPlan | None:
        if self.confirmed and delivery and (timing := delivery.running()):
            return timing
        return None if self.cause is Cause.NO_CONTACT else self._view.running(now_s)

    async def act(self, sample: ControllerSample | None, now_s: float) -> None:
        """Call after each poll, with its sample if it gave one."""
        order = self._inbox.live_order(now_s)
        self._choose(order)
        leftovers = False
        if sample:
            if self._ledger.is_new:
                may_write = self._settings.delivery != "shadow"
                leftovers = self.commands.claim_leftovers(self._settings.spare_patterns or (), may_write)
            if foreign := self.commands.foreign(now_s):
                self._foreign, self._foreign_s = foreign, now_s
        cause, detail = self._decide(now_s)
        sample = None if self._promised(cause) else sample
        try:
            if cause is Cause.ORDERED_ADAPTIVE and order and sample and not leftovers:
                if await self._deliveries[self._chosen].deliver(order, sample, now_s):
                    self._confirm(order)
            elif sample:
                await self._release()
        except LinkError as error:
            self.on_link_error(error)
        except PlanRefusedError as error:
            assert order is not None
            self._inbox.order, self._inbox.rejection = (
                None,
                Rejection(order.serial, str(error), order.expires_s),
            )
            self._counters["orders_rejected"] += 1
            cause, detail = self._decide(now_s)
        except (TripError, BudgetSpentError, OSError) as error:
            self._suspend(error, now_s)
            cause, detail = self._decide(now_s)
        if (cause, detail) != (self.cause, self.detail):
            before, self.cause, self.detail = self.mode, cause, detail
            self._counters["mode_changes"] += before != self.mode
            log.info("mode", signal=self._view.signal.id, mode=self.mode, before=before, reason=self.reason)

    def _choose(self, order: PlanOrder | None) -> None:
        """The setting caps what is written. Under it, the order's scheme decides."""
        chosen = self._settings.delivery
        if chosen == "phase-control" and order and order.chosen_scheme == "pattern":
            chosen = "pattern"
        if chosen != self._chosen:
            self._deliveries[self._chosen].forget()
            self._chosen, self.confirmed = chosen, None

    async def _release(self) -> None:
        self.confirmed = None
        self._loader.cancel()
        for delivery in self._deliveries.values():
            delivery.forget()
        await self.commands.release()

    async def stop(self) -> None:
        """Hand control back now, as the agent is about to stop."""
        self.cause, self.detail, self.confirmed = Cause.STOPPING, "", None
        for _ in range(3 if self._view.ready else 0):
            try:
                await self._release()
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
        return self._controller_cause(now_s) or self._own_cause(now_s)

    def _controller_cause(self, now_s: float) -> tuple[Cause, str] | None:
        view, unit = self._view, self._view.unit
        if self._link_error and abs(now_s - self._answered_s) > NO_CONTACT_S:
            return Cause.NO_CONTACT, self._link_error
        if not view.ready:
            return Cause.STARTING, ""
        if unit.preempt:
            return Cause.PREEMPT, ""
        if unit.flash_status != ntcip.NOT_FLASH:
            return Cause.FLASH, ""
        if unit.manual or unit.control_status in _MANUAL:
            return Cause.OVERRULED, "manual control"
        # A central system's command may lapse between its writes, and the gaps are not ours to take.
        if abs(now_s - self._foreign_s) < self._settings.yield_s:
            return Cause.OVERRULED, f"a central command for {self._foreign}"
        if self._chosen != "shadow" and (unfit := view.unfit_for(self._chosen)):
            return Cause.UNFIT, unfit
        return None

    def _own_cause(self, now_s: float) -> tuple[Cause, str]:
        inbox, (suspended, why, since_s, length_s) = self._inbox, self._suspension
        if inbox.follower.clock_error_s:
            return Cause.CLOCKS_DIFFER, ""
        if self._chosen == "shadow":
            return Cause.SHADOW_SETTING, ""
        if objection := self._view.scheduled.objection:
            return Cause.SCHEDULED, f"it calls for {objection}"
        if 0 <= now_s - since_s < length_s:
            return suspended, why
        if now_s < inbox.rejection.until_s:
            return Cause.PLAN_REJECTED, inbox.rejection.reason
        order = inbox.live_order(now_s)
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
