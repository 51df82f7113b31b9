"""Buses that run the length of each arterial, both ways, and make no stops."""

import random
from collections.abc import Iterator

from corridor.network import directions
from sim.scenario import Scenario
from sim.traffic.demand import Trip
from sim.traffic.streets import Road, Streets, Way

_LATE_SHARE = 0.3  # of the headway, so that no bus keeps step with a cycle


def bus_trips(scenario: Scenario, streets: Streets) -> list[Trip]:
    headway_s, trips = 60 * (scenario.bus_minutes or 0), []
    for place, route in enumerate(_routes(scenario, streets) if headway_s else ()):
        chance = random.Random(f"buses {scenario.seed} {place}")
        for due_s in range(chance.randrange(headway_s), scenario.end_s - scenario.start_s, headway_s):
            depart_s = due_s + _LATE_SHARE * headway_s * chance.random()
            if depart_s < scenario.end_s - scenario.start_s:
                trips.append(Trip(depart_s, route, 1.0, 1.0, 0.0, heavy=True, bus=True))
    return trips


def _routes(scenario: Scenario, streets: Streets) -> Iterator[tuple[Way, ...]]:
    for ways in directions(scenario.corridor):
        for way in (1, -1):
            roads = [road for road in streets.roads if ways.get((road.signal.id, road.approach.id)) == way]
            if route := max((tuple(_onward(road, roads, streets)) for road in roads), key=len, default=()):
                yield route


def _onward(road: Road | None, roads: list[Road], streets: Streets) -> Iterator[Way]:
    def stays(way: Way) -> tuple[bool, bool, float]:
        following = streets.next_road(way)
        return (
            any(following is each for each in roads),
            way.movement.turn == "through",
            way.movement.volume_vph,
        )

    for _ in roads:
        if not any(road is each for each in roads):
            return
        way = max((each for each in streets.ways if each.road is road), key=stays)
        yield way
        road = streets.next_road(way)
