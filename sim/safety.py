"""A conflict monitor. It knows the corridor file and what the signal shows, and nothing of the controller."""

import math
from typing import NamedTuple

from corridor.model import Signal
from corridor.plan import mask_members, may_run_together, phase_mask
from corridor.rules import yellow_traps
from sim.wiring import Indications

# Two greens that end for one barrier may end this far apart, as their clearances differ.
TRAP_S = 1.5


class _Turn(NamedTuple):
    """A left turn that is permitted on a circular green. Each field but the first is a mask of phases."""

    group: str
    permitted: int
    protected: int
    opposing: int


def trap_name(signal_id: int, group: str) -> str:
    return f"signal {signal_id}: yellow trap for lane group {group}"


class SafetyMonitor:
    """`tolerance_s` is how far an observed instant may be off: a rounding error, or a polling interval.

    A yellow trap of a lane group in `agency_traps` is the file's own doing. It is noted once, and is no violation.
    """

    def __init__(self, signal: Signal, tolerance_s: float = 0.05) -> None:
        self.file_traps: list[str] = []
        self.violations: list[str] = []
        self._signal_id, self._tolerance_s = signal.id, tolerance_s
        self._phases = signal.phase_table()
        self._conflicts = {
            number: [
                other
                for other in self._phases
                if other != number and not may_run_together(signal.plan.sequence, number, other)
            ]
            for number in self._phases
        }
        self.agency_traps = yellow_traps(signal, signal.plan.sequence, backing_up=not signal.coordinated)
        self._turns = [
            _Turn(
                group.id,
                phase_mask(movement.permitted_phases),
                phase_mask(movement.phases),
                phase_mask(phase for each in signal.opposing_groups(approach) for phase in each.served_by),
            )
            for approach, group in signal.lane_groups()
            for movement in group.movements
            if movement.turn in ("left", "u-turn")
            and movement.permitted_phases
            and movement.display == "circular"
        ]
        self._trapped: dict[str, tuple[float, bool]] = {}  # since when, and whether a preempt was the cause
        self._shown: Indications | None = None
        self._began_s: dict[
            tuple[str, int], float
        ] = {}  # An interval whose start was not seen is not judged.

    def observe(self, time_s: float, shown: Indications, preempted: bool = False) -> None:
        before, self._shown = self._shown, shown
        self._watch_turns(time_s, shown, preempted)
        if shown.flash:  # It cuts every interval short, as a power failure does.
            self._began_s.clear()
            return
        active = shown.green | shown.yellow
        for number in mask_members(active):
            if number not in self._phases:
                self._report(time_s, f"phase {number} shows, but is not in the corridor file")
                continue
            for other in self._conflicts[number]:
                if other > number and active >> (other - 1) & 1:
                    self._report(time_s, f"conflicting phases {number} and {other} show together")
        for number in mask_members((shown.walk | shown.ped_clear) & ~shown.green):
            self._report(time_s, f"pedestrians of phase {number} cross without its green")
        if before is not None:
            changed = [_state(before, n) != _state(shown, n) for n in self._phases]
            numbers = [number for number, change in zip(self._phases, changed, strict=True) if change]
            for number in sorted(numbers, key=lambda each: shown.green >> (each - 1) & 1):
                self._judge(time_s, number, _state(before, number), _state(shown, number))

    def _watch_turns(self, time_s: float, shown: Indications, preempted: bool) -> None:
        trapped = {
            turn.group
            for turn in self._turns
            if shown.yellow & turn.permitted
            and not shown.green & (turn.permitted | turn.protected)
            and shown.green & turn.opposing
        }
        for group in trapped:
            self._trapped.setdefault(group, (time_s, preempted))
        for group in sorted(self._trapped.keys() - trapped):
            since_s, by_preempt = self._trapped.pop(group)
            if time_s - since_s <= TRAP_S + self._tolerance_s:
                continue
            name = trap_name(self._signal_id, group)
            if group not in self.agency_traps and not by_preempt:
                self.violations.append(f"{name} at {since_s:.1f}")
            elif name not in self.file_traps:
                self.file_traps.append(name)

    def _judge(self, time_s: float, number: int, old: tuple[str, str], new: tuple[str, str]) -> None:
        phase = self._phases[number]
        needs_s = {
            "green": phase.min_green_s,
            "yellow": phase.yellow_s,
            "walk": phase.walk_s,
            "clearance": phase.ped_clear_s,
        }
        follows = {"green": "yellow", "yellow": "red", "walk": "clearance" if phase.ped_clear_s else new[1]}
        for ended, begun in zip(old, new, strict=True):
            if ended == begun:
                continue
            self._require(time_s, ended, number, needs_s.get(ended, 0.0), f"phase {number}'s {ended}")
            if follows.get(ended, begun) != begun and not (ended == "yellow" and not phase.red_s):
                self._report(time_s, f"phase {number} went from {ended} to {begun}")
            if begun == "green":
                for other in self._conflicts[number]:
                    self._require(
                        time_s, "red", other, self._phases[other].red_s, f"phase {other}'s red clearance"
                    )
            self._began_s[begun, number] = time_s

    def _require(self, time_s: float, interval: str, number: int, needed_s: float, name: str) -> None:
        length_s = time_s - self._began_s.get((interval, number), -math.inf)
        if length_s < needed_s - self._tolerance_s:
            self._report(time_s, f"{name} lasted {length_s:.1f} s of {needed_s:g} s")

    def _report(self, time_s: float, text: str) -> None:
        self.violations.append(f"signal {self._signal_id} at {time_s:.1f}: {text}")


def _state(shown: Indications, number: int) -> tuple[str, str]:
    bit = 1 << (number - 1)
    vehicles = "green" if shown.green & bit else "yellow" if shown.yellow & bit else "red"
    return vehicles, "walk" if shown.walk & bit else "clearance" if shown.ped_clear & bit else "don't walk"
