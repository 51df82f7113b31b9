"""A conflict monitor. It knows the corridor file and what the signal shows, and nothing of the controller."""

import math

from corridor.model import Signal
from corridor.plan import mask_members, may_run_together
from sim.wiring import Indications


class SafetyMonitor:
    """`tolerance_s` is how far an observed instant may be off: a rounding error, or a polling interval."""

    def __init__(self, signal: Signal, tolerance_s: float = 0.05) -> None:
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
        self._shown: Indications | None = None
        self._began_s: dict[
            tuple[str, int], float
        ] = {}  # An interval whose start was not seen is not judged.

    def observe(self, time_s: float, shown: Indications) -> None:
        before, self._shown = self._shown, shown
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
