"""SUMO, one second at a time. libsumo is global, so a process can hold only one `Traffic`."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import libsumo

from sim.scenario import Scenario
from sim.traffic import demand
from sim.traffic.heads import link_states
from sim.traffic.measures import MovementResult, TrafficResult
from sim.traffic.network import build_loops, build_network, signal_links
from sim.traffic.streets import Road, Streets, Way
from sim.wiring import Actuation, Indications, VehicleFix

STANDING_MPS = 1.4  # 5 km/h
TELEPORT_AFTER_S = 600
MIN_TAU_S = 1.0  # With a shorter time gap than the step, SUMO's drivers collide.
# SUMO's loops miss a vehicle that enters from the side, and its call is lost. So over a stop-bar zone, where
# the street has solid lines too, a driver changes lane only if the route needs it.
_NEEDED_CHANGES, _ANY_CHANGES = 0b0110_0000_0001, 0b0110_0101_0101
SUMO_OPTIONS = (
    *("--no-step-log", "--no-warnings", "--duration-log.disable", "--xml-validation", "never"),
    *("--time-to-teleport", str(TELEPORT_AFTER_S), "--collision.action", "none", "--eager-insert"),
    *("--keep-after-arrival", "2", "--waiting-time-memory", "100000", "--ignore-junction-blocker", "30"),
)


# Given the network and route files, it writes signal programs for SUMO to run by itself.
Programs = Callable[[Streets, Path, Path], list[Path]]


class TrafficStep(NamedTuple):
    time_s: int
    actuations: dict[int, list[Actuation]]  # by signal, in time order
    ped_calls: dict[int, list[int]]
    fixes: list[VehicleFix]


class _Vehicle:
    """One that is in the network, with what it had lost and waited when it left the last junction."""

    __slots__ = ("index", "lost_s", "measured", "trip", "waited_s")

    def __init__(self, trip: demand.Trip, measured: bool, entry_wait_s: float) -> None:
        self.trip, self.measured, self.index = trip, measured, 0
        self.lost_s = -entry_wait_s
        self.waited_s = 0.0


class Traffic:
    def __init__(
        self,
        scenario: Scenario,
        folder: Path,
        penetration: float = 0.0,
        missed_share: float = 0.0,
        programs: Programs | None = None,
    ) -> None:
        self.streets = streets = Streets(scenario.corridor)
        self.time_s = scenario.start_s
        self.trips = demand.make_trips(scenario, streets)
        self._scenario, self._penetration, self._missed_share = scenario, penetration, missed_share
        self._warmup_s = scenario.measured_from_s - scenario.start_s
        self._loops = build_loops(streets, folder / "loops.add.xml")
        self._over: list[dict[str, bool]] = [
            {} for _ in self._loops
        ]  # the vehicles on each, and if it sees them
        self._chance = random.Random(f"misses {scenario.seed}")
        owners = scenario.corridor.node_owners()
        self._heads = [(str(node), owners[node].id, links) for node, links in signal_links(streets).items()]
        self._shown: dict[str, Indications] = {}
        self._states: dict[tuple[str, Indications], str] = {}
        self._leaving: dict[str, tuple[str, ...]] = {edge.id: () for edge in streets.exits.values()}
        self._vehicles: dict[str, _Vehicle] = {}
        self._connected: dict[str, int] = {}
        self._taus_s = {id(way): demand.headway_tau_s(way) for way in streets.ways}
        self._results = {id(way): _empty_result(way) for way in streets.ways}
        self._ped_calls = deque(demand.make_ped_calls(scenario))
        self._walkers: dict[tuple[int, int], list[int]] = {}
        self._ped_waits_s: list[int] = []
        self._teleports = 0
        network, routes = (
            build_network(streets, folder),
            demand.write_routes(self.trips, folder / "trips.rou.xml"),
        )
        more_files = [folder / "loops.add.xml", *(programs(streets, network, routes) if programs else ())]
        self.arguments = [
            *("sumo", *SUMO_OPTIONS, "--seed", str(scenario.seed % 2**31)),
            *("--net-file", str(network), "--route-files", str(routes)),
            *("--additional-files", ",".join(map(str, more_files))),
        ]
        libsumo.start(self.arguments)

    def step(self, indications: Mapping[int, Indications]) -> TrafficStep:
        """Show these for one second. A signal that is not named is left to SUMO's own program."""
        for node, signal, movements in self._heads:
            shown = indications.get(signal)
            if shown is not None and shown is not self._shown.get(node):
                self._shown[node] = shown
                if (node, shown) not in self._states:
                    self._states[node, shown] = link_states(movements, shown)
                libsumo.trafficlight.setRedYellowGreenState(node, self._states[node, shown])
        self._serve_walkers(indications)
        libsumo.simulationStep()
        self.time_s += 1
        self._teleports += libsumo.simulation.getStartingTeleportNumber()
        self._follow_vehicles()
        return TrafficStep(self.time_s, self._actuations(), self._press_buttons(), list(self._fixes()))

    def _serve_walkers(self, indications: Mapping[int, Indications]) -> None:
        for signal, phase in [key for key in self._walkers if key[0] in indications]:
            if indications[signal].walk >> (phase - 1) & 1:
                self._note_waits(self._walkers.pop((signal, phase)))

    def _note_waits(self, since_s: list[int]) -> None:
        self._ped_waits_s += [
            self.time_s - each for each in since_s if each >= self._scenario.measured_from_s
        ]

    def _press_buttons(self) -> dict[int, list[int]]:
        pressed: dict[int, list[int]] = {}
        while self._ped_calls and self._scenario.start_s + self._ped_calls[0].time_s <= self.time_s:
            _, signal, phase = self._ped_calls.popleft()
            self._walkers.setdefault((signal, phase), []).append(self.time_s)
            pressed.setdefault(signal, []).append(phase)
        return pressed

    def _follow_vehicles(self) -> None:
        elapsed_s, vehicles = self.time_s - self._scenario.start_s, self._vehicles
        for name in libsumo.simulation.getDepartedIDList():
            trip = self.trips[int(name)]
            vehicles[name] = _Vehicle(
                trip, trip.depart_s >= self._warmup_s, elapsed_s - 1 - int(trip.depart_s)
            )
            self._set_gap(name, vehicles[name])
            if trip.connected_rank < self._penetration:
                self._connected[name] = int(name)
        on_edge = libsumo.edge.getLastStepVehicleIDs
        for edge, before in self._leaving.items():
            now = on_edge(edge)
            if now != before:
                self._leaving[edge] = now
                for name in before:
                    if name not in now:
                        self._pass_gate(name, vehicles[name], edge)
        for name in libsumo.simulation.getArrivedIDList():
            vehicle = vehicles.pop(name)
            self._pass_gate(name, vehicle, vehicle.trip.ways[-1].exit.id)
            self._connected.pop(name, None)

    def _set_gap(self, name: str, vehicle: _Vehicle) -> None:
        tau_s = self._taus_s[id(vehicle.trip.ways[vehicle.index])] * vehicle.trip.headway_factor
        libsumo.vehicle.setTau(name, max(tau_s, MIN_TAU_S))

    def _pass_gate(self, name: str, vehicle: _Vehicle, edge: str) -> None:
        """A fast car can cross a short exit edge within a step, so this may close more than one passage."""
        ways = vehicle.trip.ways
        while any(way.exit.id == edge for way in ways[vehicle.index :]):
            self._results[id(ways[vehicle.index])].served += self.time_s > self._scenario.measured_from_s
            self._charge(name, vehicle)
            vehicle.index += 1
        if vehicle.index < len(ways):
            self._set_gap(name, vehicle)

    def _charge(self, name: str, vehicle: _Vehicle) -> None:
        if vehicle.measured:
            result = self._results[id(vehicle.trip.ways[vehicle.index])]
            lost_s, waited_s = (
                libsumo.vehicle.getTimeLoss(name),
                libsumo.vehicle.getAccumulatedWaitingTime(name),
            )
            result.passages += 1
            result.delay_s += lost_s - vehicle.lost_s
            result.stopped += waited_s > vehicle.waited_s
            vehicle.lost_s, vehicle.waited_s = lost_s, waited_s

    def _actuations(self) -> dict[int, list[Actuation]]:
        found: dict[int, list[Actuation]] = {signal.id: [] for signal in self._scenario.corridor.signals}
        read, start_s, last_s = libsumo.inductionloop.getVehicleData, self._scenario.start_s, self.time_s
        for loop, over in zip(self._loops, self._over, strict=True):
            passing = read(loop.id)
            if not (passing or over) or (
                len(passing) == len(over) == 1 and passing[0][3] < 0 and passing[0][0] in over
            ):
                continue
            changes = [
                (float(last_s), name, False) for name in over if all(name != each[0] for each in passing)
            ]
            for name, _, entered_s, left_s, _ in passing:
                if name not in over and not 0 <= left_s <= last_s - 1 - start_s:
                    changes.append((start_s + entered_s, name, True))
                elif name not in over:
                    continue
                if left_s >= 0:
                    changes.append((start_s + max(left_s, entered_s + 1e-3), name, False))
            for time_s, name, entering in sorted(changes):
                was_on = any(over.values())
                if entering:
                    over[name] = not self._missed_share or self._chance.random() >= self._missed_share
                else:
                    del over[name]
                if loop.at_stop_bar and name in self._vehicles:
                    libsumo.vehicle.setLaneChangeMode(name, _NEEDED_CHANGES if entering else _ANY_CHANGES)
                if any(over.values()) != was_on:
                    found[loop.signal].append(Actuation(time_s, loop.channel, not was_on))
        for actuations in found.values():
            actuations.sort()
        return found

    def _fixes(self) -> Iterator[VehicleFix]:
        vehicle = libsumo.vehicle
        for name, number in self._connected.items():
            (x_m, y_m), heading_deg = vehicle.getPosition(name), vehicle.getAngle(name)
            if abs(x_m) < 1e8:  # not in the middle of a teleport
                angle, half_m = math.radians(heading_deg), demand.CAR_LENGTH_M / 2
                x_m, y_m = x_m - half_m * math.sin(angle), y_m - half_m * math.cos(angle)
                yield VehicleFix(number, x_m, y_m, vehicle.getSpeed(name), heading_deg, demand.CAR_LENGTH_M)

    def vehicles_on(self, road: Road) -> Iterator[tuple[str, Way]]:
        """Each vehicle between the junction upstream and the stop line, and the way that it will take."""
        edges = [section.edge.id for section in road.sections]
        edges += [e.id for e in self.streets.exits.values() if e.end_node == road.sections[0].edge.start_node]
        for name in (name for edge in edges for name in libsumo.edge.getLastStepVehicleIDs(edge)):
            vehicle = self._vehicles[name]
            yield from ((name, way) for way in vehicle.trip.ways[vehicle.index :][:2] if way.road is road)

    def true_queues_veh(self, road: Road) -> dict[str, int]:
        """The vehicles that stand on an approach, by the lane group that they are bound for."""
        queues = dict.fromkeys((group.id for group in road.approach.lane_groups), 0)
        for name, way in self.vehicles_on(road):
            queues[way.group.id] += libsumo.vehicle.getSpeed(name) < STANDING_MPS
        return queues

    def finish(self) -> TrafficResult:
        """Charge those still on their way, or still waiting to enter, with what they have lost so far."""
        for name, vehicle in self._vehicles.items():
            if vehicle.index < len(vehicle.trip.ways):
                self._charge(name, vehicle)
        for name in libsumo.simulation.getPendingVehicles():
            trip = self.trips[int(name)]
            if trip.depart_s >= self._warmup_s:
                result = self._results[id(trip.ways[0])]
                result.passages += 1
                result.stopped += 1
                result.delay_s += self.time_s - self._scenario.start_s - int(trip.depart_s)
        for since_s in self._walkers.values():
            self._note_waits(since_s)
        libsumo.close()
        return TrafficResult(
            movements=list(self._results.values()),
            vehicles=sum(trip.depart_s >= self._warmup_s for trip in self.trips),
            teleports=self._teleports,
            ped_calls=len(self._ped_waits_s),
            ped_wait_s=sum(self._ped_waits_s) / max(len(self._ped_waits_s), 1),
        )


def _empty_result(way: Way) -> MovementResult:
    road = way.road
    return MovementResult(
        signal=road.signal.id,
        approach=road.approach.id,
        group=way.group.id,
        turn=way.movement.turn,
        major=road.approach.major,
    )
