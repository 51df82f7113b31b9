"""A stop-bar zone on SUMO's own street, entered from the side."""

import libsumo

from corridor.plan import phase_mask
from sim.scenario import Scenario
from sim.traffic import demand, simulation
from sim.traffic.demand import Trip
from sim.wiring import Indications
from tests.sim.traffic.test_measures import PAIR, THROUGH


def test_a_vehicle_that_changes_lane_onto_a_zone_calls_until_it_leaves(tmp_path, monkeypatch):
    def one_trip(_, streets):
        ways = {(way.road.signal.id, way.road.approach.id, way.movement.turn): way for way in streets.ways}
        return [Trip(0, tuple(map(ways.get, THROUGH)), 1.0, 1.0, 1.0)]

    monkeypatch.setattr(demand, "make_trips", one_trip)
    scenario = Scenario(corridor=PAIR, conditions="ideal", minutes=2, warmup_minutes=0)
    traffic, on = simulation.Traffic(scenario, tmp_path), set()

    def live(seconds, shown):
        for _ in range(seconds):
            for each in traffic.step({1: shown, 2: shown}).actuations[1]:
                (on.add if each.on else on.discard)(each.channel)
        return set(on)

    before = live(40, Indications())
    libsumo.vehicle.setLaneChangeMode("0", 0)
    libsumo.vehicle.changeLane("0", 1 - libsumo.vehicle.getLaneIndex("0"), 60)
    after = live(10, Indications())
    still = live(30, Indications())
    gone = live(10, Indications(green=phase_mask([2, 6])))
    traffic.finish()
    assert len(before) == len(after) == 1 and before != after
    assert (still, gone) == (after, set())
