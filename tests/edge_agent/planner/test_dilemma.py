"""The price of a yellow, by the vehicles that it would catch."""

import numpy as np
import pytest

from edge_agent.planner.dilemma import yellow_prices_veh_s
from edge_agent.planner.horizon import DISCOUNT_S, OUTLOOK_S
from edge_agent.planner.lane_groups import signal_lanes
from tests.support.arterial import arterial
from tests.support.junction import outlook

SIGNAL = arterial(1).signal(1)


def price_veh_s(flow_vps, ahead_s):
    lanes, seen = signal_lanes(SIGNAL), outlook(SIGNAL, OUTLOOK_S, (), {"EBT": lambda _: flow_vps})
    arrivals_veh = np.array([seen[row.group.id].arrivals_veh for row in lanes], np.float32)
    return yellow_prices_veh_s(lanes, seen, arrivals_veh, 80.0)[2][ahead_s]


def test_a_yellow_that_begins_now_catches_four_seconds_of_flow():
    assert price_veh_s(0.1, 0) == pytest.approx(80 * 4 * 0.1, rel=0.02)


def test_putting_a_yellow_off_in_even_traffic_saves_no_more_than_putting_off_any_other_cost():
    assert price_veh_s(0.1, 40) == pytest.approx(price_veh_s(0.1, 0) * np.exp(-40 / DISCOUNT_S), rel=0.01)
