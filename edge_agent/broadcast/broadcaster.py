"""Joins SPaT and priority to the edge agent: it hears the radio and each poll, and stands round the planner."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from corridor.model import Corridor
from edge_agent.broadcast.groups import SiteMap
from edge_agent.broadcast.history import Poll
from edge_agent.broadcast.priority import Priority
from edge_agent.broadcast.spat import Spat
from edge_agent.controller.commands import Commands
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.free_pattern import FreePattern
from edge_agent.modes import Cause
from edge_agent.observations import ControllerSample, PhaseWishes
from edge_agent.planner import GreenPlanner
from edge_agent.planner.terms import NO_TERMS
from edge_agent.settings import AgentSettings
from protocols import j2735
from protocols.j2735.describe import unwrap_or_map
from protocols.messages import EdgeAlarm
from protocols.messages.priority import PriorityRequest
from protocols.transport import Clock, ControllerLink, LinkError

FORCE_OFF_COPIES = 3
CLOCK_STEP_S = 0.05  # the most by which a time stamp may be wrong
AFTER_STEP_S = 180.0  # in which the coordinator would have said that the new time is wrong
_ALARM_S = 60.0
_ECHOES = 30  # of our own messages, which a roadside unit may forward back


class Pace(NamedTuple):
    """The shell's clock that never steps, and how often it asks for messages and force-offs."""

    steady: Clock
    step_s: float = 0.1


