"""The local cycle timer: force-offs, permissive windows, and the way back into step."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import structs

from corridor.plan import Phase, Plan, barrier_groups, phase_mask, phase_windows
from corridor.rules import minimum_cycle_s
from sim.emulator.detectors import TICKS_PER_S

DWELL, SHORTWAY, ADD_ONLY, SUBTRACT_ONLY = 2, 3, 4, 5  # coordCorrectionMode
LONGER, SHORTER = 1.2, 0.85  # a cycle in transition, as a share of its own length
_SLACK = 4  # ticks; in transition the timer moves in steps
_IN_STEP = 0.5


class _Slot(NamedTuple):
    """One phase's place in the local cycle."""

    force_off: int
    green: int
    opens: int  # when calls begin to count for this cycle
    vehicle_window: int  # and for how long they do
    ped_window: int


class CycleTimer:
    """`position` counts up for ever; local zero is at each multiple of the cycle."""

    def __init__(self, plan: Plan, phases: Mapping[int, Phase], zero: float) -> None:
        self.plan = plan
        self.cycle = plan.cycle_s * TICKS_PER_S
        self.zero = zero
        self.error = 0.0  # how much later local zero should be
        self.coordinated = phase_mask(plan.coordinated_phases)
        self._floating = {number for number, phase in phases.items() if phase.force_off == "floating"}
        windows = phase_windows(structs.replace(plan, offset_s=0), phases)
        ends = {number: round(window.yellow_s * TICKS_PER_S) for number, window in windows.items()}
        clearances = [round(phase.clearance_s * TICKS_PER_S) for phase in phases.values()]
        self._clearance = longest = max(clearances)
        self.leader = min(
            plan.coordinated_phases,
            key=lambda p: (ends[p] - ends[plan.coordinated_phases[0]] + self.cycle // 2) % self.cycle,
        )
        self._slots = {}
        for ring in plan.sequence:
            numbers = [number for group in ring for number in group]
            opens = ends[next((p for p in numbers if p in plan.coordinated_phases), self.leader)] - longest
            for number in numbers:
                phase = phases[number]
                green = round((windows[number].yellow_s - windows[number].green_s) * TICKS_PER_S)
                span = (ends[number] - opens) % self.cycle + _SLACK
                # A call in time for the programmed start is always served, even if that overruns the split.
                on_time = span - green - min(clearances)
                needs_s = (phase.min_green_s, max(phase.min_green_s, phase.ped_time_s))
                vehicle, ped = (max(span - longest - round(s * TICKS_PER_S), on_time) for s in needs_s)
                self._slots[number] = _Slot(ends[number], green, opens, vehicle, ped)
        lows_s = {
            n: round(max(p.min_green_s, p.ped_time_s * p.ped_recall) + p.clearance_s)
            for n, p in phases.items()
        }
        self._can_shorten = minimum_cycle_s(plan.sequence, lows_s) <= plan.cycle_s * 0.92
        self.first_group = next(
            index
            for index, rings in enumerate(barrier_groups(plan.sequence))
            if any(self.leader in ring for ring in rings)
        )

    def position(self, now: int) -> float:
        return now - self.zero

    def serviceable(self, vehicle_calls: int, ped_calls: int, now: int) -> int:
        """The calls that there is still time to serve in this cycle. Coordinated phases are always called."""
        calls, position = self.coordinated, now - self.zero
        waiting = (vehicle_calls | ped_calls) & ~calls
        while waiting:
            bit = waiting & -waiting
            waiting ^= bit
            slot = self._slots[bit.bit_length()]
            if (position - slot.opens) % self.cycle <= (
                slot.vehicle_window if vehicle_calls & bit else slot.ped_window
            ):
                calls |= bit
        return calls

    def may_walk(self, number: int, now: int) -> bool:
        """At the start of its green."""
        slot = self._slots[number]
        in_time = (now - self.zero - slot.opens) % self.cycle <= slot.ped_window + self._clearance * 1.2
        return in_time or number in self.plan.coordinated_phases

    def force_off(self, number: int, now: int) -> float:
        """The position at which a green that shows now must end. It is behind us if the phase is late."""
        slot, position = self._slots[number], now - self.zero
        ahead = (slot.force_off - position) % self.cycle
        if number not in self.plan.coordinated_phases and ahead > (slot.force_off - slot.opens) % self.cycle:
            ahead -= self.cycle
        return position + ahead

    def longest_green(self, number: int) -> int | None:
        """With a floating force-off a phase never runs longer than its own split."""
        floats = number in self._floating and number not in self.plan.coordinated_phases
        return self._slots[number].green if floats else None

    def green_again(self, number: int, force_off: float) -> float:
        """The position at which the phase's next programmed green begins."""
        return force_off + self.cycle - self._slots[number].green

    def enter(self, now: int) -> None:
        """Coming from free with the leading phase green: start as near to the true position as that allows."""
        slot = self._slots[self.leader]
        past = (self.position(now) - slot.force_off + 1) % self.cycle
        red = self.cycle - slot.green
        if past < red:
            self.zero += past if past < red / 2 else past - red

    def correct(self, true_zero: float, mode: int, leader_green: bool, now: int) -> None:
        """Call once a second, to run slow, fast or not at all until local zero falls at `true_zero`."""
        late = (true_zero - self.zero) % self.cycle
        early = self.cycle - late
        if min(late, early) < _IN_STEP:
            self.zero, self.error = self.zero + (late if late < early else -early), 0.0
            return
        self.error = late if late < early else -early
        # A drifting clock leaves errors of a tick, which no mode goes round the cycle for.
        if early <= 1 or (
            self._can_shorten and (mode == SUBTRACT_ONLY or (mode == SHORTWAY and early < late))
        ):
            self.zero -= min(early, TICKS_PER_S * (1 / SHORTER - 1))
        elif mode != DWELL:
            self.zero += min(late, TICKS_PER_S * (1 - 1 / LONGER))
        elif (
            leader_green
            and self.force_off(self.leader, now) - self.position(now) <= TICKS_PER_S + self._clearance
        ):
            self.zero += min(late, TICKS_PER_S)
