"""One signal's edge agent. It is given a link and a clock, and returns what to publish."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial

import structlog
from msgspec import structs

from corridor.errors import InputError
from corridor.model import Corridor
from edge_agent.controller import ControllerView
from edge_agent.delivery import Courier
from edge_agent.following import Follower
from edge_agent.modes import MODES, ORDERED, BudgetSpentError, Cause, TripError
from edge_agent.observations import ControllerSample
from edge_agent.phase_control import Neighbours
from edge_agent.reporting import GreenLog
from edge_agent.sensing import TrafficEstimator
from edge_agent.settings import AgentSettings
from edge_agent.store import Ledger, MemoryStore, Store
from edge_agent.uplink import Uplink
from protocols import messages
from protocols.messages import Discharge, Forecast, Mode, PlanOrder, StageCall, Status, TimedPlan
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus, SplitMode
from protocols.transport import Clock, ControllerLink, LinkError, Publication

STATUS_INTERVAL_S = 10.0
NO_CONTACT_S = 5.0
TRIP_S = 120.0  # doubled by each trip that follows within the hour
MAX_TRIP_S = 3600.0
SAVE_INTERVAL_S = 900.0
MAX_ORDERS_PER_TICK = 20
_LEARNED = "learned.json"
_MANUAL = (ControlStatus.MANUAL, ControlStatus.REMOTE_MANUAL, ControlStatus.LOCAL_MANUAL)
_PED_RECALLS = (SplitMode.PED_RECALL, SplitMode.MAX_AND_PED_RECALL)

log = structlog.get_logger()


class EdgeAgent:
    """Call `tick` about once a second or oftener. Messages and datagrams may come at any time between."""

    def __init__(
        self,
        corridor: Corridor,
        signal_id: int,
        link: ControllerLink,
        settings: AgentSettings,
        clock: Clock,
        store: Store | None = None,
        estimator: TrafficEstimator | None = None,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.estimator = estimator or TrafficEstimator(corridor, signal_id, settings.sensing)
        self.cause, self.detail = Cause.STARTING, ""
        self.on_sample: Callable[[ControllerSample], None] | None = None
        self._corridor_id, self._signal = corridor.id, corridor.signal(signal_id)
        self._settings, self._clock, self._store = settings, clock, store or MemoryStore()
        ledger = Ledger(self._store, signal_id)
        self.view = ControllerView(link, self._signal, settings, ledger, clock)
        self._neighbours = Neighbours(corridor, signal_id)
        self._courier = Courier(self.view, ledger, settings, self._neighbours)
        self._follower = Follower(settings.coordinator)
        self._uplink = Uplink(self.counters, clock())
        self._greens = GreenLog()
        self._inbox: list[PlanOrder] = []
        self._order: PlanOrder | None = None
        self._call: StageCall | None = None
        self.confirmed: PlanOrder | None = None
        self._rejected: tuple[int, str, float] = (
            0,
            "",
            -math.inf,
        )  # serial, reason, and until when it counts
        self._suspension: tuple[Cause, str, float, float] = (Cause.TRIPPED, "", -math.inf, 0.0)  # since, for
        self._answered_s = self._saved_s = self._forecast_s = clock()
        self._status_s = -math.inf
        self._said: object = None
        self._link_error = ""
        if learned := self._store.load(_LEARNED):
            try:
                self.estimator.restore(learned)
            except (
                InputError
            ) as error:  # It can all be learned again, so the signal need not wait for a person.
                self._store.save(f"{_LEARNED}.unread", learned)
                log.warning("learned_state_set_aside", file=self._store.place(_LEARNED), cause=str(error))

    @property
    def mode(self) -> Mode:
        return MODES[self.cause].mode

    @property
    def reason(self) -> str:
        return (MODES[self.cause].text + (f": {self.detail}" if self.detail else ""))[:500]

    def subscriptions(self) -> list[str]:
        name = self._corridor_id
        signals = sorted({*self.estimator.upstream_signals, *self._neighbours.downstream_signals})
        adjacent = (messages.topic(Discharge, name, each) for each in signals)
        return [messages.topic(StageCall, name), messages.topic(PlanOrder, name, self._signal.id), *adjacent]

    def on_datagram(self, data: bytes) -> None:
        self.estimator.on_datagram(data, self._clock())

    def on_message(self, publication: Publication) -> None:
        try:
            message = messages.decode(publication)
        except messages.BadMessageError:
            message = None
        if isinstance(message, Discharge):
            self.estimator.on_discharge(message, self._clock())
            self._neighbours.on_discharge(message)
        elif not isinstance(message, StageCall | PlanOrder) or message.corridor != self._corridor_id:
            self.counters["bad_messages"] += 1
        elif isinstance(message, PlanOrder) and message.signal != self._signal.id:
            self.counters["orders_for_others"] += 1
        elif not self._follower.heeds(message, self._clock()):
            self.counters["rival_messages"] += 1
        elif isinstance(message, StageCall):
            self._call = message
        elif len(self._inbox) < MAX_ORDERS_PER_TICK:
            self._inbox.append(message)
        else:
            self.counters["orders_shed"] += 1

    async def tick(self) -> list[Publication]:
        sample = await self._poll()
        now_s = self._clock()
        self.estimator.advance(now_s)
        while self._inbox and self.view.ready:
            self._consider(self._inbox.pop(0), now_s)
        cause, detail = self._decide(now_s)
        try:
            if cause is Cause.ORDERED_ADAPTIVE and self._order and sample:
                await self._deliver(self._order, sample, now_s)
            elif sample and self._settings.delivery != "shadow":
                self.confirmed = None
                await self._courier.release()
        except LinkError as error:
            self._note_link_error(error)
        except (TripError, BudgetSpentError, OSError) as error:
            self._suspend(error, now_s)
            cause, detail = self._decide(now_s)
        if (cause, detail) != (self.cause, self.detail):
            before, self.cause, self.detail = self.mode, cause, detail
            self.counters["mode_changes"] += before != self.mode
            log.info("mode", signal=self._signal.id, mode=self.mode, before=before, reason=self.reason)
        if not 0 <= now_s - self._saved_s < SAVE_INTERVAL_S:
            self._save_learned()
        return self._uplink.admit(self._messages(now_s), now_s)

    async def release(self) -> list[Publication]:
        """Hand control back now, as the agent is about to stop. Returns its last status."""
        self.cause, self.detail, self.confirmed = Cause.STOPPING, "", None
        if self._settings.delivery != "shadow" and self.view.ready:
            for _ in range(3):
                try:
                    await self._courier.release()
                    break
                except (LinkError, OSError) as error:
                    log.warning("release_failed", signal=self._signal.id, cause=str(error))
        log.info("mode", signal=self._signal.id, mode=self.mode, reason=self.reason)
        self._save_learned()
        return [messages.encode(self._status(self._clock()))]

    def _save_learned(self) -> None:
        self._saved_s = self._clock()
        try:
            self._store.save(_LEARNED, self.estimator.learned())
        except OSError as error:
            log.warning("learned_state_not_saved", cause=str(error))

    def _note_link_error(self, error: LinkError) -> None:
        self.counters["link_errors"] += 1
        self._link_error = str(error)

    async def _poll(self) -> ControllerSample | None:
        try:
            sample = await self.view.poll()
        except LinkError as error:
            self._note_link_error(error)
            return None
        self._answered_s, self._link_error = self._clock(), ""
        if sample is not None:
            self.counters["polls"] += 1
            self.estimator.on_sample(sample)
            self._greens.observe(sample)
            if self.on_sample:
                self.on_sample(sample)
        return sample

    def _consider(self, order: PlanOrder, now_s: float) -> None:
        """A stale order is ignored. A fresh one with a bad plan also ends the one before it."""
        fault = stale = self._follower.staleness(order, now_s)
        if not stale and order.directive != "agency":
            plan, settings = order.timing.plan, self._settings
            recalls = {number for number, mode in self.view.split_modes().items() if mode in _PED_RECALLS}
            fault = next(iter(self.view.database.plan_faults(plan, recalls)), "")
            if not settings.min_cycle_s <= plan.cycle_s <= settings.max_cycle_s:
                fault = f"a cycle of {plan.cycle_s} s is outside {settings.min_cycle_s} to {settings.max_cycle_s} s"
            if abs(order.timing.zero_s - now_s) > 30 * 86_400:
                fault = "its time base is more than 30 days away"
        if fault:
            self.counters["orders_rejected"] += 1
            log.warning("order_rejected", signal=self._signal.id, serial=order.serial, reason=fault)
        if not stale:
            self._order = None if fault else order
            self._rejected = (
                (order.serial, fault[:500], order.expires_s) if fault else (*self._rejected[:2], -math.inf)
            )

    def _decide(self, now_s: float) -> tuple[Cause, str]:
        unit, order = self.view.unit, self._order
        foreign = unit.command and not self._courier.is_ours(unit.command)
        suspended, why, since_s, length_s = self._suspension
        live = order is not None and order.time_s - 60 < now_s < order.expires_s
        holding = (
            (
                Cause.NO_CONTACT,
                self._link_error and abs(now_s - self._answered_s) > NO_CONTACT_S,
                self._link_error,
            ),
            (Cause.STARTING, not self.view.ready, ""),
            (Cause.PREEMPT, unit.preempt, ""),
            (Cause.FLASH, unit.flash_status != ntcip.NOT_FLASH, ""),
            (Cause.OVERRULED, unit.manual or unit.control_status in _MANUAL, "manual control"),
            (Cause.OVERRULED, foreign, "a central command"),
            (Cause.UNFIT, self.view.unfit, self.view.unfit),
            (Cause.CLOCKS_DIFFER, self._follower.clock_error_s, ""),
            (Cause.SHADOW_SETTING, self._settings.delivery == "shadow", ""),
            (suspended, 0 <= now_s - since_s < length_s, why),
            (Cause.PLAN_REJECTED, now_s < self._rejected[2], self._rejected[1]),
        )
        for cause, holds, detail in holding:
            if holds:
                return cause, detail
        return (ORDERED[order.directive] if order and live else Cause.NO_ORDER), ""

    def _suspend(self, error: Exception, now_s: float) -> None:
        """Hand control back at the next poll, and stay out for longer each time that this repeats."""
        _, _, since_s, length_s = self._suspension
        again = now_s - since_s < length_s + MAX_TRIP_S
        cause = Cause.BUDGET_SPENT if isinstance(error, BudgetSpentError) else Cause.TRIPPED
        self._suspension = cause, str(error), now_s, min(2 * length_s, MAX_TRIP_S) if again else TRIP_S
        self.counters["trips"] += 1

    async def _deliver(self, order: PlanOrder, sample: ControllerSample, now_s: float) -> None:
        if self._settings.delivery == "pattern":
            running = await self._courier.by_pattern(order, now_s)
        else:
            running = await self._courier.by_phase_control(
                order, sample, partial(self.estimator.outlook, now_s), now_s
            )
        if running and order is not self.confirmed:
            if self.confirmed is None or self.confirmed.timing != order.timing:
                self.counters["plans_confirmed"] += 1
                log.info(
                    "plan_confirmed",
                    signal=self._signal.id,
                    serial=order.serial,
                    cycle_s=order.timing.plan.cycle_s,
                )
            self.confirmed = order

    def running(self, now_s: float) -> TimedPlan | None:
        if self.confirmed and self._settings.delivery == "phase-control":
            return self.confirmed.timing
        return None if self.cause is Cause.NO_CONTACT else self.view.running(now_s)

    def forecast(self, now_s: float, serial: int = 0) -> Forecast:
        timing = self.running(now_s) or TimedPlan(plan=self._signal.plan, zero_s=0)
        if timing.plan.splits_s.keys() != self._signal.plan.splits_s.keys():
            timing = TimedPlan(plan=self._signal.plan, zero_s=0)
        horizon_s = max(timing.plan.cycle_s + 1, 66)
        greens = self._greens.expected(timing, self._signal.phase_table(), now_s, horizon_s)
        groups = self.estimator.forecast(now_s, greens, horizon_s)
        return Forecast(
            corridor=self._corridor_id, signal=self._signal.id, time_s=now_s, serial=serial, groups=groups
        )

    def _messages(self, now_s: float) -> list[Status | Forecast | Discharge]:
        found: list[Status | Forecast | Discharge] = []
        call, self._call = self._call, None
        facts = (
            self.cause,
            self.confirmed,
            self._rejected[0],
            self.view.unit.pattern,
            self.view.in_transition,
        )
        if call or facts != self._said or not 0 <= now_s - self._status_s < STATUS_INTERVAL_S:
            self._said, self._status_s = facts, now_s
            found.append(self._status(now_s))
        # A coordinator calls twice a cycle. With none, forecasts go out as often all the same.
        unasked_s = self.view.cycle_s * (1.0 if self._order and now_s < self._order.expires_s else 0.5)
        if call or not 0 <= now_s - self._forecast_s < unasked_s:
            self._forecast_s = now_s
            found.append(self.forecast(now_s, call.serial if call else 0))
        if discharge := self.estimator.discharge(now_s):
            found.append(structs.replace(discharge, intent=self._neighbours.intent()))
        return found

    def _status(self, now_s: float) -> Status:
        delivery = self._settings.delivery
        return Status(
            corridor=self._corridor_id,
            signal=self._signal.id,
            time_s=now_s,
            mode=self.mode,
            reason=self.reason,
            delivery=delivery,
            available=MODES[self.cause].available,
            running=self.running(now_s),
            in_transition=self.view.in_transition,
            writes_left=self._courier.writes_left(now_s) if delivery == "pattern" else None,
            following=self._follower.coordinator,
            confirmed_serial=self.confirmed.serial if self.confirmed else 0,
            rejected_serial=self._rejected[0],
            rejection=self._rejected[1],
            greens=self._greens.recent(now_s),
            sensing=self.estimator.health(),
        )
