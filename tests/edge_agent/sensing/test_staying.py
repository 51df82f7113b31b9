"""A connected vehicle that turns off before the stop line is no arrival."""

import pytest

from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing.staying import StayingShares
from sim.roadside import Roadside, RoadsideOptions
from sim.wiring import VehicleFix
from tests.support.approach import SIGNAL, SPEED_MPS, STOP_BAR, estimator_with
from tests.support.cabinet import CORRIDOR, MIDNIGHT_S


def test_the_share_is_learned_for_each_part_of_the_approach():
    shares = StayingShares()
    assert shares.at(200) == 1
    for _ in range(200):
        shares.note(230, 110)
        shares.note(230, 0)
    assert (shares.at(200), shares.at(50)) == (pytest.approx(0.5, abs=0.02), 1)


def test_a_distance_beyond_the_last_band_counts_in_it():
    shares = StayingShares()
    shares.note(900, 700)
    assert shares.at(5000) == shares.at(490) < 1 == shares.at(-3)


def expected_veh(heard_s, asked_s):
    """One vehicle is heard from 220 m out, for some seconds, on an empty street."""
    estimator = estimator_with(STOP_BAR)
    roadside, start_s = Roadside(CORRIDOR, 1, RoadsideOptions()), MIDNIGHT_S + 1
    poller = EventPoller(channels(SIGNAL), MIDNIGHT_S)
    for second in range(asked_s + 1):
        fixes = [VehicleFix(7, 425.4, -237.5 + SPEED_MPS * second, SPEED_MPS, 0, 5)] * (second < heard_s)
        for datagram in roadside.step(start_s + second, fixes)[SIGNAL.id]:
            estimator.on_datagram(datagram, start_s + second)
        estimator.on_sample(poller.poll(start_s + second))
        estimator.advance(start_s + second)
    return sum(estimator.outlook(start_s + asked_s, 20)["NBT"].arrivals_veh)


def test_a_moving_vehicle_that_is_no_longer_heard_is_soon_no_longer_expected():
    assert expected_veh(8, 7) - expected_veh(0, 7) == pytest.approx(1, abs=0.2)
    assert expected_veh(7, 7) == pytest.approx(expected_veh(8, 7), abs=0.1)  # One message may be lost.
    assert expected_veh(4, 7) == pytest.approx(expected_veh(0, 7), abs=0.1)
