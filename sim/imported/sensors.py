"""An imported signal's detectors, worked out from where the vehicles are.

SUMO's own loops cannot span two edges, and would have to be read at every step of a tenth of a second.
"""

from collections.abc import Container, Sequence

import libsumo

from corridor.model import Detector, LaneGroup, Signal
from sim.conditions import Imperfections
from sim.imported.network import Stretch
from sim.traffic.detectors import Crossing, Zone
from sim.traffic.network import Loop, only_caller
from sim.wiring import Actuation

_FASTEST = 1.6  # times the speed limit. A vehicle must be seen once before it is over a detector.
_AT_LINE_M = 10.0
_HALTED_MPS = 0.1


class LaneWatch:
    """The vehicles that near one lane's stop line, each with how far its front is from it."""

    def __init__(self, stretches: Sequence[Stretch], speed_mps: float, sampled_s: float = 0.0) -> None:
        """With `sampled_s`, a zone is off from the last step of that length at which it held a vehicle."""
        self._sampled_s, self._edge = sampled_s, stretches[0].lane.rpartition("_")[0]
        self._all, self._lead_m = stretches, _FASTEST * speed_mps
        self._zones: list[tuple[float, float, Zone]] = []
        self._backs_m: dict[str, float] = {}
        self._look(_AT_LINE_M)

    def _look(self, reach_m: float) -> None:
        self._reach_m = reach_m + self._lead_m
        self._stretches = [each for each in self._all if each.start_m - each.length_m < self._reach_m]

    def add(
        self, signal: Signal, group: LaneGroup, detector: Detector, imperfections: Imperfections, seed: int
    ) -> None:
        name, alone = f"{signal.id}.{detector.channel}", only_caller(signal, group, detector)
        loop = Loop(name, signal.id, detector.channel, detector.setback_m <= 1, not detector.phases, alone)
        if not (zone := Zone(loop, imperfections, seed)).dead:
            self._zones.append((detector.setback_m, detector.setback_m + detector.length_m, zone))
            self._look(max(_AT_LINE_M, *(far_m for _, far_m, _ in self._zones)))

    def waiting(self) -> str:
        """The vehicle that stands at the line, if one does."""
        for name, back_m in self._backs_m.items():
            if back_m >= 0:
                return name if back_m < _AT_LINE_M and libsumo.vehicle.getSpeed(name) < _HALTED_MPS else ""
        return ""

    def holds(self, name: str) -> bool:
        return self._backs_m.get(name, -1.0) >= 0

    def step(self, time_s: int, in_network: Container[str]) -> list[Actuation]:
        """The second that ends at `time_s`. A vehicle is taken to have kept one speed through it."""
        before_m, now_m, vehicle = self._backs_m, {}, libsumo.vehicle
        for lane, start_m, _ in self._stretches:
            for name in reversed(libsumo.lane.getLastStepVehicleIDs(lane)):
                if (back_m := start_m - vehicle.getLanePosition(name)) > self._reach_m:
                    break
                now_m[name] = back_m
        if now_m == before_m and not any(zone.unsettled for *_, zone in self._zones):
            return []
        for name, back_m in before_m.items():  # It may have crossed the line, with its rear still behind it.
            if name not in now_m and name in in_network and back_m > -vehicle.getLength(name):
                beyond_m = back_m - max(vehicle.getSpeed(name), 0.0)
                if beyond_m < 0.5 and vehicle.getRoadID(name) != self._edge:  # or it has changed lane
                    now_m[name] = min(beyond_m, -0.01)
        self._backs_m, found = now_m, []
        for near_m, far_m, zone in self._zones:
            crossings = [(float(time_s), name, False) for name in zone.over if name not in now_m]
            for name, back_m in now_m.items():
                if back_m <= far_m:
                    was_m = before_m.get(name)
                    was_m = back_m + vehicle.getSpeed(name) if was_m is None else was_m
                    clear_m = near_m - vehicle.getLength(name)
                    crossings += _crossings(
                        name, name in zone.over, (was_m, back_m), (far_m, clear_m), time_s
                    )
            if crossings and (step_s := self._sampled_s):
                begun = {name for _, name, entering in crossings if entering}
                crossings = [
                    (
                        at_s if name in begun else time_s - step_s * ((time_s - at_s) // step_s + 1),
                        name,
                        entering,
                    )
                    for at_s, name, entering in crossings
                ]
            if crossings or zone.unsettled:
                found += zone.step(time_s, sorted(crossings))
        return found


def _crossings(
    name: str, over: bool, moved_m: tuple[float, float], zone_m: tuple[float, float], time_s: int
) -> list[Crossing]:
    """`zone_m` is where the vehicle's front is as it enters, and as its rear leaves."""
    (was_m, back_m), (enters_m, leaves_m) = moved_m, zone_m

    def at_s(place_m: float) -> float:
        return time_s - min((place_m - back_m) / max(was_m - back_m, 1e-6), 0.99)

    found = [] if over or was_m < leaves_m else [(at_s(enters_m), name, True)]
    if back_m < leaves_m and (over or found):
        found.append((min(at_s(leaves_m) + 1e-3, time_s), name, False))
    return found
