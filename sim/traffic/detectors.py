"""SUMO's induction loops as a cabinet's detectors, with the errors of real ones."""

import random
from collections.abc import Container, Iterable, Sequence

import libsumo

from sim.conditions import Imperfections
from sim.traffic.network import Loop
from sim.wiring import Actuation

NOTICED_AFTER_S = 3.0  # A presence zone that missed a vehicle finds it once it has stayed this long.
FALSE_PULSE_S = (0.3, 0.6)  # its start and end, within the second after a vehicle has left
# SUMO's loops miss a vehicle that enters from the side. So over a stop-bar zone, where the street has solid lines
# too, a driver changes lane only if the route needs it. `Strays` finds those who still do.
_NEEDED_CHANGES, _ANY_CHANGES = 0b0110_0000_0001, 0b0110_0101_0101

Crossing = tuple[float, str, bool]  # when, which vehicle, and whether it enters


class Zone:
    """One detector. Each has its own random numbers, so that adding one leaves the others' errors as they were."""

    __slots__ = ("_added_share", "_chance", "_missed_s", "_missed_share", "_pulse_s", "dead", "loop", "over")

    def __init__(self, loop: Loop, imperfections: Imperfections, seed: int) -> None:
        self.loop = loop
        self.over: set[str] = set()  # the vehicles that are truly on it
        self._chance = random.Random(f"detector {seed} {loop.id}")
        self.dead = self._chance.random() < imperfections.dead_share and loop.only_counts
        self._missed_share = 0.0 if loop.only_caller else imperfections.missed_share
        self._added_share = imperfections.added_share
        self._missed_s: dict[str, float] = {}  # those that it does not see, and when each entered
        self._pulse_s = 0.0

    @property
    def unsettled(self) -> bool:
        """Its output may change though no vehicle enters or leaves."""
        return bool(self._missed_s or self._pulse_s)

    def step(self, time_s: float, crossings: Iterable[Crossing]) -> list[Actuation]:
        """The changes of its output in the second that ends at `time_s`. Crossings come in time order."""
        over, missed, channel = self.over, self._missed_s, self.loop.channel
        pulse_due, self._pulse_s = self._pulse_s and not over, 0.0
        on = len(over) > len(missed)
        found = []
        for at_s, name, entering in crossings:
            pulse_due = False
            if entering:
                over.add(name)
                if self._missed_share and self._chance.random() < self._missed_share:
                    missed[name] = at_s
            else:
                over.remove(name)
                missed.pop(name, None)
                if self._added_share and self._chance.random() < self._added_share:
                    self._pulse_s = at_s
            if (len(over) > len(missed)) != on:
                on = not on
                found.append(Actuation(at_s, channel, on))
        if missed and self.loop.at_stop_bar and time_s - min(missed.values()) >= NOTICED_AFTER_S:
            missed.clear()
            found += [] if on else [Actuation(time_s, channel, True)]
        if pulse_due:
            start_s, end_s = (time_s - 1 + each for each in FALSE_PULSE_S)
            found += Actuation(start_s, channel, True), Actuation(end_s, channel, False)
        return found


class Strays:
    """Vehicles that stand on a stop-bar zone, unseen by SUMO's loop. Each would wait with no call."""

    def __init__(self, zones: Iterable[Zone]) -> None:
        loops = libsumo.inductionloop
        self._places = [
            (zone, loops.getLaneID(zone.loop.id), loops.getPosition(zone.loop.id))
            for zone in zones
            if zone.loop.at_stop_bar
        ]
        self._found: dict[str, tuple[str, str]] = {}  # by loop: the vehicle and its lane

    def on_zones(self, time_s: int, in_network: Container[str]) -> dict[str, str]:
        """By loop. One is enough to keep a zone on."""
        vehicle = libsumo.vehicle
        self._found = {
            loop_id: (name, lane)
            for loop_id, (name, lane) in self._found.items()
            if name in in_network and vehicle.getLaneID(name) == lane
        }
        for zone, lane, from_m in () if time_s % NOTICED_AFTER_S else self._places:
            if zone.over or not libsumo.lane.getLastStepHaltingNumber(lane):
                continue
            name = libsumo.lane.getLastStepVehicleIDs(lane)[-1]
            if vehicle.getLanePosition(name) > from_m and vehicle.getWaitingTime(name) > 1:
                self._found[zone.loop.id] = name, lane
        return {loop_id: name for loop_id, (name, _) in self._found.items()}


class Detectors:
    def __init__(
        self, loops: Sequence[Loop], signals: Iterable[int], imperfections: Imperfections, seed: int
    ) -> None:
        zones = (Zone(loop, imperfections, seed) for loop in loops)
        self._zones = [(zone.loop.id, zone.over, zone) for zone in zones if not zone.dead]
        self._signals = list(signals)
        self._strays: Strays | None = None  # made once SUMO runs

    def step(self, start_s: int, time_s: int, in_network: Container[str]) -> dict[int, list[Actuation]]:
        """By signal, in time order. SUMO's clock read 0 at `start_s`."""
        found: dict[int, list[Actuation]] = {signal: [] for signal in self._signals}
        read, before_s = libsumo.inductionloop.getVehicleData, time_s - 1 - start_s
        empty_for_s = libsumo.inductionloop.getTimeSinceDetection  # much cheaper than a reading
        self._strays = self._strays or Strays(zone for _, _, zone in self._zones)
        strays = self._strays.on_zones(time_s, in_network)
        for loop_id, over, zone in self._zones:
            passing = read(loop_id) if over or empty_for_s(loop_id) <= 1.0 else ()
            if loop_id in strays and all(each[0] != strays[loop_id] for each in passing):
                passing = (*passing, (strays[loop_id], 0.0, float(before_s), -1.0, ""))
            crossings: list[Crossing] = []
            if passing or over:
                staying = 0
                for name, _, entered_s, left_s, _ in passing:
                    if name in over:
                        staying += 1
                    elif 0 <= left_s <= before_s:
                        continue
                    else:
                        crossings.append((start_s + entered_s, name, True))
                    if left_s >= 0:
                        crossings.append((start_s + max(left_s, entered_s + 1e-3), name, False))
                if staying < len(over):
                    names = {each[0] for each in passing}
                    crossings += [(float(time_s), name, False) for name in over if name not in names]
            if crossings:
                crossings.sort()
                for _, name, entering in crossings if zone.loop.at_stop_bar else ():
                    if name in in_network:
                        libsumo.vehicle.setLaneChangeMode(name, _NEEDED_CHANGES if entering else _ANY_CHANGES)
            elif not zone.unsettled:
                continue
            found[zone.loop.signal] += zone.step(time_s, crossings)
        for actuations in found.values():
            actuations.sort()
        return found
