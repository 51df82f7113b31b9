"""The weight of a push-button call follows what pedestrians have lately waited."""

import pytest

from edge_agent.planner.crossings import USUAL_WEIGHT, WEIGHT_RANGE, CrossingGuard
from tests.support.arterial import arterial
from tests.support.cabinet import with_phases


def guard_after(waits_s, calls_per_h=0):
    """On the agency's cycle of 100 s, with a walk of 7 s, a pedestrian waits 43 s. The limit is 37 s."""
    signal = with_phases(arterial(1).signal(1), (4,), walk_s=7, ped_clear_s=10, ped_calls_per_h=calls_per_h)
    guard, now_s = CrossingGuard(signal), 0.0
    for wait_s in waits_s:
        guard.observe({4: now_s}, now_s)
        guard.observe({}, now_s + wait_s)
        now_s += wait_s + 30
    return guard


def test_long_waits_raise_the_weight_and_short_ones_lower_it_within_bounds():
    weights = [guard_after([wait_s] * 30).weight for wait_s in (5, 30, 37, 43, 140)]
    assert (
        weights[0] == WEIGHT_RANGE[0] < weights[1] < USUAL_WEIGHT < weights[3] < weights[4] == WEIGHT_RANGE[1]
    )
    assert weights[2] == pytest.approx(USUAL_WEIGHT, rel=0.05)


def test_those_who_come_after_the_first_push_count_too():
    # A call of 55 s stands for 2.9 people at this rate, and they wait 37 s in the mean.
    assert guard_after([55] * 30, calls_per_h=125).weight == pytest.approx(USUAL_WEIGHT, rel=0.1)


def test_one_unlucky_pedestrian_moves_it_little():
    assert guard_after([]).weight == USUAL_WEIGHT < guard_after([60]).weight < 1.6 * USUAL_WEIGHT
