"""A scenario's own network, routes and vehicles, one second at a time, behind the bench's cabinets."""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import libsumo

from corridor.errors import InputError
from corridor.geometry import approach_lanes
from corridor.model import Corridor, LaneGroup, Movement, Signal
from corridor.plan import phase_mask
from sim.imported.config import Config, read_config
from sim.imported.lights import Lights
from sim.imported.network import Network
from sim.imported.passages import Passages, Turn
from sim.imported.programs import GREEN
from sim.imported.sensors import LaneWatch
from sim.scenario import Scenario
from sim.traffic.measures import ArterialResult, CrossingResult, MovementResult, TrafficResult
from sim.traffic.simulation import DILEMMA_ZONE_S, QUEUED_SPEED_SHARE, STANDING_MPS, TrafficStep
from sim.traffic.streets import Road
from sim.wiring import Actuation, Indications

# They only make SUMO keep what the measures read.
_MEASURING = {"keep_after_arrival": 2, "waiting_time_memory": 100_000}
_TRIPS = ("--tripinfo-output.write-unfinished", "--tripinfo-output.write-undeparted")

# Gives signal programs for SUMO to run, in place of the scenario's.
Programs = Callable[[Config, Corridor], list[Element]]


@dataclass(slots=True)
class _Lane:
    signal: int
    watch: LaneWatch
    greens: int  # the phases that answer its call
    results: list[MovementResult]
    head: str = ""  # the vehicle that waits for them
    since_s: int = 0


