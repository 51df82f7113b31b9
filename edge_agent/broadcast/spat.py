"""The signal's phase and timing message: what the lights show, the bounds on each change, and our best guess."""

import math
from collections import Counter
from collections.abc import Iterator

from corridor.plan import Phase, may_run_together, phase_windows
from edge_agent.broadcast.confidence import Confidence, Source
from edge_agent.broadcast.events import Events
from edge_agent.broadcast.groups import SiteMap
from edge_agent.broadcast.history import MAX_AGE_S, Colour, History, Poll
from edge_agent.broadcast.marks import LATE_S, Marks, phase_marks
from edge_agent.broadcast.promises import Promises, longest_promise_s
from edge_agent.controller.view import ControllerView
from edge_agent.observations import ControllerSample
from edge_agent.planner import GreenPlanner
from edge_agent.radio.broadcast_settings import SpatSettings
from protocols.j2735.spat import UNKNOWN_MARKS, Flag, Groups, write_spat
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus

DISTRUST_S = 3600.0
_MAX_AHEAD_S = 1200.0  # well within the half hour in which a mark has one meaning
_MANUAL = (ControlStatus.MANUAL, ControlStatus.REMOTE_MANUAL, ControlStatus.LOCAL_MANUAL)
_UNTIMED = Flag.MANUAL | Flag.FLASH | Flag.PREEMPT
_EXCUSED_S = 10.0  # Flash shows only after the clearances that lead to it.


