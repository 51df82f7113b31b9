"""Who arrives when and goes where. It depends on the scenario alone, so both arms meet the same traffic."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from corridor.checks import sent_vph
from corridor.network import Key, directions
from sim.scenario import Scenario
from sim.traffic.network import write_xml, xml
from sim.traffic.streets import Road, Streets, Way

CAR_LENGTH_M = 5.0
HEAVY_LENGTH_M = 12.0
HEAVY_AS_CARS = 1.4  # in a discharging queue; fitted to SUMO
DEFAULT_HEAVY_SHARE = 0.02
STANDING_GAP_M = 2.5
SPEED_SPREAD = 0.06  # standard deviation, as a share of the limit
HEADWAY_SPREAD = 0.12  # half the range of drivers' time gaps, as a share of the mean
_MAX_SIGNALS_PER_TRIP = 250
# No dawdling: time that a driver loses by chance is not the signal's doing.
_DRIVER = {
    "sigma": 0,
    "accel": 2.6,
    "decel": 3.4,
    "tau": 1.3,
    "jmDriveAfterYellowTime": 1,
    "lcKeepRight": 0,
    "lcStrategic": 3,
    "lcSpeedGain": 2,
    "lcAssertive": 2,
    "lcOvertakeRight": 1,
}
_HEAVY_DRIVER = _DRIVER | {"accel": 1.3}


class Trip(NamedTuple):
    depart_s: float  # from the start of the run
    ways: tuple[Way, ...]
    speed_factor: float
    headway_factor: float
    connected_rank: float  # it is connected if the penetration is above this
    heavy: bool = False
    bus: bool = False

    @property
    def length_m(self) -> float:
        return HEAVY_LENGTH_M if self.heavy else CAR_LENGTH_M


class PedCall(NamedTuple):
    time_s: int
    signal: int
    phase: int


def heavy_share(scenario: Scenario, road: Road) -> float:
    if not scenario.imperfections.heavy_vehicles:
        return 0.0
    share = road.approach.heavy_share
    return DEFAULT_HEAVY_SHARE if share is None else share


def headway_tau_s(way: Way, heavy: float = 0.0) -> float:
    """The time gap at which SUMO's drivers discharge at the lane group's saturation flow.

    A headway is the gap plus the time to cover a car and its standing gap. The last terms are fitted to SUMO:
    on a fast street a queue that is still gathering pace runs closer than a steady stream.
    A saturation flow already allows for the share that is `heavy`, so cars keep closer.
    """
    headway_s = 3600 * way.group.lanes / way.group.sat_flow_vph / (1 + heavy * (HEAVY_AS_CARS - 1))
    return (
        headway_s
        - (CAR_LENGTH_M + STANDING_GAP_M) / way.speed_mps
        + 0.01 * (way.speed_mps - 15)
        + 0.012 * max(way.speed_mps - 18, 0)
    )


def _arrivals_s(chance: random.Random, rate_per_h: float, start_s: float, end_s: float) -> Iterator[float]:
    time_s = start_s
    while rate_per_h > 0 and (time_s := time_s + chance.expovariate(rate_per_h / 3600)) < end_s:
        yield time_s


def _heaviness(scenario: Scenario) -> dict[Key, int]:
    """1 for the approaches of each arterial's heavier direction, and -1 for those of its lighter one."""
    volumes_vph = {(s.id, a.id): a.volume_vph for s in scenario.corridor.signals for a in s.approaches}
    found: dict[Key, int] = {}
    for ways in directions(scenario.corridor):
        heavier = 1 if sum(way * volumes_vph[key] for key, way in ways.items()) >= 0 else -1
        found = {key: way * heavier for key, way in ways.items()} | found
    return found


def make_trips(scenario: Scenario, streets: Streets) -> list[Trip]:
    """Poisson arrivals. Where counts do not balance, the difference enters or leaves mid-block."""
    corridor = scenario.corridor
    ways = {id(road): [way for way in streets.ways if way.road is road] for road in streets.roads}
    sent = {id(road): sent_vph(corridor, road.signal, road.approach) for road in streets.roads}
    heaviness = _heaviness(scenario)

    def route(road: Road | None, chance: random.Random) -> Iterator[Way]:
        for _ in range(_MAX_SIGNALS_PER_TRIP):
            if road is None:
                return
            choices = ways[id(road)]
            (way,) = chance.choices(choices, [each.movement.volume_vph for each in choices])
            yield way
            road = streets.next_road(way)
            if road and chance.random() * sent[id(road)] >= road.approach.volume_vph:
                return

    trips = []
    for index, road in enumerate(streets.roads):
        chance = random.Random(f"trips {scenario.seed} {index}")
        kinds, heavy = random.Random(f"kinds {scenario.seed} {index}"), heavy_share(scenario, road)
        for level in scenario.levels():
            scale = {1: level.heavier, -1: level.lighter, 0: level.other}[
                heaviness.get((road.signal.id, road.approach.id), 0)
            ]
            rate_vph = scale * (road.approach.volume_vph - sent[id(road)])
            for depart_s in _arrivals_s(chance, rate_vph, level.start_s, level.end_s):
                speed_factor = 1 + SPEED_SPREAD * min(max(chance.gauss(), -2), 2)
                headway_factor = 1 + HEADWAY_SPREAD * chance.uniform(-1, 1)
                taken, rank = tuple(route(road, chance)), chance.random()
                trips.append(
                    Trip(depart_s, taken, speed_factor, headway_factor, rank, kinds.random() < heavy)
                )
    return sorted(trips, key=lambda trip: trip.depart_s)


def make_ped_calls(scenario: Scenario) -> list[PedCall]:
    return sorted(
        PedCall(int(time_s) + 1, signal.id, phase.number)
        for signal in scenario.corridor.signals
        for phase in signal.phases
        if phase.walk_s
        for time_s in _arrivals_s(
            random.Random(f"peds {scenario.seed} {signal.id} {phase.number}"),
            phase.ped_calls_per_h,
            0,
            scenario.end_s - scenario.start_s,
        )
    )


def write_routes(trips: list[Trip], path: Path) -> Path:
    """A vehicle's name is its place in `trips`."""
    elements = [
        xml("vType", id="car", length=CAR_LENGTH_M, minGap=STANDING_GAP_M, **_DRIVER),
        xml("vType", id="heavy", length=HEAVY_LENGTH_M, minGap=STANDING_GAP_M, **_HEAVY_DRIVER),
    ]
    for index, trip in enumerate(trips):
        edges = [edge.id for way in trip.ways for edge in (*(s.edge for s in way.road.sections), way.exit)]
        vehicle = xml(
            "vehicle",
            id=index,
            type="heavy" if trip.heavy else "car",
            depart=int(trip.depart_s),
            speedFactor=f"{trip.speed_factor:.3f}",
            departLane="best",
            departSpeed="max",
        )
        vehicle.append(xml("route", edges=" ".join(edges)))
        elements.append(vehicle)
    return write_xml(path, "routes", elements)