class ImportedTraffic:
    """As `Traffic`. The street is empty during the scenario's lead, and SUMO's clock then begins."""

    def __init__(
        self,
        scenario: Scenario,
        folder: Path,
        penetration: float = 0.0,
        programs: Programs | None = None,
        unread: Container[tuple[int, int]] = (),
    ) -> None:
        corridor, source = scenario.corridor, scenario.corridor.sumo
        assert source is not None
        self.time_s, self._scenario, self._watched = scenario.start_s, scenario, programs is None
        self._path, self._trips = Path(source.config), folder / "trips.xml"
        config = read_config(self._path, folder)
        network = Network(config.network)
        if fault := next(_mismatches(corridor, config, network), ""):
            raise InputError(f"{self._path}: {fault}; import the scenario again")
        self._step_s = config.seconds("step-length", 1.0)
        self._ahead_s = scenario.start_s + scenario.lead_s - source.begin_s  # of SUMO's clock
        self.roads = [
            Road(signal, each, signal.node_of(each), approach_lanes(each), [])
            for signal in corridor.signals
            for each in signal.approaches
        ]
        self.turns = [
            _turn(road, group, each)
            for road in self.roads
            for group in road.approach.lane_groups
            for each in group.movements
        ]
        by_edges = {(t.road.approach.sumo_edges[0], t.movement.sumo_to_edge): t for t in reversed(self.turns)}
        self._passages = Passages(scenario, by_edges, scenario.measured_from_s - self._ahead_s, penetration)
        self._lanes = [lane for road in self.roads for lane in self._lanes_of(road, network, unread)]
        self._lights = {s.id: (s.sumo.id, Lights(s.sumo)) for s in corridor.signals if s.sumo}
        self._states: dict[int, str] = {}
        self._teleports = 0
        more = programs(config, corridor) if programs else ()
        arguments = config.arguments(
            folder, *more, seed=scenario.seed % 2**31, tripinfo_output=self._trips, **_MEASURING
        )
        try:
            libsumo.start(["sumo", *arguments, *_TRIPS])
        except (libsumo.TraCIException, libsumo.FatalTraCIError) as error:
            raise InputError(f"{self._path}: SUMO cannot run it: {error}") from None
        self._crosswalks = dict(each for signal in corridor.signals for each in _crosswalks(signal))
        self._walkers: dict[str, tuple[CrossingResult, int]] = {}

    def _lanes_of(self, road: Road, network: Network, unread: Container[tuple[int, int]]) -> Iterator[_Lane]:
        signal, approach, scenario = road.signal, road.approach, self._scenario
        # A NEMA program, whose heads have no intervals, reads its zones only at SUMO's steps.
        sampled_s = 0.0 if signal.sumo and any(head.yellow for head in signal.sumo.heads) else self._step_s
        for group in approach.lane_groups:
            main, results = group.main_movement, [t.result for t in self.turns if t.group is group]
            for place, lane in enumerate(group.sumo_lanes):
                watch = LaneWatch(network.stretches(lane, approach.sumo_edges), approach.speed_mps, sampled_s)
                for each in group.detectors:
                    if each.lane == place and (signal.id, each.channel) not in unread:
                        watch.add(signal, group, each, scenario.imperfections, scenario.seed)
                yield _Lane(signal.id, watch, phase_mask(main.phases or main.permitted_phases), results)

    def step(self, indications: Mapping[int, Indications]) -> TrafficStep:
        """Show these for one second. A signal that is not named is left to SUMO's own program."""
        scenario = self._scenario
        for signal_id, shown in indications.items():
            name, lights = self._lights[signal_id]
            state, before = lights.state(shown, self.time_s), self._states.get(signal_id)
            if state != before:
                self._states[signal_id] = state
                libsumo.trafficlight.setRedYellowGreenState(name, state)
                if before and "y" in state and self.time_s >= scenario.measured_from_s:
                    self._count_dilemmas(signal_id, before, state)
        self._time_reds(indications)
        self.time_s += 1
        actuations: dict[int, list[Actuation]] = {signal_id: [] for signal_id in self._lights}
        if self.time_s <= scenario.start_s + scenario.lead_s:
            return TrafficStep(self.time_s, actuations, {}, [])
        try:
            libsumo.simulationStep(self.time_s - self._ahead_s)
        except (libsumo.TraCIException, libsumo.FatalTraCIError) as error:
            raise InputError(f"{self._path}: SUMO stopped: {error}") from None
        self._teleports += libsumo.simulation.getStartingTeleportNumber()
        self._passages.step(self.time_s - self._ahead_s)
        for lane in self._lanes if self._watched else ():
            actuations[lane.signal] += lane.watch.step(self.time_s, self._passages.vehicles)
        for each in actuations.values():
            each.sort()
        if self._crosswalks and self.time_s > scenario.measured_from_s:
            self._follow_walkers()
        return TrafficStep(self.time_s, actuations, {}, list(self._passages.fixes()))

    def _count_dilemmas(self, signal_id: int, before: str, now: str) -> None:
        for road in (each for each in self.roads if each.signal.id == signal_id):
            for name, turn in self.vehicles_on(road):
                link, speed_mps = turn.movement.sumo_links[0], libsumo.vehicle.getSpeed(name)
                caught = turn.movement.turn == "through" and now[link] == "y" != before[link]
                if caught and speed_mps >= QUEUED_SPEED_SHARE * road.approach.speed_mps:
                    ahead = libsumo.vehicle.getNextTLS(name)
                    turn.result.dilemma_vehicles += bool(ahead) and (
                        DILEMMA_ZONE_S[0] <= ahead[0][2] / speed_mps <= DILEMMA_ZONE_S[1]
                    )

    def _time_reds(self, indications: Mapping[int, Indications]) -> None:
        """A call stands from when the first vehicle in a lane stops until its green, or until it finds a gap."""
        for lane in self._lanes:
            shown = indications.get(lane.signal)
            red = shown is not None and bool(lane.greens) and not shown.green & lane.greens
            if lane.head and not (red and lane.watch.holds(lane.head)):
                lane.head = ""
                for result in lane.results if self.time_s > self._scenario.measured_from_s else ():
                    result.longest_red_s = max(result.longest_red_s, self.time_s - lane.since_s)
            if red and not lane.head:
                lane.head, lane.since_s = lane.watch.waiting(), self.time_s

    def _follow_walkers(self) -> None:
        """A wait is the time that somebody stands before a crosswalk."""
        person, before, self._walkers = libsumo.person, self._walkers, {}
        for name in person.getIDList():
            if result := self._crosswalks.get(person.getNextEdge(name)):
                known, waited_s = before.get(name, (None, 0))
                if known is not result:
                    result.calls, waited_s = result.calls + 1, 0
                stands = person.getSpeed(name) < 0.1
                result.wait_s += stands
                result.longest_wait_s = max(result.longest_wait_s, waited_s + stands)
                self._walkers[name] = result, waited_s + stands

    def vehicles_on(self, road: Road) -> Iterator[tuple[str, Turn]]:
        """Each vehicle on an approach that is bound for its stop line, and the turn that it will make."""
        for edge in road.approach.sumo_edges:
            for name in libsumo.edge.getLastStepVehicleIDs(edge):
                if turn := self._passages.next_turn(name, road):
                    yield name, turn

    def true_queues_veh(self, road: Road) -> dict[str, int]:
        queues = dict.fromkeys((group.id for group in road.approach.lane_groups), 0)
        for name, turn in self.vehicles_on(road):
            queues[turn.group.id] += libsumo.vehicle.getSpeed(name) < STANDING_MPS
        return queues

    def charged(self, major: bool | None = None) -> tuple[float, int]:
        """The delay and the number of the measured passages that have ended so far."""
        chosen = [turn.result for turn in self.turns if major in (None, turn.result.major)]
        return sum(each.delay_s for each in chosen), sum(each.passages for each in chosen)

    def finish(self) -> TrafficResult:
        self._passages.finish()
        self._time_reds({})
        libsumo.close()
        scenario, arterials = self._scenario, self._passages.end_to_end.results
        delays_s = trip_delays_s(
            self._trips, scenario.measured_from_s - self._ahead_s, self.time_s - self._ahead_s
        )
        first = arterials[0] if arterials else ArterialResult(name="")
        crossings = {id(each): each for each in self._crosswalks.values()}
        return TrafficResult(
            movements=[turn.result for turn in self.turns],
            crossings=list(crossings.values()),
            measured_s=scenario.measured_s,
            vehicles=len(delays_s),
            teleports=self._teleports,
            spread=self._passages.spread,
            end_to_end_s=(first.forward_s, first.backward_s),
            watched=self._watched,
            arterials=arterials,
            whole_trip_delay_s=fmean(delays_s or [0.0]),
        )


