"""Each measure on a few scripted vehicles, against an answer worked out by hand.

Eastbound, the stop line of signal 1 is 335 m from the entry, and signal 2 is 420 m on. At 17.9 m/s a car that
departs at second d has its front at the stop line at second d + 1 + (335 - 5) / 17.9 = d + 19.4.
"""

from statistics import fmean
from xml.etree import ElementTree

import libsumo
import msgspec
import pytest

from corridor.plan import phase_mask
from sim.load.city import shortened
from sim.scenario import Scenario
from sim.traffic import demand, simulation
from sim.traffic.demand import PedCall, Trip
from sim.traffic.streets import Streets
from sim.wiring import Indications
from tests.support.cabinet import CORRIDOR

PAIR = shortened(CORRIDOR, 2)
ARTERIAL = phase_mask([2, 6])
GREEN, YELLOW, RED = Indications(green=ARTERIAL), Indications(yellow=ARTERIAL), Indications()
THROUGH, LEFT = ((1, "EB", "through"), (2, "EB", "through")), ((1, "EB", "left"),)


@pytest.fixture
def drive(tmp_path, monkeypatch):
    """Signal 1 shows each indication from its second on. Signal 2 stays green."""
    options = (*simulation.SUMO_OPTIONS, "--tripinfo-output", str(tmp_path / "trips.xml"))
    monkeypatch.setattr(simulation, "SUMO_OPTIONS", options)

    def run(trips, timeline, minutes=4, calls=(), warmup_minutes=0, corridor=PAIR):
        def scripted(_, streets):
            ways = {
                (way.road.signal.id, way.road.approach.id, way.movement.turn): way for way in streets.ways
            }
            return [Trip(depart_s, tuple(map(ways.get, route)), 1.0, 1.0, 1.0) for depart_s, route in trips]

        monkeypatch.setattr(demand, "make_trips", scripted)
        monkeypatch.setattr(demand, "make_ped_calls", lambda _: list(calls))
        scenario = Scenario(
            corridor=corridor, conditions="ideal", minutes=minutes, warmup_minutes=warmup_minutes
        )
        traffic, shown = simulation.Traffic(scenario, tmp_path), RED
        for second in range(scenario.end_s - scenario.start_s):
            shown = timeline.get(second, shown)
            traffic.step({1: shown, 2: GREEN})
        return traffic.finish()

    return run


def test_a_long_red_is_a_long_wait_and_a_long_passage(drive):
    result = drive([(0, THROUGH), (100, THROUGH)], {200: GREEN}, minutes=5)
    assert result.longest_red_s == pytest.approx(
        200 - 19.4 - 2.6, abs=2
    )  # Braking takes 17.9 / 3.4 / 2 more.
    first = next(each for each in result.movements if each.passages)
    assert first.longest_delay_s == pytest.approx(200 - 18.4 + 3.4, abs=2)  # Starting loses 17.9 / 2.6 / 2.
    assert (first.name, first.passages, first.long_passages, result.long_passages) == ("EB through", 2, 1, 1)
    assert {step: count for step, count in enumerate(result.spread) if count} == {0: 2, 8: 1, 18: 1}


def test_a_wait_begins_with_the_call_and_counts_even_if_it_never_ends(drive):
    assert drive([(180, THROUGH)], {}).longest_red_s == pytest.approx(240 - 180 - 22, abs=2)


@pytest.mark.parametrize(("departs_s", "wait_s"), [((0,), 60 - 22), ((0, 3), 200 - 22)])
def test_a_driver_who_slips_over_the_line_leaves_a_wait_only_to_those_behind(
    drive, monkeypatch, departs_s, wait_s
):
    step = simulation.Traffic.step

    def slipping(traffic, indications):
        if libsumo.simulation.getTime() == 60:
            libsumo.vehicle.setSpeedMode("0", 0b00111)  # It disregards the red.
        return step(traffic, indications)

    monkeypatch.setattr(simulation.Traffic, "step", slipping)
    street = msgspec.to_builtins(PAIR)
    street["signals"][0]["approaches"][0]["lane_groups"][0]["movements"][0]["permitted_phases"] = ()
    arrow = {200: Indications(green=phase_mask([5]))}
    result = drive([(at, LEFT) for at in departs_s], arrow, corridor=msgspec.convert(street, type(PAIR)))
    assert result.longest_red_s == pytest.approx(wait_s, abs=4)


