"""One signal's edge agent. It joins the steps: poll, sense, take orders, deliver, report."""

from collections import Counter
from collections.abc import Callable

from corridor.model import Corridor
from edge_agent.broadcast import Broadcaster, Pace
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.alarms import Alarms
from edge_agent.delivery.authority import Authority
from edge_agent.modes import Cause
from edge_agent.observations import ControllerSample
from edge_agent.planner import Neighbours
from edge_agent.sensing import TrafficEstimator
from edge_agent.sensing.persistence import LearnedFile
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore, Store
from edge_agent.uplink.inbox import Inbox
from edge_agent.uplink.outbox import Outbox
from protocols import messages
from protocols.messages import Discharge, Mode, PlanOrder, StageCall
from protocols.messages.status import EdgeAlarm
from protocols.transport import Clock, ControllerLink, LinkError, Publication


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
        pace: Pace | None = None,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.estimator = estimator or TrafficEstimator(corridor, signal_id, settings.sensing)
        self.alarms: tuple[EdgeAlarm, ...] = ()
        self.on_sample: Callable[[ControllerSample], None] | None = None
        self._corridor_id, self._clock = corridor.id, clock
        self._edgeless = {signal.id for signal in corridor.signals if signal.control == "agency"}
        store, now_s = store or MemoryStore(), clock()
        ledger = Ledger(store, signal_id, now_s)
        self.view = view = ControllerView(link, corridor.signal(signal_id), settings, ledger, clock)
        self._learned = LearnedFile(store, self.estimator, now_s)
        self._neighbours = Neighbours(corridor, signal_id)
        self._inbox = Inbox(corridor.id, signal_id, settings.coordinator, self.counters)
        self._alarms = Alarms(view, ledger, self._learned, store, settings)
        self.authority = Authority(
            view, ledger, self._inbox, self.estimator, self._neighbours, settings, self.counters, now_s
        )
        self.outbox = Outbox(
            corridor.id, view, self._inbox, self.estimator, self._neighbours, self.counters, now_s
        )
        self.broadcaster: Broadcaster | None = None
        if settings.spat or settings.priority:
            self.broadcaster = Broadcaster(
                corridor, view, self.authority.commands, settings, clock, pace or Pace(clock), self.counters
            )
            self.authority.bind(self.broadcaster)

    @property
    def mode(self) -> Mode:
        return self.authority.mode

    @property
    def reason(self) -> str:
        return self.authority.reason

    def subscriptions(self) -> list[str]:
        name = self._corridor_id
        signals = {*self.estimator.upstream_signals, *self._neighbours.downstream_signals} - self._edgeless
        adjacent = (messages.topic(Discharge, name, each) for each in sorted(signals))
        return [
            messages.topic(StageCall, name),
            messages.topic(PlanOrder, name, self.view.signal.id),
            messages.topic(messages.Watch, name, self.view.signal.id),
            *adjacent,
        ]

    def expect_roadside_unit(self) -> None:
        """Its silence then counts from now, and not from its first datagram."""
        self._alarms.roadside_heard = True

    def on_datagram(self, data: bytes) -> None:
        self._alarms.roadside_heard = True
        self.estimator.on_datagram(data, self._clock())
        if self.broadcaster:
            self.broadcaster.on_datagram(data)

    def on_message(self, publication: Publication) -> None:
        try:
            message = messages.decode(publication)
        except messages.BadMessageError:
            message = None
        if isinstance(message, Discharge):
            self.estimator.on_discharge(message, self._clock())
            self._neighbours.on_discharge(message)
        else:
            self._inbox.receive(message, self._clock())

    async def tick(self) -> list[Publication]:
        """One poll and all that follows from it. Returns what to publish."""
        sample = await self._poll()
        now_s = self._clock()
        self.estimator.advance(now_s)
        if self.view.ready:
            self._inbox.review(self.view.fault_of, now_s)
        await self.authority.act(sample, now_s)
        self._learned.save_if_due(now_s)
        self.alarms = self._alarms.review(self.authority.cause is not Cause.NO_CONTACT, now_s)
        if self.broadcaster:
            self.broadcaster.after_poll(sample, self.authority.cause)
            self.alarms += self.broadcaster.alarms()
            self.outbox.requests = self.broadcaster.ended_requests()
        return self.outbox.due(self.authority.state(now_s, self.alarms), now_s)

    async def release(self) -> list[Publication]:
        """Hand control back now, as the agent is about to stop. Returns its last status."""
        await self.authority.stop()
        now_s = self._clock()
        self._learned.save(now_s)
        return [messages.encode(self.outbox.status(self.authority.state(now_s), now_s))]

    async def _poll(self) -> ControllerSample | None:
        asked_s = self._clock()
        try:
            sample = await self.view.poll()
        except LinkError as error:
            self.authority.on_link_error(error)
            return None
        self.authority.on_answer(self._clock())
        if sample is not None:
            self.counters["polls"] += 1
            self.estimator.on_sample(sample)
            self.outbox.observe(sample)
            if self.broadcaster:
                self.broadcaster.on_sample(sample, asked_s)
            if self.on_sample:
                self.on_sample(sample)
        return sample
