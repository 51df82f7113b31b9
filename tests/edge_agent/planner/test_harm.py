"""A movement that waits longer than under the agency's plan gains weight."""

import math

import pytest

from edge_agent.planner.harm import MovementGuard, webster_delay_s
from edge_agent.planner.lane_groups import signal_lanes
from tests.support.arterial import arterial
from tests.support.junction import order_for, outlook

STREET = arterial(1, left_vph=0)
SIGNAL = STREET.signal(1)
LANES = signal_lanes(SIGNAL)
NAMES = [row.group.id for row in LANES]


def guarded(waiting_s):
    """After an hour in which northbound vehicles wait this long, where the agency's plan makes them wait 40 s."""
    guard, seen = MovementGuard(SIGNAL, LANES), outlook(SIGNAL, 1, {"NBT": waiting_s * 150 / 3600})
    order = order_for(STREET, 1, major_weight=4, agency_delays_s={"NBT": 40 + 15 / 4})
    return guard, [guard.weights(seen, order, now_s) for now_s in range(0, 3600, 5)][-1]


def weights(waiting_s):
    return dict(zip(NAMES, guarded(waiting_s)[1], strict=True))


def test_only_a_lane_group_that_waits_long_is_falling_behind():
    low, middle, high = (guarded(waiting_s)[0].strains[NAMES.index("NBT")] for waiting_s in (5, 45, 90))
    assert low == 0 < middle < 1 == high
    assert guarded(90)[0].strains[NAMES.index("EBT")] == 0


def test_a_movement_within_its_limit_keeps_its_streets_weight():
    assert weights(40) == {"EBT": 1, "WBT": 1, "NBT": 0.25, "SBT": 0.25}


def test_beyond_the_limit_its_weight_rises_steeply_and_no_other_does():
    assert weights(60)["NBT"] > 2 * 0.25  # It has lost 20 s, which is harm.
    assert weights(66)["NBT"] > 0.25 * math.e**1.5
    assert weights(66)["SBT"] == 0.25


def test_no_movement_comes_to_outweigh_the_busiest():
    assert weights(500)["NBT"] * 150 == pytest.approx(0.8 * 900)


def test_with_no_figure_from_the_coordinator_the_limit_is_websters_uniform_delay():
    row = LANES[NAMES.index("NBT")]
    uniform_s = 0.5 * 100 * (1 - 0.35) ** 2 / (1 - 150 / 1800)
    assert webster_delay_s(SIGNAL, row, outlook(SIGNAL, 1)["NBT"]) == pytest.approx(uniform_s + 15 / 4)


@pytest.mark.parametrize(("eight_phase", "rises"), [((), True), ((1,), False)], ids=["no arrow", "arrow"])
def test_one_long_wait_raises_the_weight_of_a_left_turn_that_has_no_arrow(eight_phase, rises):
    street = arterial(1, eight_phase=eight_phase)
    signal, order = street.signal(1), order_for(street, 1, agency_delays_s={"EBL": 30.0})
    lanes = signal_lanes(signal)

    def weight(waiting_s):
        seen = outlook(signal, 1, {"EBL": 1})
        seen["EBL"] = seen["EBL"]._replace(waiting_s=waiting_s)
        found = MovementGuard(signal, lanes).weights(seen, order, 0)
        return found[[row.group.id for row in lanes].index("EBL")]

    assert weight(40) == 1
    assert weight(56) > 2.5 if rises else weight(56) == 1