def test_a_turn_that_finds_a_gap_stops_waiting_for_its_arrow(drive):
    assert drive([(0, LEFT)], {60: GREEN}).longest_red_s == pytest.approx(60 - 22, abs=3)


def test_only_through_vehicles_between_two_and_a_half_and_five_and_a_half_seconds_are_in_a_dilemma(drive):
    """At second 30 they are 1.4, 3.4, 5.4 and 7.4 s from the line."""
    trips = [(depart_s, THROUGH) for depart_s in (12, 14, 16, 18)]
    assert drive(trips, {0: GREEN, 30: YELLOW, 34: RED}, minutes=1).dilemma_vehicles == 2
    assert drive([(14, LEFT)], {0: GREEN, 30: YELLOW, 34: RED}, minutes=1).dilemma_vehicles == 0


def test_a_queue_that_is_starting_is_in_no_dilemma(drive):
    trips = [(depart_s, THROUGH) for depart_s in range(0, 24, 2)]
    assert drive(trips, {60: GREEN, 63: YELLOW, 67: RED}, minutes=2).dilemma_vehicles == 0


def test_end_to_end_time_is_of_vehicles_that_pass_every_signal(drive):
    back = ((2, "WB", "through"), (1, "WB", "through"))
    forward, backward = drive([(0, THROUGH), (5, LEFT), (9, back)], {0: GREEN}, minutes=2).end_to_end_s
    assert forward == [pytest.approx((350 + 420 + 15 + 90 - 5) / 17.9, abs=1)]
    assert backward == [pytest.approx((310 + 420 + 15 + 90 - 5) / 17.9, abs=1)]


def test_trip_delay_is_that_of_sumo_itself(drive, tmp_path):
    result = drive([(0, THROUGH)] * 6 + [(3, LEFT)], {50: GREEN}, minutes=3)
    trips = [each.attrib for each in ElementTree.parse(tmp_path / "trips.xml").iter("tripinfo")]
    assert len(trips) == 7 and max(float(each["departDelay"]) for each in trips) > 0
    expected_s = fmean(float(each["timeLoss"]) + float(each["departDelay"]) for each in trips)
    assert result.trip_delay_s == pytest.approx(expected_s, abs=0.01)


def test_a_pedestrian_waits_from_the_button_to_the_walk_or_the_end(drive):
    calls = [PedCall(30, 1, 4), PedCall(70, 1, 4), PedCall(90, 1, 4), PedCall(160, 1, 8)]
    walk = Indications(green=phase_mask([4]), walk=phase_mask([4]))
    result = drive([], {100: walk, 106: RED}, minutes=2, calls=calls, warmup_minutes=1)
    assert [(each.phase, each.calls, each.wait_s) for each in result.crossings] == [(4, 2, 40), (8, 1, 20)]
    assert (result.ped_wait_s, result.longest_ped_wait_s) == (20, 30)


def test_a_pedestrian_who_comes_in_the_last_second_of_the_walk_does_not_wait(drive):
    walk = Indications(green=phase_mask([4]), walk=phase_mask([4]))
    calls = [PedCall(106, 1, 4), PedCall(107, 1, 4)]
    result = drive([], {100: walk, 106: RED}, minutes=2, calls=calls, warmup_minutes=1)
    assert [(each.calls, each.wait_s) for each in result.crossings] == [(2, 180 - 107)]


def test_street_conditions_add_heavy_vehicles_to_the_same_arrivals():
    streets = Streets(CORRIDOR)
    ideal, street = (
        demand.make_trips(Scenario(corridor=CORRIDOR, conditions=each), streets)
        for each in ("ideal", "street")
    )
    assert [each.depart_s for each in ideal] == [each.depart_s for each in street]
    assert not any(each.heavy for each in ideal)
    assert fmean(each.heavy for each in street) == pytest.approx(0.02, abs=0.006)