class Spat:
    """Its times are on the steady clock. `shift_s` is what turns them into UTC."""

    def __init__(
        self,
        view: ControllerView,
        site: SiteMap,
        settings: SpatSettings,
        step_s: float,
        counters: Counter[str],
        now_s: float,
    ) -> None:
        self.history = History(view.signal.phase_table())
        self.promises = Promises(self.history, settings.notice_s, step_s, now_s)
        self.confidence = Confidence()
        self.silent_until_s = now_s + longest_promise_s(settings.notice_s)  # An earlier run's marks expire.
        self.likely_s: dict[int, float] = {}  # the forecast end of each phase's green or red
        self._view, self._site, self._settings, self._counters = view, site, settings, counters
        numbers, sequence = self.history.phases, view.signal.plan.sequence
        self._conflicts = {
            n: [other for other in numbers if other != n and not may_run_together(sequence, n, other)]
            for n in numbers
        }
        self._sources: dict[int, Source] = {}
        self._events = Events()
        self._flags = 0
        self._phases: tuple[int, dict[int, Phase] | None] = -1, None
        self._belied = "", -math.inf
        self._content: tuple[int, Groups] | None = None
        self._revision = 0

    def observe(self, sample: ControllerSample, poll: Poll) -> None:
        history, promises, unit = self.history, self.promises, self._view.unit
        before_s, now_s = history.poll.time_s, poll.time_s
        history.observe(sample, poll, self._view.signal.plan.sequence)
        self._flags = (
            Flag.MANUAL * bool(unit.manual or unit.control_status in _MANUAL)
            | Flag.FLASH * (unit.flash_status != ntcip.NOT_FLASH)
            | Flag.PREEMPT * bool(unit.preempt)
        )
        if self._flags or not history.unbroken:
            self._events.forget()
        if self._flags:
            promises.void()
            if now_s - self._belied[1] < _EXCUSED_S:
                self._belied = "", -math.inf
        for number in history.changed:
            record, end = history.phases[number], promises.fixed.get(number)
            kept_s = promises.kept_s.get(number, -math.inf)
            if poll.answered_s < kept_s - LATE_S and unit.command != ntcip.FLASH_PATTERN and unit.command:
                self._belied = f"phase {number} ended {kept_s - now_s:.1f} s or more early", now_s
            kept = end and end.certain and end.sent and kept_s > end.time_s - 0.01
            if end and kept and record.after_s < end.time_s + LATE_S:
                record.about_s, record.yellow_after_s = end.time_s, end.time_s - 0.1
            promises.forget(number)
            self.likely_s.pop(number, None)
            self.confidence.settle(
                number, (before_s + now_s) / 2 if history.unbroken and not self._flags else None
            )
        for number, end in list(promises.fixed.items()):
            if end.certain and poll.asked_s > end.time_s + 1.5 and before_s > end.time_s + LATE_S:
                self._belied = f"phase {number} did not end on a force-off", now_s
                del promises.fixed[number]
        promises.trusted = now_s - self._belied[1] > DISTRUST_S

    def forecast(self, planner: GreenPlanner | None, shift_s: float, now_s: float) -> None:
        """Take each likely end from the planner while it times the greens, and otherwise from the running plan."""
        found = dict(
            self._by_planner(planner, now_s + shift_s) if planner else self._by_plan(now_s + shift_s)
        )
        self._sources = {number: source for number, (source, _) in found.items()}
        self.likely_s = {n: s - shift_s for n, (_, s) in found.items() if s - shift_s < now_s + _MAX_AHEAD_S}

    def _by_planner(self, planner: GreenPlanner, now_s: float) -> Iterator[tuple[int, tuple[Source, float]]]:
        ends_s, schedule = planner.planned_ends_s(now_s), planner.schedule
        for number, end_s in ends_s.items():
            yield number, ("noticed" if number in planner.terms.notice_s else "green", end_s)
        for number, record in self.history.phases.items() if schedule else ():
            if record.colour is Colour.RED and schedule and (start_s := schedule.next_green_s(number)):
                yield number, ("red", start_s)

    def _by_plan(self, now_s: float) -> Iterator[tuple[int, tuple[Source, float]]]:
        view = self._view
        timing = None if view.in_transition else view.running(now_s)
        if timing is None or self._timed_phases() is None:
            return
        cycle_s = timing.plan.cycle_s
        for number, window in phase_windows(timing.plan, view.database.phases).items():
            colour = self.history.phases[number].colour
            if colour is not Colour.YELLOW:
                green = colour is Colour.GREEN
                change_s = timing.zero_s + (window.yellow_s if green else window.green_s)
                yield (
                    number,
                    ("plan-green" if green else "plan-red", now_s + (change_s - now_s + 2) % cycle_s - 2),
                )

    def _timed_phases(self) -> dict[int, Phase] | None:
        """None if the controller's times or rings are not the ones that we have read."""
        view = self._view
        if self._phases[0] != view.revision:
            fits = not next(view.database.ring_faults(), "")
            self._phases = view.revision, view.database.phases if fits else None
        return self._phases[1] if view.unit.timing_plan == 1 else None

    def _marks(self, phases: dict[int, Phase] | None, now_s: float) -> dict[int, Marks]:
        if (
            self._flags & Flag.FLASH or self._phases[1] is None
        ):  # A poll does not show which heads flash yellow.
            return {}
        if phases is None:
            return {number: Marks(each.colour, -math.inf) for number, each in self.history.phases.items()}
        marks = phase_marks(self.history, self.promises, phases, self._conflicts, now_s)
        for number, likely_s in self.likely_s.items():
            own = marks[number]
            if own.colour is self.history.phases[number].colour and own.min_s != own.max_s:
                likely_s = min(max(likely_s, own.min_s, now_s), own.max_s or math.inf)
                code = self.confidence.code(number, self._sources[number], likely_s, now_s)
                marks[number] = own._replace(likely_s=likely_s, confidence=code)
        return marks

    def frame(self, priority: bool, shift_s: float, now_s: float) -> bytes | None:
        """None while there is nothing true to say."""
        intersection, age_s = self._site.intersection, self.history.poll.age_s(now_s)
        if intersection is None or not self._site.groups or now_s < self.silent_until_s:
            return None
        if age_s > MAX_AGE_S:
            self._counters["spat_stale"] += 1
            return None
        phases = self._timed_phases()
        phases = None if self._flags & _UNTIMED else phases
        marks, now = self._marks(phases, now_s), math.ceil(10 * (now_s + shift_s) - 0.005)
        groups = [
            (each.number, self._events.of(each, marks, phases or {}, shift_s, now))
            for each in self._site.groups
        ]
        flags = self._flags | Flag.PRIORITY * priority | Flag.TRAFFIC_DEPENDENT * (not self._flags)
        if (flags, groups) != self._content:
            self._content, self._revision = (flags, groups), (self._revision + 1) % 128
        self._counters["spat_messages"] += 1
        self._counters["spat_age_ms"] += round(1000 * age_s)
        region = self._settings.region if intersection.region is None else intersection.region
        unknown = UNKNOWN_MARKS[self._settings.edition]
        return write_spat(region, intersection.id, self._revision, flags, now_s + shift_s, groups, unknown)

    def alarms(self, now_s: float) -> Iterator[tuple[str, str]]:
        what, when_s = self._belied
        if _EXCUSED_S < now_s - when_s < DISTRUST_S:
            yield (
                "spat-promise-broken",
                f"The controller belied a broadcast: {what}. No end is promised for an hour",
            )
        if self._site.intersection is None and now_s > self.silent_until_s + _EXCUSED_S:
            yield "spat-no-map", "No SPaT is sent, as there is no MAP of this signal; set roadside.map_file"
        unknown = [str(each.number) for each in self._site.groups if not (each.protected or each.permitted)]
        if unknown:
            yield (
                "spat-groups",
                f"The MAP's signal groups {', '.join(unknown)} are sent as unavailable, as the corridor file does "
                "not show their phases; set them under [control.spat.groups]",
            )