class Broadcaster:
    def __init__(
        self,
        corridor: Corridor,
        view: ControllerView,
        commands: Commands,
        settings: AgentSettings,
        clock: Clock,
        pace: Pace,
        counters: Counter[str],
    ) -> None:
        self._view, self._commands, self._clock, self.steady = view, commands, clock, pace.steady
        self._counters, self._shift_s = counters, clock() - pace.steady()
        radio, spat = settings.sensing.radio, settings.spat
        self._unwrap = unwrap_or_map if radio.map_bodies else j2735.unwrap
        self._max_bytes = radio.max_datagram_bytes
        self.site = site = SiteMap(corridor, view.signal, radio, spat.groups if spat else {})
        self.spat = Spat(view, site, spat, pace.step_s, counters, pace.steady()) if spat else None
        self.priority = (
            Priority(view.signal, site, settings.priority, counters) if settings.priority else None
        )
        self.on_news: Callable[[], None] = lambda: (
            None
        )  # called once a poll, when the marks are at their freshest
        self._planner: GreenPlanner | None = None  # if it has been asked since the latest poll
        self._clocks_differ, self._refused = False, ("", -math.inf)
        self._sent: deque[bytes] = deque(maxlen=_ECHOES)
        self._rival_s = self._spat_read_s = -math.inf

    def _now_s(self) -> float:
        """On the steady clock. After a step of the other, nobody knows at first which time was right."""
        now_s = self.steady()
        shift_s = self._clock() - now_s
        if abs(shift_s - self._shift_s) > CLOCK_STEP_S > self.steady() - now_s:
            self._shift_s = shift_s
            self._counters["clock_steps"] += 1
            if self.spat:
                self.spat.silent_until_s = now_s + AFTER_STEP_S
        return now_s

    def on_datagram(self, data: bytes) -> None:
        """Never raises. The tracker counts what is malformed."""
        try:
            kind, body, start, end = self._unwrap(data)
            if kind == j2735.BSM or len(data) > self._max_bytes:
                return
            if kind == j2735.MAP:
                self.site.on_map(body[start:end], self._now_s())
            elif kind == j2735.SRM and self.priority:
                now_s = self._now_s()
                self.priority.on_srm(body[start:end], self._shift_s, now_s)
            elif kind == j2735.SPAT and self.spat:
                self._on_spat(body[start:end], self._now_s())
        except j2735.MalformedError:
            return

    def _on_spat(self, body: bytes, now_s: float) -> None:
        if now_s - self._spat_read_s > 0.07 and not any(frame.endswith(body) for frame in self._sent):
            self._spat_read_s = now_s
            if self.site.is_subject(j2735.decode_message(j2735.SPAT, body)):
                self._rival_s = now_s

    def on_sample(self, sample: ControllerSample, asked_s: float) -> None:
        """`asked_s` is when the poll began, on the agent's clock."""
        now_s = self._now_s()
        time_s, asked_s = sample.time_s - self._shift_s, asked_s - self._shift_s
        if self.spat and asked_s - 0.01 <= time_s <= now_s + 0.01:  # Otherwise the clock stepped meanwhile.
            self.spat.observe(sample, Poll(asked_s, time_s, now_s))

    def wishes(
        self, planner: GreenPlanner, pattern: FreePattern | None, holds: bool, plan: Callable[[], PhaseWishes]
    ) -> PhaseWishes:
        """Ask the planner, under our terms. `pattern` is None until the controller is seen to run it."""
        now_s, spat, terms = self._now_s(), self.spat, NO_TERMS
        if spat:
            if pattern:
                spat.promises.take_up(pattern, holds, now_s)
            else:
                spat.promises.control = None
            terms = spat.promises.terms(spat.likely_s, now_s)
        if priority := self.priority:
            terms = terms._replace(arrivals=priority.arrivals(now_s), heeded=priority.heeded)
        planner.terms = terms
        self._planner, wishes = planner, plan()
        if spat:
            wishes = spat.promises.bind(wishes, now_s)
            self.on_commanded()  # What stands already backs an end that has just been fixed.
            spat.forecast(planner, self._shift_s, now_s)
            self.on_news()
        return wishes

    def on_commanded(self) -> None:
        """The controller has taken the commands for these wishes."""
        if self.spat:
            now_s = self._now_s()
            self.spat.promises.extend(self._view.unit.masks, self._commands.lapses_s - self._shift_s, now_s)

    def keeps_control(self, cause: Cause) -> bool:
        """Whether our commands must stand a little longer, though this cause would have them taken back."""
        if self.spat is None:
            return False
        flash_due = cause is Cause.SCHEDULED and self._view.scheduled.objection == "flash"
        if flash_due or cause in (Cause.PREEMPT, Cause.FLASH, Cause.OVERRULED):
            self.spat.promises.void()
        self.spat.promises.control = None
        return self.spat.promises.standing(self._now_s())

    def after_poll(self, sample: ControllerSample | None, cause: Cause) -> None:
        now_s, planner = self._now_s(), self._planner
        self._planner, self._clocks_differ = None, cause is Cause.CLOCKS_DIFFER
        if self.spat and sample and not planner:
            self.spat.forecast(None, self._shift_s, now_s)
        if self.priority and (sample or cause is not Cause.ORDERED_ADAPTIVE):
            choosing = planner if planner and planner.schedule else None
            self.priority.review(choosing, self._view.unit.greens, self._shift_s, now_s)
        if not (self.spat and planner):
            self.on_news()

    async def force_off(self, mask: int, link: ControllerLink) -> None:
        """Send what `ends_due` gave, on each of several links: one packet must not decide a promise."""
        try:
            await self._commands.force_off(mask, link, self._clock())
        except LinkError:
            self._counters["force_offs_unanswered"] += 1

    def ends_due(self) -> int:
        """The mask of greens to force off at this step."""
        return self.spat.promises.due(self._now_s()) if self.spat else 0

    def frames(self) -> list[bytes]:
        """What to hand to the roadside unit at this step."""
        now_s, priority, frames = self._now_s(), self.priority, []
        if self.spat and not self._clocks_differ:
            frames.append(self.spat.frame(bool(priority and priority.active), self._shift_s, now_s))
            self._sent.extend(filter(None, frames))
        if priority:
            frames.append(priority.frame(self._shift_s, now_s))
        return [frame for frame in frames if frame]

    def on_send_error(self, error: LinkError) -> None:
        self._counters["broadcast_errors"] += 1
        self._refused = str(error), self.steady()

    def ended_requests(self) -> tuple[PriorityRequest, ...]:
        return self.priority.ended(self.steady()) if self.priority else ()

    def alarms(self) -> tuple[EdgeAlarm, ...]:
        return tuple(EdgeAlarm(kind=kind, text=text[:500]) for kind, text in self._alarms(self.steady()))

    def _alarms(self, now_s: float) -> Iterator[tuple[str, str]]:
        for part in (self.spat, self.priority):
            yield from part.alarms(now_s) if part else ()
        if now_s - self._refused[1] < _ALARM_S:
            yield "roadside-refuses", f"The roadside unit did not take a message: {self._refused[0]}"
        if now_s - self._rival_s < _ALARM_S:
            yield (
                "spat-second-source",
                "Another source broadcasts SPaT for this signal; turn off the controller's own",
            )
