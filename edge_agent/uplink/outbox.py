"""What an edge tells the coordinator and its neighbours, and when."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from msgspec import structs

from edge_agent.controller.view import ControllerView
from edge_agent.modes import MODES, Cause
from edge_agent.observations import ControllerSample
from edge_agent.planner import Neighbours
from edge_agent.sensing import TrafficEstimator
from edge_agent.uplink.budget import UplinkBudget
from edge_agent.uplink.endings import infer_ending
from edge_agent.uplink.greens import GreenLog
from edge_agent.uplink.inbox import Inbox
from edge_agent.uplink.live import LIVE_INTERVAL_S, live_state
from edge_agent.uplink.measures import GreenMeter, phase_detectors
from protocols.messages import Delivery, Discharge, EdgeAlarm, Forecast, PlanOrder, Status, TimedPlan, encode
from protocols.messages.priority import PriorityRequest
from protocols.ntcip import objects as ntcip
from protocols.transport import Publication

STATUS_INTERVAL_S = 10.0
_MAX_ALARMS = 32
_FLASH = EdgeAlarm(kind="flash", text=MODES[Cause.FLASH].text)


class ControlState(NamedTuple):
    """How control stands at one instant."""

    delivery: Delivery
    cause: Cause
    reason: str
    confirmed: PlanOrder | None
    running: TimedPlan | None
    writes_left: int | None
    alarms: tuple[EdgeAlarm, ...] = ()
    max_greens_s: dict[int, float] | None = None
    highest_delivery: Delivery | None = None
    end_reasons: Mapping[int, str] | None = None  # the planner's, by phase, while it times the greens


class Outbox:
    def __init__(
        self,
        corridor_id: str,
        view: ControllerView,
        inbox: Inbox,
        estimator: TrafficEstimator,
        neighbours: Neighbours,
        counters: Counter[str],
        now_s: float,
    ) -> None:
        self.greens = GreenLog()
        self.requests: tuple[PriorityRequest, ...] = ()  # for the next status
        self._corridor_id, self._view, self._inbox = corridor_id, view, inbox
        self._estimator, self._neighbours = estimator, neighbours
        self._budget = UplinkBudget(counters, now_s)
        self._forecast_s, self._status_s = now_s, -math.inf
        self._said: object = None
        self._counters = counters
        self._meter = GreenMeter(
            phase_detectors(view.signal), self._why_ended, lambda: estimator.health().detector_faults
        )
        self._end_reasons: Mapping[int, str] | None = None
        self._unshown: ControllerSample | None = None
        self._live_s = -math.inf

    @property
    def _in_flash(self) -> bool:
        return self._view.unit.flash_status != ntcip.NOT_FLASH

    def observe(self, sample: ControllerSample) -> None:
        self._unshown = sample
        self.greens.observe(sample)
        if not self._in_flash:  # Flash has no greens, and is no red either.
            self._meter.observe(sample)

    def _why_ended(self, number: int, start_s: float, end_s: float) -> str:
        view = self._view
        if view.unit.preempt:
            return "preempt"
        planned = self._end_reasons.get(number) if self._end_reasons else None
        return planned or infer_ending(number, start_s, end_s, view.database.phases, view.running(end_s))

    def due(self, state: ControlState, now_s: float) -> list[Publication]:
        found: list[Status | Forecast | Discharge] = []
        view, order, call = self._view, self._inbox.order, self._inbox.take_call()
        facts = (
            state.cause,
            state.confirmed,
            self._inbox.rejection.serial,
            view.unit.pattern,
            view.in_transition,
            self._in_flash,
            [alarm.kind for alarm in state.alarms],
        )
        if call or facts != self._said or not 0 <= now_s - self._status_s < STATUS_INTERVAL_S:
            self._said, self._status_s = facts, now_s
            found.append(self.status(state, now_s))
        # A coordinator calls twice a cycle. With none, forecasts go out as often all the same.
        unasked_s = view.cycle_s * (1.0 if order and now_s < order.expires_s else 0.5)
        if call or not 0 <= now_s - self._forecast_s < unasked_s:
            self._forecast_s = now_s
            found.append(self.forecast(state.running, now_s, call.serial if call else 0))
        if discharge := self._estimator.discharge(now_s):
            found.append(structs.replace(discharge, intent=self._neighbours.intent()))
        self._end_reasons = state.end_reasons
        admitted = self._budget.admit(found, now_s)
        return admitted + self._live(now_s) if self._inbox.watched(now_s) else admitted

    def _live(self, now_s: float) -> list[Publication]:
        """Outside the budget, so that being watched costs the signal no forecast."""
        sample, self._unshown = self._unshown, None
        if sample is None or 0 <= now_s - self._live_s < LIVE_INTERVAL_S:
            return []
        self._live_s = now_s
        publication = encode(
            live_state(
                self._corridor_id,
                self._view.signal.id,
                sample,
                self._in_flash,
                self.greens.since_s,
                self._meter.last_greens,
                self._estimator,
                now_s,
            )
        )
        self._counters["live_bytes"] += len(publication.topic) + len(publication.payload)
        return [publication]

    def forecast(self, timing: TimedPlan | None, now_s: float, serial: int = 0) -> Forecast:
        signal = self._view.signal
        if timing is None or timing.plan.splits_s.keys() != signal.plan.splits_s.keys():
            timing = TimedPlan(plan=signal.plan, zero_s=0)
        horizon_s = max(timing.plan.cycle_s + 1, 66)
        greens = self.greens.expected(timing, signal.phase_table(), now_s, horizon_s)
        groups = self._estimator.forecast(now_s, greens, horizon_s)
        return Forecast(
            corridor=self._corridor_id, signal=signal.id, time_s=now_s, serial=serial, groups=groups
        )

    def status(self, state: ControlState, now_s: float) -> Status:
        return Status(
            corridor=self._corridor_id,
            signal=self._view.signal.id,
            time_s=now_s,
            mode=MODES[state.cause].mode,
            reason=state.reason,
            delivery=state.delivery,
            available=MODES[state.cause].available,
            running=state.running,
            in_transition=self._view.in_transition,
            writes_left=state.writes_left,
            following=self._inbox.follower.coordinator,
            confirmed_serial=state.confirmed.serial if state.confirmed else 0,
            rejected_serial=self._inbox.rejection.serial,
            rejection=self._inbox.rejection.reason,
            greens=self.greens.recent(now_s),
            sensing=self._estimator.health(),
            alarms=(_FLASH, *state.alarms)[:_MAX_ALARMS] if self._in_flash else state.alarms,
            requests=self.requests,
            highest_delivery=state.highest_delivery,
            observed=self._meter.observed(),
            max_greens_s=state.max_greens_s or {},
        )
