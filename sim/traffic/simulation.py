"""SUMO, one second at a time. libsumo is global, so a process can hold only one `Traffic`."""

import math
from collections.abc import Callable, Container, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import libsumo

from corridor.errors import InputError
from sim.conditions import IMPERFECTIONS
from sim.scenario import Scenario
from sim.traffic import demand
from sim.traffic.buses import bus_trips
from sim.traffic.detectors import Detectors
from sim.traffic.end_to_end import EndToEnd
from sim.traffic.heads import link_states
from sim.traffic.measures import SPREAD_STEP_S, SPREAD_STEPS, ArterialResult, MovementResult, TrafficResult
from sim.traffic.network import build_loops, build_network, signal_links
from sim.traffic.streets import Road, Streets, Way
from sim.traffic.waits import Pedestrians, RedWaits
from sim.wiring import Actuation, Indications, VehicleFix

STANDING_MPS = 1.4  # 5 km/h
TELEPORT_AFTER_S = 600
MIN_TAU_S = 1.0  # With a shorter time gap than the step, SUMO's drivers collide.
DILEMMA_ZONE_S = (2.5, 5.5)  # from the stop line at the start of yellow
QUEUED_SPEED_SHARE = 0.5  # A driver below this share of the street's speed is in a queue, and in no dilemma.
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

    __slots__ = ("gates_s", "index", "lost_s", "measured", "trip", "waited_s")

    def __init__(self, trip: demand.Trip, measured: bool, entry_wait_s: float) -> None:
        self.trip, self.measured, self.index = trip, measured, 0
        self.lost_s = -entry_wait_s
        self.waited_s = 0.0
        self.gates_s = [int(trip.depart_s)]


