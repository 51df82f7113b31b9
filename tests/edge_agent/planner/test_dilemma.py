"""The price of a yellow, by the vehicles that it would catch."""

import numpy as np
import pytest

from edge_agent.planner.dilemma import yellow_prices_veh_s
from edge_agent.planner.horizon import OUTLOOK_S
from edge_agent.planner.lane_groups import signal_lanes
from tests.support.arterial import arterial
from tests.support.junction import outlook

SIGNAL = arterial(1).signal(1)


def price_veh_s(flow_vps, placed_share, ahead_s):
    lanes, seen = signal_lanes(SIGNAL), outlook(SIGNAL, OUTLOOK_S, (), {"EBT": lambda _: flow_vps})
    seen["EBT"] = seen["EBT"]._replace(placed_share=placed_share)
    arrivals_veh = np.array([seen[row.group.id].arrivals_veh for row in lanes], np.float32)
    return yellow_prices_veh_s(lanes, seen, arrivals_veh, 80.0)[2][ahead_s]


def test_a_yellow_that_begins_now_catches_four_seconds_of_flow_whatever_will_be_seen_later():
    assert price_veh_s(0.1, 0.0, 0) == price_veh_s(0.1, 1.0, 0) == pytest.approx(80 * 4 * 0.1, rel=0.02)


def test_a_later_yellow_is_cheap_only_where_it_can_be_moved_into_a_gap():
    assert price_veh_s(0.1, 1.0, 40) < 0.25 * price_veh_s(0.1, 0.0, 40)
    assert price_veh_s(1.2, 1.0, 40) > 0.85 * price_veh_s(1.2, 0.0, 40)
