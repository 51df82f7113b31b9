"""Vehicles that are placed at their own speed, among a lane group's expected arrivals."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.sensing.unimpeded import HORIZON_S, IN_ZONE, coming_veh

SERIES = st.lists(st.floats(0, 3), min_size=HORIZON_S, max_size=HORIZON_S)


def one_at(second):
    return [float(each == second) for each in range(HORIZON_S)]


@pytest.mark.parametrize("expected_at", [2, 3, 4])
def test_a_connected_vehicle_in_other_traffic_counts_once_in_the_dilemma_zone(expected_at):
    arrivals_veh = [0.25 + each for each in one_at(expected_at)]
    assert coming_veh(arrivals_veh, one_at(3))[IN_ZONE].sum() == pytest.approx(1 + 3 * 0.25)


def test_a_vehicle_that_was_expected_much_later_is_moved_to_its_place():
    assert coming_veh(one_at(9), one_at(3)).tolist() == one_at(3)


@given(SERIES, SERIES, SERIES)
def test_placing_vehicles_neither_makes_nor_loses_any(near_veh, far_veh, placed_veh):
    series_veh = coming_veh(near_veh + far_veh, placed_veh)
    assert series_veh[:HORIZON_S].sum() == pytest.approx(max(sum(near_veh), sum(placed_veh)), abs=0.002)
    assert all(series_veh[:HORIZON_S] >= [each - 1e-5 for each in placed_veh])
    assert series_veh[HORIZON_S:] == pytest.approx(far_veh, abs=1e-6)