class Traffic:
    def __init__(
        self,
        scenario: Scenario,
        folder: Path,
        penetration: float = 0.0,
        true_detectors: bool = False,
        programs: Programs | None = None,
        unread: Container[tuple[int, int]] = (),
    ) -> None:
        if scenario.corridor.sumo:
            raise InputError(
                f"{scenario.corridor.id} is an imported SUMO scenario, which this command cannot run"
            )
        self.streets = streets = Streets(scenario.corridor)
        self.time_s, self.roads = scenario.start_s, streets.roads
        trips = demand.make_trips(scenario, streets) + bus_trips(scenario, streets)
        self.trips = sorted(trips, key=lambda trip: trip.depart_s)
        self._scenario, self._penetration = scenario, penetration
        self._warmup_s = scenario.measured_from_s - scenario.start_s
        self._watched = programs is None
        imperfections = IMPERFECTIONS["ideal"] if true_detectors else scenario.imperfections
        loops = build_loops(streets, folder / "loops.add.xml", unread)
        signals = (signal.id for signal in scenario.corridor.signals)
        self._detectors = Detectors(loops, signals, imperfections, scenario.seed)
        owners = scenario.corridor.node_owners()
        self._heads = [(str(node), owners[node].id, links) for node, links in signal_links(streets).items()]
        self._links = {
            str(node): [way for way in streets.ways if way.road.node == node for _ in way.lanes]
            for node in signal_links(streets)
        }
        self._shown: dict[str, Indications] = {}
        self._states: dict[tuple[str, Indications], str] = {}
        self._leaving: dict[str, tuple[str, ...]] = {edge.id: () for edge in streets.exits.values()}
        self._vehicles: dict[str, _Vehicle] = {}
        self._connected: dict[str, tuple[int, float]] = {}
        self._taus_s = {
            id(way): demand.headway_tau_s(way, demand.heavy_share(scenario, way.road)) for way in streets.ways
        }
        self._results = {id(way): _empty_result(way) for way in streets.ways}
        self._pedestrians = Pedestrians(
            demand.make_ped_calls(scenario), scenario.start_s, scenario.measured_from_s
        )
        self._red_waits = RedWaits(streets, self._results, scenario.measured_from_s)
        self._spread = [0] * SPREAD_STEPS
        self._end_to_end = EndToEnd(scenario.corridor)
        self._teleports = 0
        self._bus_delays_s: list[float] = []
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
            if shown is not None and shown is not (before := self._shown.get(node)):
                self._shown[node] = shown
                if (node, shown) not in self._states:
                    self._states[node, shown] = link_states(movements, shown)
                libsumo.trafficlight.setRedYellowGreenState(node, self._states[node, shown])
                if before and shown.yellow and self.time_s >= self._scenario.measured_from_s:
                    self._count_dilemmas(node, self._states[node, before], self._states[node, shown])
        self._pedestrians.serve(self.time_s, indications)
        self._red_waits.step(self.time_s, indications)
        libsumo.simulationStep()
        self.time_s += 1
        self._teleports += libsumo.simulation.getStartingTeleportNumber()
        self._follow_vehicles()
        actuations = self._detectors.step(self._scenario.start_s, self.time_s, self._vehicles)
        return TrafficStep(self.time_s, actuations, self._pedestrians.press(self.time_s), list(self._fixes()))

    def _count_dilemmas(self, node: str, before: str, now: str) -> None:
        ended = {
            id(way): way.road
            for way, old, new in zip(self._links[node], before, now, strict=True)
            if new == "y" != old and way.movement.turn == "through"
        }
        for road in {id(road): road for road in ended.values()}.values():
            for name, way in self.vehicles_on(road):
                if id(way) in ended:
                    speed_mps = libsumo.vehicle.getSpeed(name)
                    if speed_mps >= QUEUED_SPEED_SHARE * road.approach.speed_mps:
                        ahead = libsumo.vehicle.getNextTLS(name)
                        self._results[id(way)].dilemma_vehicles += bool(ahead) and (
                            DILEMMA_ZONE_S[0] <= ahead[0][2] / speed_mps <= DILEMMA_ZONE_S[1]
                        )

    def _follow_vehicles(self) -> None:
        elapsed_s, vehicles = self.time_s - self._scenario.start_s, self._vehicles
        for name in libsumo.simulation.getDepartedIDList():
            trip = self.trips[int(name)]
            vehicles[name] = _Vehicle(
                trip, trip.depart_s >= self._warmup_s, elapsed_s - 1 - int(trip.depart_s)
            )
            self._set_gap(name, vehicles[name])
            if trip.connected_rank < self._penetration or trip.bus:
                self._connected[name] = int(name), trip.length_m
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
            if vehicle.measured:
                self._end_to_end.add(vehicle.trip.ways, vehicle.gates_s)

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
            vehicle.gates_s.append(self.time_s - 1 - self._scenario.start_s)
        if vehicle.index < len(ways):
            self._set_gap(name, vehicle)

    def _charge(self, name: str, vehicle: _Vehicle) -> None:
        if vehicle.measured:
            lost_s, waited_s = (
                libsumo.vehicle.getTimeLoss(name),
                libsumo.vehicle.getAccumulatedWaitingTime(name),
            )
            self._note(vehicle.trip.ways[vehicle.index], lost_s - vehicle.lost_s, waited_s > vehicle.waited_s)
            if vehicle.trip.bus:
                self._bus_delays_s.append(lost_s - vehicle.lost_s)
            vehicle.lost_s, vehicle.waited_s = lost_s, waited_s

    def _note(self, way: Way, delay_s: float, stopped: bool) -> None:
        self._results[id(way)].add(delay_s, stopped)
        self._spread[min(int(max(delay_s, 0) // SPREAD_STEP_S), SPREAD_STEPS - 1)] += 1

    def _fixes(self) -> Iterator[VehicleFix]:
        vehicle = libsumo.vehicle
        for name, (number, length_m) in self._connected.items():
            (x_m, y_m), heading_deg = vehicle.getPosition(name), vehicle.getAngle(name)
            if abs(x_m) < 1e8:  # not in the middle of a teleport
                angle, half_m = math.radians(heading_deg), length_m / 2
                x_m, y_m = x_m - half_m * math.sin(angle), y_m - half_m * math.cos(angle)
                yield VehicleFix(number, x_m, y_m, vehicle.getSpeed(name), heading_deg, length_m)

    def bus_routes(self) -> dict[int, tuple[Way, ...]]:
        """What each bus has still to drive, by its number among the fixes."""
        vehicles = ((number, self._vehicles[name]) for name, (number, _) in self._connected.items())
        return {number: each.trip.ways[each.index :] for number, each in vehicles if each.trip.bus}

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

    def charged(self, major: bool | None = None) -> tuple[float, int]:
        """The delay and the number of the measured passages that have ended so far."""
        chosen = [each for each in self._results.values() if major in (None, each.major)]
        return sum(each.delay_s for each in chosen), sum(each.passages for each in chosen)

    def finish(self) -> TrafficResult:
        """Charge those still on their way, or still waiting to enter, with what they have lost so far."""
        for name, vehicle in self._vehicles.items():
            if vehicle.index < len(vehicle.trip.ways):
                self._charge(name, vehicle)
        for name in libsumo.simulation.getPendingVehicles():
            trip = self.trips[int(name)]
            if trip.depart_s >= self._warmup_s:
                self._note(trip.ways[0], self.time_s - self._scenario.start_s - int(trip.depart_s), True)
        self._red_waits.finish(self.time_s)
        libsumo.close()
        arterials = self._end_to_end.results
        first = arterials[0] if arterials else ArterialResult(name="")
        return TrafficResult(
            movements=list(self._results.values()),
            crossings=self._pedestrians.finish(self.time_s) if self._watched else [],
            measured_s=self._scenario.measured_s,
            vehicles=sum(trip.depart_s >= self._warmup_s for trip in self.trips),
            teleports=self._teleports,
            spread=self._spread,
            end_to_end_s=(first.forward_s, first.backward_s),
            arterials=arterials if self._scenario.corridor.arterials else [],
            watched=self._watched,
            bus_delays_s=self._bus_delays_s,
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
