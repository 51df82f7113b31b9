"""Follows each vehicle of a scenario from signal to signal, and charges each passage with its delay."""

import math
import random
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import libsumo

from corridor.model import LaneGroup, Movement
from sim.scenario import Scenario
from sim.traffic.end_to_end import EndToEnd
from sim.traffic.measures import SPREAD_STEP_S, SPREAD_STEPS, MovementResult
from sim.traffic.streets import Road
from sim.wiring import VehicleFix

GATE_M = 60.0  # past the junction, by when a vehicle has got back up to speed
_UNEQUIPPED = ("bicycle", "pedestrian", "scooter", "wheelchair")


class Turn(NamedTuple):
    """One movement, and what has been measured of it."""

    road: Road
    group: LaneGroup
    movement: Movement
    result: MovementResult


class _Vehicle:
    __slots__ = ("ahead", "gate_m", "gates_s", "lost_s", "measured", "passed", "route", "waited_s")

    def __init__(self, due_s: int, entry_wait_s: float, measured: bool) -> None:
        self.route, self.measured = "", measured
        self.ahead: list[tuple[int, Turn]] = []  # each with the place in the route of its edge
        self.passed: list[Turn] = []
        self.gates_s = [due_s]
        self.gate_m: float | None = None  # on its odometer, once it is through the junction
        self.lost_s, self.waited_s = -entry_wait_s, 0.0


class Passages:
    """Times are SUMO's. `turns` are by the edges that they join."""

    def __init__(
        self,
        scenario: Scenario,
        turns: Mapping[tuple[str, str], Turn],
        measured_from_s: int,
        penetration: float,
    ) -> None:
        self.vehicles: dict[str, _Vehicle] = {}
        self.spread = [0] * SPREAD_STEPS
        self.end_to_end = EndToEnd(scenario.corridor)
        self._turns, self._measured_from_s = turns, measured_from_s
        self._seed, self._penetration = scenario.seed, penetration
        self._connected: dict[str, tuple[int, float]] = {}
        self._numbered = 0

    def step(self, time_s: int) -> None:
        vehicles, read = self.vehicles, libsumo.vehicle
        for name in libsumo.simulation.getArrivedIDList():
            self._connected.pop(name, None)
            if vehicle := vehicles.pop(name, None):
                self._close(name, vehicle, len(vehicle.ahead), time_s)
                if vehicle.measured:
                    self.end_to_end.add(vehicle.passed, vehicle.gates_s)
        for name in read.getIDList():
            vehicle = vehicles.get(name) or self._enter(name)
            if (route := read.getRouteID(name)) != vehicle.route:
                self._reroute(name, vehicle, route)
            if vehicle.ahead and (index := read.getRouteIndex(name)) > vehicle.ahead[0][0]:
                self._close(name, vehicle, sum(place < index for place, _ in vehicle.ahead) - 1, time_s)
                if vehicle.gate_m is None:
                    vehicle.gate_m = read.getDistance(name) - read.getLanePosition(name) + GATE_M
                if read.getDistance(name) >= vehicle.gate_m or _held_by_next(name, vehicle, index):
                    self._close(name, vehicle, 1, time_s)

    def _enter(self, name: str) -> _Vehicle:
        read = libsumo.vehicle
        wait_s = read.getDepartDelay(name)
        due_s = round(read.getDeparture(name) - wait_s, 3)
        vehicle = self.vehicles[name] = _Vehicle(int(due_s), wait_s, due_s >= self._measured_from_s)
        rank = random.Random(f"connected {self._seed} {name}").random() if self._penetration else 1.0
        if rank < self._penetration and read.getVehicleClass(name) not in _UNEQUIPPED:
            self._numbered += 1
            self._connected[name] = self._numbered, min(read.getLength(name), 40.0)
        return vehicle

    def _reroute(self, name: str, vehicle: _Vehicle, route: str) -> None:
        index = libsumo.vehicle.getRouteIndex(name)
        behind = [(index - 1, turn) for _, turn in vehicle.ahead[:1] if vehicle.gate_m is not None]
        vehicle.route, vehicle.ahead = route, behind + self._on_route(name, index)

    def _on_route(self, name: str, index: int) -> list[tuple[int, Turn]]:
        pairs = enumerate(pairwise(libsumo.vehicle.getRoute(name)))
        return [(place, self._turns[pair]) for place, pair in pairs if place >= index and pair in self._turns]

    def _close(self, name: str, vehicle: _Vehicle, count: int, time_s: int) -> None:
        for _ in range(count):
            turn = vehicle.ahead.pop(0)[1]
            turn.result.served += time_s > self._measured_from_s
            self._charge(name, vehicle, turn)
            vehicle.gate_m = None
            vehicle.passed.append(turn)
            vehicle.gates_s.append(time_s)

    def _charge(self, name: str, vehicle: _Vehicle, turn: Turn) -> None:
        if vehicle.measured:
            lost_s, waited_s = (
                libsumo.vehicle.getTimeLoss(name),
                libsumo.vehicle.getAccumulatedWaitingTime(name),
            )
            self._note(turn, lost_s - vehicle.lost_s, waited_s > vehicle.waited_s)
            vehicle.lost_s, vehicle.waited_s = lost_s, waited_s

    def _note(self, turn: Turn, delay_s: float, stopped: bool) -> None:
        turn.result.add(delay_s, stopped)
        self.spread[min(int(max(delay_s, 0) // SPREAD_STEP_S), SPREAD_STEPS - 1)] += 1

    def next_turn(self, name: str, road: Road) -> Turn | None:
        """The one that a vehicle will make from this approach, if that is its next signal."""
        vehicle = self.vehicles.get(name)
        coming = vehicle.ahead[vehicle.gate_m is not None :] if vehicle else []
        return coming[0][1] if coming and coming[0][1].road is road else None

    def fixes(self) -> Iterator[VehicleFix]:
        read = libsumo.vehicle
        for name, (number, length_m) in self._connected.items():
            (x_m, y_m), heading_deg = read.getPosition(name), read.getAngle(name)
            if abs(x_m) < 1e8:  # not in the middle of a teleport
                angle, half_m = math.radians(heading_deg), length_m / 2
                x_m, y_m = x_m - half_m * math.sin(angle), y_m - half_m * math.cos(angle)
                yield VehicleFix(number, x_m, y_m, read.getSpeed(name), heading_deg, length_m)

    def finish(self) -> None:
        """Charge those still on their way, or still waiting to enter, with what they have lost so far."""
        for name, vehicle in self.vehicles.items():
            if vehicle.ahead:
                self._charge(name, vehicle, vehicle.ahead[0][1])
        now_s = libsumo.simulation.getTime()
        for name in libsumo.simulation.getPendingVehicles():
            wait_s = libsumo.vehicle.getDepartDelay(name)
            if now_s - wait_s >= self._measured_from_s and (ahead := self._on_route(name, 0)):
                self._note(ahead[0][1], wait_s, True)


def _held_by_next(name: str, vehicle: _Vehicle, index: int) -> bool:
    """Where signals are close, a wait before the next one is that one's doing."""
    near = len(vehicle.ahead) > 1 and vehicle.ahead[1][0] == index
    return near and libsumo.vehicle.getSpeed(name) < 0.1
