"""Promises the ends of greens, and makes them come true.

A green can be promised to last only by what would keep it if the edge died now: the controller's minimum green, or a
call of ours that already stands. That call keeps it until its maximum, or until the backup timer ends our commands.

An end can be promised only if a force-off at that instant is sure to work. The minimum green and the crossing must
be over, somebody must be waiting, and no other ring may have a phase left that could hold up the barrier. Nor may
the maximums have made the controller settle on an end of its own.

Take phases 2 and 6, each last in its ring, with a call on phase 4, and a planner that decides at 100.0 s to end them.
Their end is fixed at 104.3 s and is broadcast as both minEndTime and maxEndTime. We call phase 4 ourselves, in case
its driver turns right on red. At 104.2 s the force-off goes out, and the controller acts on it at its next tenth.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from corridor.plan import Phase, barrier_groups, mask_members, phase_mask
from edge_agent.broadcast.history import MAX_AGE_S, Colour, History
from edge_agent.controller.polling import PhaseCommands
from edge_agent.delivery.free_pattern import FreePattern
from edge_agent.observations import PhaseWishes
from edge_agent.planner.terms import Terms
from edge_agent.planner.traps import must_end_with

ACTION_S = 0.1  # from sending a force-off to the yellow, give or take as much again
ON_AIR_S = 0.2  # from a decision to its broadcast
_MARGIN_S = 0.2  # short of a maximum or the backup timer, whose tenths are not ours
_HOLD_MARGIN_S = 1.0  # A hold is taken off this long before the maximum.


def longest_promise_s(notice_s: float) -> float:
    """No promise that rests on a command reaches further ahead."""
    return notice_s + 3.0


@dataclass(slots=True)
class FixedEnd:
    time_s: float
    certain: bool = False  # If not, a call may yet keep the green beyond it.
    call: int = 0  # the phase that we call, so that the green has something to end for
    sent: bool = False


class Control(NamedTuple):
    """A stretch in which the controller has been seen to run one pattern of ours."""

    pattern: FreePattern
    holds: bool
    since_s: float


class Promises:
    def __init__(self, history: History, notice_s: float, step_s: float, now_s: float) -> None:
        """A force-off can be sent at each multiple of `step_s`."""
        self.fixed: dict[int, FixedEnd] = {}
        self.kept_s: dict[int, float] = {}  # until when each green has been promised to last by our commands
        self.control: Control | None = None
        self.trusted = True  # False once the controller has belied a promise
        self._history, self._notice_s, self._step_s = history, notice_s, step_s
        self._inherited_s = now_s + longest_promise_s(notice_s)  # An earlier run's promises may stand.
        self._forced: set[int] = set()  # A controller may remember a force-off until the green ends.
        self._noticed: set[int] = set()

    def standing(self, now_s: float) -> bool:
        """Whether taking back our commands now could break a promise."""
        ends_s = (each.time_s + ACTION_S for each in self.fixed.values())
        return now_s < max(self._inherited_s, *self.kept_s.values(), *ends_s, -math.inf)

    def void(self) -> None:
        """Preemption, flash or another master has the signal."""
        self.fixed, self.kept_s, self.control, self._inherited_s = {}, {}, None, -math.inf

    def forget(self, number: int) -> None:
        """This phase's colour has changed."""
        self.fixed.pop(number, None)
        self.kept_s.pop(number, None)
        self._forced.discard(number)

    def take_up(self, pattern: FreePattern, holds: bool, now_s: float) -> None:
        if self.control is None or (self.control.pattern is not pattern and self.control.pattern != pattern):
            self.control = Control(pattern, holds, now_s)
            signal = pattern.signal
            self._phases, self._major = signal.phase_table(), signal.major_phases()
            self._groups, self._ends_with = barrier_groups(signal.plan.sequence), must_end_with(signal)

    def _next_end_s(self, now_s: float) -> float:
        """The soonest end that can still be given its notice."""
        send_s = now_s + ON_AIR_S + self._notice_s - ACTION_S
        return math.ceil(send_s / self._step_s - 1e-4) * self._step_s + ACTION_S

    def _greens(self) -> list[int]:
        return [number for number, each in self._history.phases.items() if each.colour is Colour.GREEN]

    def _rings(self, number: int) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
        """In a phase's barrier group: its own ring, and the others."""
        rings = next(rings for rings in self._groups if any(number in ring for ring in rings))
        own = next(ring for ring in rings if number in ring)
        return own, tuple(ring for ring in rings if ring and ring is not own)

    def _maximum_s(self, number: int) -> float:
        """The soonest that its maximum can end a green. One that began under another pattern has another."""
        record, control = self._history.phases[number], self.control
        if control is None or record.after_s < control.since_s:
            return -math.inf
        margin_s = _MARGIN_S + _HOLD_MARGIN_S * control.holds
        return record.unopposed_s + control.pattern.max_greens_s[number] - margin_s

    def _settles_s(self, number: int) -> float:
        """The soonest that its maximum lets the controller settle on leaving the barrier group.

        A green that clears faster than its partner then runs on to its maximum, and ignores a force-off.
        """
        return self._maximum_s(number) - self._overhang_s(number)

    def _overhang_s(self, number: int) -> float:
        """How much longer than the other rings' last phases a green may last, and still clear with them."""
        own, others = self._rings(number)
        partners = (self._phases[ring[-1]] for ring in others if number == own[-1])
        return max((_allowance_s(each, self._phases[number]) for each in partners), default=0.0)

    def _free_s(self, number: int) -> float:
        """By when the controller will let a green end."""
        record, phase = self._history.phases[number], self._phases[number]
        return max(record.by_s + phase.min_green_s, record.walk_by_s + phase.ped_time_s)

    def terms(self, likely_s: Mapping[int, float], now_s: float) -> Terms:
        """What binds the planner. `likely_s` are the ends that were last broadcast as likely."""
        greens, lead_s = self._greens(), self._next_end_s(now_s) - now_s
        self._noticed = set(self.fixed)
        if self.control and self.trusted and self._notice_s:
            self._noticed |= {n for n in self._major.intersection(greens) if self._maximum_s(n) > -math.inf}
        if not self._noticed:
            return Terms()
        return Terms(
            dict.fromkeys(self._noticed, lead_s),
            {number: each.time_s - now_s for number, each in self.fixed.items()},
            {n: end_s - now_s for n in greens if (end_s := self._settles_s(n)) > -math.inf},
            {number: end_s - now_s for number, end_s in likely_s.items()},
        )

    def bind(self, wishes: PhaseWishes, now_s: float) -> PhaseWishes:
        """Fix the ends that the planner announces, and hold its wishes to every promise."""
        announced = {number for phases in wishes.announce for number in phases}
        self.fixed = {n: each for n, each in self.fixed.items() if each.certain or n in announced}
        for phases in wishes.announce if self.control else ():
            self._fix(phases, wishes.omit, now_s)
        waits = now_s < self._inherited_s or any(now_s < self.kept_s.get(n, -math.inf) for n in wishes.end)
        end = {number for number, each in self.fixed.items() if each.sent or now_s >= each.time_s}
        end |= set() if waits else wishes.end
        promised = {number for number, until_s in self.kept_s.items() if now_s < until_s}
        keep = wishes.keep | wishes.end | promised | self.fixed.keys()
        if now_s < self._inherited_s:
            keep |= self._history.phases.keys()
        calls = {each.call for each in self.fixed.values() if each.call}
        self._forced |= end
        return PhaseWishes(keep - end, frozenset(end), wishes.call | calls, wishes.omit - calls)

    def _fix(self, phases: tuple[int, ...], omitted: Iterable[int], now_s: float) -> None:
        stale = self._history.poll.age_s(now_s) > MAX_AGE_S  # Nothing is sent, then, before the next poll.
        times_s = [self.fixed[number].time_s for number in phases if number in self.fixed]
        time_s = max(times_s, default=self._next_end_s(now_s + stale * self._step_s))
        if time_s < now_s or any(self._free_s(number) > time_s for number in phases):
            return
        sample = self._history.sample
        recalled = phase_mask(n for n, phase in self._phases.items() if phase.recall != "none")
        lasting = (recalled | sample.ped_calls) & ~sample.greens
        called = set(mask_members((sample.vehicle_calls & ~sample.greens) | lasting)).difference(omitted)
        for number in phases:
            if number not in self.fixed and self.kept_s.get(number, time_s) > time_s + 1e-3:
                continue
            end = self.fixed.setdefault(number, FixedEnd(time_s))
            waiting = self._sure_to_end_for(number, phases) & called
            if waiting and not (end.certain or end.sent) and end.time_s == time_s:
                end.certain, end.call = True, 0 if phase_mask(waiting) & lasting else min(waiting)

    def _sure_to_end_for(self, number: int, together: tuple[int, ...]) -> set[int]:
        """The phases for any of which a forced-off green must end at once, whoever else comes."""
        own, others = self._rings(number)
        if not self._history.bears_out((own, *others)):
            return set()
        later = set(own[own.index(number) + 1 :])
        if not others:
            return self._phases.keys() - {number}
        partners, time_s = {ring[-1] for ring in others}, self.fixed[number].time_s
        if self._overhang_s(number) and all(self._settles_s(n) < time_s for n in (number, *partners)):
            return later
        if partners <= set(together) and all(self.kept_s.get(n, 0.0) <= time_s for n in partners):
            return later | self._phases.keys() - {*own, *sum(others, ())}
        return later

    def extend(self, masks: PhaseCommands, lapses_s: float, now_s: float) -> None:
        """Call once the controller has taken this poll's commands. They stand until `lapses_s` at least."""
        if self.control is None or not self.trusted:
            return
        keeping = (masks.hold if self.control.holds else masks.call) & ~masks.force_off
        own_s = {
            number: min(self._maximum_s(number), lapses_s - _MARGIN_S)
            for number in self._greens()
            if keeping >> (number - 1) & 1 and number not in self._forced
        }
        for number in self._noticed.union(self.fixed).intersection(self._greens()):
            until_s = max(own_s.get(number, -math.inf), self._by_barrier_s(number, own_s, masks))
            # Greens that would trap a left turn must stay free to end with one whose end is fixed.
            ends_s = [
                each.time_s
                for n, each in self.fixed.items()
                if n == number or number in self._ends_with.get(n, ())
            ]
            until_s = min(until_s, *ends_s) if ends_s else min(until_s, now_s + self._notice_s)
            if until_s > self.kept_s.get(number, now_s):
                self.kept_s[number] = until_s

    def _by_barrier_s(self, number: int, own_s: Mapping[int, float], masks: PhaseCommands) -> float:
        """The last phase of a ring waits for the other rings, as long as a call lies across the barrier."""
        own, others = self._rings(number)
        end = self.fixed.get(number)
        across = self._phases.keys() - {*own, *sum(others, ())}
        if not (end and end.certain and number == own[-1] and across):
            return -math.inf
        if end.call and not masks.call >> (end.call - 1) & 1:
            return -math.inf
        return max(
            (
                min(own_s[ring[-1]] - _allowance_s(self._phases[number], self._phases[ring[-1]]), end.time_s)
                for ring in others
                if ring[-1] in own_s and ring[-1] in self.fixed
            ),
            default=-math.inf,
        )

    def due(self, now_s: float) -> int:
        """The mask of greens to force off now. Each is given once."""
        numbers = [
            n for n, each in self.fixed.items() if not each.sent and now_s > each.time_s - ACTION_S - 0.02
        ]
        for number in numbers:
            self.fixed[number].sent = True
        self._forced.update(numbers)
        return phase_mask(numbers)


def _allowance_s(phase: Phase, partner: Phase) -> float:
    """A phase that takes longer to clear may end that much before its partner."""
    return max(phase.clearance_s - partner.clearance_s, 0.0)
