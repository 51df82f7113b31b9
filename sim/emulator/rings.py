"""Rings and barriers. This is the only code that changes an indication.

Each ring times one phase at a time, in order, within the present barrier group. All rings leave a group
together, and the next begins only when the slowest has cleared. A call behind a ring is served by way of
the barrier, unless `backs_up` lets a free-running ring return to it alone, which can make a yellow trap.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from corridor.plan import Sequence, phase_mask, sequence_phases
from protocols.eventlog import Code
from sim.emulator.coordination import CycleTimer
from sim.emulator.detectors import NEVER, Log, Rack
from sim.wiring import Indications

START_UP_RED = 40


class Timing(NamedTuple):
    """One phase, in ticks."""

    min_green: int
    max_green: int
    passage: int
    yellow: int
    red: int
    walk: int
    ped_clear: int


@dataclass(slots=True)
class Inputs:
    """Masks of phases."""

    recall: int = 0
    max_recall: int = 0
    ped_recall: int = 0
    rest_in_walk: int = 0
    dual_entry: int = 0
    gaps_once: int = 0  # simultaneous gap is disabled
    max_inhibit: int = 0
    omit: int = 0
    ped_omit: int = 0
    hold: int = 0
    force_off: int = 0  # each bit clears when its green ends
    ring_force_off: int = 0
    preempt: int = 0  # the phases to dwell in
    flash: bool = False


class State(IntEnum):
    """The values are those of ringStatus."""

    GREEN = 1
    YELLOW = 4
    RED_CLEAR = 5
    RED_REST = 6


@dataclass(slots=True)
class Ring:
    state: State = State.RED_REST
    phase: int = 0
    bit: int = 0
    timing: Timing = Timing(0, 0, 0, 0, 0, 0, 0)  # noqa: RUF009
    ahead: tuple[int, ...] = ()  # the phases that it may still serve in this group
    next_phase: int = 0
    since: int = 0
    until: int = NEVER  # the end of the present interval, once that is known
    walk_until: int = 0
    ped_until: int = 0
    max_from: int = NEVER
    gapped: bool = False  # for good, in a phase of `gaps_once`
    force_off: float = math.inf  # a position of the cycle timer
    reason: Code = Code.GAP_OUT


class Rings:
    def __init__(
        self,
        sequence: Sequence,
        timings: Mapping[int, Timing],
        rack: Rack,
        log: Log,
        on_change: Callable[[int, Indications], None],
    ) -> None:
        self.sequence = sequence  # A change of order waits for the next barrier.
        self.timings = timings
        self.inputs = Inputs()
        self.backs_up, self.force_off_clears = False, True
        self.timer: CycleTimer | None = None
        self.rings = [Ring() for _ in sequence]
        self.shown = Indications()
        self.vehicle_calls = self.ped_calls = 0
        self.wake = 0  # when `run` next has something to do, unless an input changes
        self._rack, self._log, self._on_change = rack, log, on_change
        self._all = phase_mask(sequence_phases(sequence))
        self._group = 0
        self._crossing: int | None = None
        self._red_until = 0
        self._flashing = False
        self._green = self._yellow = self._walk = self._ped_clear = 0

    def start(self, group: int, phases: tuple[int, ...], now: int) -> None:
        """From all red: begin with these phases, which lie in `group`."""
        self._crossing, self._red_until = group, now
        for ring, groups in zip(self.rings, self.sequence, strict=True):
            ring.next_phase = next((number for number in groups[group] if number in phases), 0)

    def black_out(self, now: int) -> None:
        """Power is lost. The cabinet flashes until `inputs.flash` is off again."""
        self.rings = [Ring() for _ in self.rings]
        self._green = self._yellow = self._walk = self._ped_clear = self.ped_calls = 0
        self._crossing, self._flashing = self._group, True
        self._show(now)

    def use_timer(self, timer: CycleTimer | None, now: int) -> None:
        self.timer = timer
        for ring in self.rings:
            if ring.state is State.GREEN:
                ring.force_off = timer.force_off(ring.phase, now) if timer else math.inf

    def press(self, number: int, now: int) -> None:
        bit = 1 << (number - 1)
        if bit & self._all and self.timings[number].walk:
            self._log(now, Code.BUTTON_ON, number)
            if not bit & (self._walk | self.ped_calls):
                self._log(now, Code.PED_CALL, number)
                self.ped_calls |= bit

    def run(self, now: int) -> None:
        self.wake = NEVER
        self._stall_timer(now)
        for ring in self.rings:
            self._time_intervals(ring, now)
        self.vehicle_calls = (self._rack.calls(self._green, now) | self.inputs.recall) & self._all
        if self._crossing is None or self._cross(self._crossing, now):
            calls = self._calls(now)
            for ring in self.rings:
                if ring.state is State.RED_REST:
                    self._begin_green(ring, ring.next_phase or _first(ring.ahead, calls), now)
            self._end_greens(calls & ~self._green, now)
        for ring in self.rings:
            for instant in (ring.until, ring.walk_until, ring.ped_until):
                if now < instant < self.wake:
                    self.wake = instant
        self._show(now)

    def _show(self, now: int) -> None:
        committed = timing = 0
        for ring in self.rings:
            timing |= ring.bit
            if ring.next_phase:
                committed |= 1 << (ring.next_phase - 1)
        clearing = timing & ~(self._green | self._yellow)
        shown = (self._green, self._yellow, self._walk, self._ped_clear, committed, self._flashing, clearing)
        if shown != self.shown:
            self.shown = Indications(*shown)
            self._on_change(now, self.shown)

    def _stall_timer(self, now: int) -> None:
        """The cycle timer waits for a phase that a minimum or a pedestrian keeps past its force-off."""
        if timer := self.timer:
            for ring in self.rings:
                if ring.state is State.GREEN and now <= max(
                    ring.since + ring.timing.min_green, ring.ped_until
                ):
                    timer.zero += max(timer.position(now) - ring.force_off, 0)

    def _time_intervals(self, ring: Ring, now: int) -> None:
        if self._walk & ring.bit and now >= ring.walk_until:
            self._walk ^= ring.bit
            self._ped_clear |= ring.bit
            self._log(now, Code.PED_CLEAR, ring.phase)
        if self._ped_clear & ring.bit and now >= ring.ped_until:
            self._ped_clear ^= ring.bit
            self._log(now, Code.DONT_WALK, ring.phase)
        if now < ring.until:
            return
        if ring.state is State.GREEN:
            self._green ^= ring.bit
            self._yellow |= ring.bit
            if self.force_off_clears:
                self.inputs.force_off &= ~ring.bit
            ring.state, ring.until = State.YELLOW, now + max(ring.timing.yellow, 1)
            for code in (ring.reason, Code.GREEN_END, Code.YELLOW):
                self._log(now, code, ring.phase)
            return
        if ring.state is State.YELLOW:
            self._yellow ^= ring.bit
            ring.state, ring.until = State.RED_CLEAR, now + ring.timing.red
            self._log(now, Code.YELLOW_END, ring.phase)
            self._log(now, Code.RED_CLEAR, ring.phase)
        if now >= ring.until:
            self._log(now, Code.RED_CLEAR_END, ring.phase)
            ring.state, ring.until, ring.phase, ring.bit = State.RED_REST, NEVER, 0, 0

    def _calls(self, now: int) -> int:
        """The calls that may be served now."""
        inputs = self.inputs
        if inputs.flash or inputs.preempt:
            return 0 if inputs.flash else inputs.preempt
        vehicles, peds = self.vehicle_calls, (self.ped_calls | inputs.ped_recall) & ~inputs.ped_omit
        return (self.timer.serviceable(vehicles, peds, now) if self.timer else vehicles | peds) & ~inputs.omit

    def _cross(self, group: int, now: int) -> bool:
        """Enter the next group, if every ring has cleared."""
        if any(ring.state is not State.RED_REST for ring in self.rings):
            return False
        if self.inputs.flash and not any(ring.next_phase for ring in self.rings):
            self._flashing = True
            return False
        if self._flashing:
            self._flashing, self._red_until = False, now + START_UP_RED
        if now < self._red_until:
            self.wake = self._red_until
            return False
        self._group, self._crossing = group, None
        for ring, groups in zip(self.rings, self.sequence, strict=True):
            ring.ahead = groups[group]
        return True

    def _begin_green(self, ring: Ring, number: int, now: int) -> None:
        if not number:
            return
        ring.state, ring.phase, ring.bit, ring.next_phase = State.GREEN, number, 1 << (number - 1), 0
        ring.timing, ring.since, ring.max_from = self.timings[number], now, NEVER
        ring.gapped = False
        ring.ahead = ring.ahead[ring.ahead.index(number) + 1 :]
        ring.force_off = self.timer.force_off(number, now) if self.timer else math.inf
        self._green |= ring.bit
        self._log(now, Code.GREEN, number)
        if (self.ped_calls | self.inputs.ped_recall) & ring.bit and (
            not self.timer or self.timer.may_walk(number, now)
        ):
            self._begin_walk(ring, now)

    def _begin_walk(self, ring: Ring, now: int) -> None:
        inputs, timing = self.inputs, ring.timing
        if timing.walk and not (inputs.ped_omit & ring.bit or inputs.preempt or inputs.flash):
            walk = timing.walk
            if self.timer and inputs.rest_in_walk & self.timer.coordinated & ring.bit:
                walk = max(walk, int(ring.force_off - self.timer.position(now)) - timing.ped_clear)
            ring.walk_until, ring.ped_until = now + walk, now + walk + timing.ped_clear
            self._walk |= ring.bit
            self.ped_calls &= ~ring.bit
            self._log(now, Code.WALK, ring.phase)

    def _end_greens(self, calls: int, now: int) -> None:
        """`calls` are those of phases that are not green."""
        if self.backs_up and calls and not self.timer:
            self._back_up(calls)
        following = [ring.next_phase or _first(ring.ahead, calls) for ring in self.rings]
        beyond = calls
        for ring in self.rings:
            for number in (*ring.ahead, ring.next_phase) if ring.next_phase else ring.ahead:
                beyond &= ~(1 << (number - 1))
        leaving = bool(beyond) or self.inputs.flash
        greens = [ring for ring in self.rings if ring.state is State.GREEN]
        longest = max((ring.timing.yellow + ring.timing.red for ring in greens), default=0)
        ends = []
        for ring, number in zip(self.rings, following, strict=True):
            if ring.state is not State.GREEN:
                continue
            if self.timer and self.timer.coordinated & ring.bit:
                self._run_on(ring, self.timer, now)
            if not (number or leaving):
                self._rest(ring, now)
            elif not number:
                # A phase that clears faster than its partner may keep its green for the difference.
                ends.append(self._end_of_green(ring, now, longest - ring.timing.yellow - ring.timing.red))
            elif self._end_of_green(ring, now, 0) == now:
                ring.next_phase, ring.until = number, now
                self._time_intervals(ring, now)
        if leaving and not any(following) and NEVER not in ends:
            self._choose_group(now)
            for ring, end in zip(greens, ends, strict=True):
                ring.until = end
                self._time_intervals(ring, now)
            self.wake = self.wake if greens else now + 1

    def _run_on(self, ring: Ring, timer: CycleTimer, now: int) -> None:
        """A coordinated green that rests into its next split begins it as if anew, with a walk if one is called."""
        while timer.position(now) >= timer.green_again(ring.phase, ring.force_off):
            ring.force_off += timer.cycle
            if self.ped_calls & ring.bit and now >= ring.ped_until:
                self._begin_walk(ring, now)

    def _back_up(self, calls: int) -> None:
        """With no call across the barrier, a ring that has nothing ahead may start its group again."""
        members = [groups[self._group] for groups in self.sequence]
        across = calls & ~phase_mask(number for numbers in members for number in numbers)
        for ring, numbers in zip(self.rings, members, strict=True):
            if ring.state is State.GREEN:
                place = numbers.index(ring.phase)
                ring.ahead = numbers[place + 1 :] + (() if across else numbers[:place])

    def _rest(self, ring: Ring, now: int) -> None:
        """Nobody can be served instead. If nobody waits at all, a pedestrian may have a new walk."""
        ring.max_from, ring.gapped = NEVER, False
        if self.ped_calls & ring.bit and now >= ring.ped_until:
            waiting = (self.vehicle_calls | self.ped_calls) & ~self._green
            crossing = ring.timing.walk + ring.timing.ped_clear
            if not waiting and (not self.timer or self.timer.position(now) + crossing <= ring.force_off):
                self._begin_walk(ring, now)

    def _end_of_green(self, ring: Ring, now: int, allowance: int) -> int:
        """When this green ends, if that is no more than `allowance` from now; else NEVER."""
        inputs, timing, timer, bit = self.inputs, ring.timing, self.timer, ring.bit
        ring.max_from = min(ring.max_from, now)
        overruled = inputs.flash or bool(inputs.preempt)
        if inputs.hold & bit and not overruled:
            return NEVER
        end, reason = NEVER, Code.FORCE_OFF
        if overruled or (inputs.force_off | inputs.ring_force_off) & bit:
            end = now
        elif timer:
            end = math.ceil(ring.force_off + timer.zero - 1e-3)
            if (longest := timer.longest_green(ring.phase)) is not None:
                end = min(end, ring.since + longest)
        if not (timer and timer.coordinated & bit):
            if not inputs.max_inhibit & bit and ring.max_from + timing.max_green < end:
                end, reason = ring.max_from + timing.max_green, Code.MAX_OUT
            gap = now if ring.gapped else self._rack.extended_until[ring.phase] + timing.passage
            if inputs.gaps_once & bit:
                ring.gapped = not inputs.max_recall & bit and max(gap, ring.since + timing.min_green) <= now
            if not inputs.max_recall & bit and gap < end:
                if gap <= now:
                    end, reason = gap, Code.GAP_OUT
                else:
                    self.wake = min(self.wake, gap)  # A vehicle may yet extend it, so there is no allowance.
        earliest = max(ring.since + timing.min_green, ring.ped_until)
        ready = max(end - allowance, earliest)
        if ready > now:
            self.wake = min(self.wake, ready)
            return NEVER
        ring.reason = reason
        return max(end, now)

    def _choose_group(self, now: int) -> None:
        """Commit to the next group with a call, and to each ring's first phase in it."""
        calls, count = self._calls(now), len(self.sequence[0])
        self._crossing = self._group
        for group in ((self._group + step) % count for step in range(1, count + 1)):
            firsts = [_first(groups[group], calls) for groups in self.sequence]
            if any(firsts):
                dual = 0 if self.inputs.preempt else self.inputs.dual_entry & ~self.inputs.omit
                for ring, groups, first in zip(self.rings, self.sequence, firsts, strict=True):
                    ring.next_phase = first or _first(groups[group][::-1], dual)
                self._crossing = group
                return


def _first(phases: tuple[int, ...], calls: int) -> int:
    for number in phases:
        if calls >> (number - 1) & 1:
            return number
    return 0