def trip_delays_s(path: Path, from_s: float, end_s: float) -> list[float]:
    """From SUMO's tripinfo: timeLoss and departDelay of each trip that was due to set out from `from_s` on."""
    delays_s = []
    for _, trip in ElementTree.iterparse(path):
        if trip.tag == "tripinfo":
            depart_s, wait_s, lost_s = (
                float(trip.attrib[key]) for key in ("depart", "departDelay", "timeLoss")
            )
            if from_s <= round((depart_s if depart_s >= 0 else end_s) - wait_s, 2) < end_s:
                delays_s.append(wait_s + lost_s)
            trip.clear()
    return delays_s


def _turn(road: Road, group: LaneGroup, movement: Movement) -> Turn:
    approach = road.approach
    result = MovementResult(
        signal=road.signal.id, approach=approach.id, group=group.id, turn=movement.turn, major=approach.major
    )
    return Turn(road, group, movement, result)


def _crosswalks(signal: Signal) -> Iterator[tuple[str, CrossingResult]]:
    """Each one's edge, with the result of the first phase that serves it."""
    assert signal.sumo is not None
    heads = signal.sumo.heads
    results = {head.phase: CrossingResult(signal=signal.id, phase=head.phase) for head in heads}
    for link, ways in enumerate(libsumo.trafficlight.getControlledLinks(signal.sumo.id)):
        for _, lane, _ in ways:
            edge = lane.rpartition("_")[0]
            if edge.startswith(":") and edge.rpartition("_")[2].startswith("c"):
                yield edge, results[next((h.phase for h in heads if h.green[link] in GREEN), heads[0].phase)]


def _mismatches(corridor: Corridor, config: Config, network: Network) -> Iterator[str]:
    """Where the corridor file does not fit the scenario: either may have been edited."""
    assert corridor.sumo is not None
    if config.seconds("begin", 0.0) != corridor.sumo.begin_s:
        yield f"it does not begin at {corridor.sumo.begin_s} s, as the corridor file says"
    for signal in corridor.signals:
        links = network.links.get(signal.sumo.id) if signal.sumo else None
        if signal.sumo is None or links is None:
            yield f"it has no signal for {signal.id} of the corridor file"
            continue
        heads = signal.sumo.heads
        sizes = {len(each.state) for head in heads for each in head.yellow + head.red}
        sizes |= {len(head.green) for head in heads}
        if len(sizes) > 1 or min(sizes) <= max(links).place:
            yield f"the states of signal {signal.id} do not have one letter for each link"
        if sorted(head.phase for head in heads) != sorted(signal.phase_table()):
            yield f"signal {signal.id} does not have one head for each phase"
        known = {(link.place, link.edge, link.to_edge) for link in links}
        for approach, group in signal.lane_groups():
            edge = next(iter(approach.sumo_edges), "")
            ways = {(place, edge, m.sumo_to_edge) for m in group.movements for place in m.sumo_links or (-1,)}
            lanes = set(group.sumo_lanes) & {link.lane for link in links}
            if not ways <= known or len(lanes) != group.lanes:
                yield f"it does not have the lanes and links of {group.id} at signal {signal.id}"
