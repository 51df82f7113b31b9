"""The edges are held to fewer drivers in dilemma zones than the agency's plan would catch."""

import math

import pytest

from coordinator.optimizer.agency import agency_rating
from coordinator.stages.decisions import OperatorOrders
from coordinator.stages.dilemmas import IN_STEP_REASON, MOST, DilemmaGuard
from protocols.messages import Forecast, GroupForecast
from protocols.messages.forecast import Measured
from tests.support.street import START_S, Street


class Counted:
    """A guard on one lane group, where the agency's plan would catch 300 drivers an hour."""

    def __init__(self):
        self.guard, self.now_s, self._caught_veh = DilemmaGuard(), 0, 0.0
        self.run(60, 0)

    def run(self, seconds, per_h, agency_per_h=300.0, counts=True):
        for _ in range(seconds // 60):
            self.now_s += 60
            self._caught_veh += per_h / 60
            caught_veh = self._caught_veh if counts else None
            measured = Measured(since_s=0, until_s=self.now_s, observed_s=self.now_s, caught_veh=caught_veh)
            group = GroupForecast(group="T", queue_veh=0, flow_vph=900, sat_flow_vph=1800, measured=measured)
            forecast = Forecast(corridor="test", signal=1, time_s=self.now_s, groups=(group,))
            agency = {} if agency_per_h is None else {(1, "T"): agency_per_h}
            self.guard.observe({1: forecast}, agency, self.now_s)
        return self.guard


def test_the_weight_rises_with_each_driver_beyond_the_limit_and_falls_with_each_one_spared():
    street = Counted()
    assert street.run(120, 300).weight == pytest.approx(math.exp(2 / 10), abs=0.01)
    assert street.run(600, 240).weight == pytest.approx(math.exp(2 / 10), abs=0.01)
    assert street.run(120, 180).weight == 1


def test_drivers_who_were_spared_earlier_are_no_credit():
    street = Counted()
    assert street.run(3600, 0).weight == 1
    assert street.run(120, 300).weight > 1.2


@pytest.mark.parametrize("unknown", [{"counts": False}, {"agency_per_h": None}])
def test_an_unknown_count_moves_nothing(unknown):
    street = Counted()
    before = street.run(360, 300).weight
    assert street.run(1200, 0, **unknown).weight == before > 1.5
    assert street.run(1200, 3000, **unknown).weight == before


def test_what_was_caught_while_the_edge_did_not_time_the_greens_is_never_counted():
    street = Counted()
    street.run(300, 3000, agency_per_h=None)
    assert street.run(60, 240).weight == 1


@pytest.mark.parametrize(("per_h", "in_step"), [(265, False), (300, True)])
def test_a_corridor_keeps_a_cycle_only_if_the_greatest_weight_leaves_it_beyond_the_limit(per_h, in_step):
    street = Counted()
    guard = street.run(900, 300)
    assert (guard.weight, guard.in_step) == (MOST, False)
    assert street.run(1200, per_h).in_step == in_step


def test_it_is_set_free_again_and_a_failure_soon_after_that_costs_twice_as_long():
    street = Counted()

    def in_step_s():
        assert street.run(60, 3000).in_step
        began_s = street.now_s
        while street.run(60, 0, agency_per_h=None).in_step:
            assert street.now_s < 100_000
        return street.now_s - began_s

    assert [in_step_s() for _ in range(5)] == [1800, 3600, 7200, 14400, 14400]
    assert street.guard.weight == MOST
    street.run(1800, 240)
    assert in_step_s() == 1800


def catching(share, **tuning):
    """A street whose edges report this share of the drivers that the agency's plan would catch."""
    street = Street(**tuning)
    street.stage()
    agency_per_h = agency_rating(street.jobs[-1].problems[0]).caught_per_h

    def report(signal, group, now_s):
        elapsed_s, per_h = now_s - START_S, agency_per_h.get((signal.id, group.id))
        caught_veh = per_h and share * per_h * elapsed_s / 3600
        return {
            "measured": Measured(since_s=START_S, until_s=now_s, observed_s=elapsed_s, caught_veh=caught_veh)
        }

    street.report = report
    return street


def test_the_lane_groups_counts_add_up_to_the_corridors():
    street = Street()
    street.stage()
    rating = agency_rating(street.jobs[-1].problems[0])
    assert {name for _, name in rating.caught_per_h} == {"EBT", "WBT", "NBT", "SBT"}
    assert sum(rating.caught_per_h.values()) == pytest.approx(rating.dilemmas_per_h)


def test_a_corridor_that_catches_few_runs_as_ordered():
    order = catching(0.7, scheme="cycle-free").run(900)[1]
    assert (order.scheme, order.directive, order.dilemma_weight) == ("cycle-free", "adaptive", 1)


def test_a_corridor_that_catches_many_gets_more_weight_then_keeps_a_cycle_and_says_why():
    street = catching(1.5, scheme="cycle-free")
    order = street.run(900)[1]
    assert max(each[1].dilemma_weight for each in street.orders) == MOST
    assert (order.scheme, order.coordinated, order.dilemma_weight) == ("in-step", True, 1)
    assert street.control.scheme_of(1) == "in-step"
    told = [decision.reason.endswith(IN_STEP_REASON) for decision in street.decisions]
    assert told == [each[1].coordinated for each in street.orders]


@pytest.mark.parametrize(("scheme", "mode"), [("cycle-free", "preempted"), ("in-step", "adaptive")])
def test_what_signals_catch_while_they_do_not_run_free_is_not_held_against_them(scheme, mode):
    street = catching(1.5, scheme=scheme)
    for signal in street.signals:
        street.change(signal.id, mode=mode)
    street.run(400)
    street.control.obey(OperatorOrders(scheme="cycle-free"), street.now_s)
    order = street.stage()[1]
    assert order.scheme == "cycle-free" and order.dilemma_weight < 1.5
