import pytest

from coordinator.stages.decisions import OperatorOrders
from protocols.messages import TimedPlan
from tests.support.grid import changed, grid, on_cycle, two_districts
from tests.support.street import START_S, Street


def street_of(corridor):
    street = Street(corridor=corridor, scheme="plan")
    for signal_id in street.statuses:
        street.change(signal_id, mode="fallback")  # so that what it runs is known to be the agency's
    return street


def lag_s(orders, signal_id, zero_s):
    timing = orders[signal_id].timing
    return (timing.zero_s + timing.plan.offset_s - zero_s) % timing.plan.cycle_s


def test_each_group_keeps_a_cycle_of_its_own_until_an_operator_fixes_one():
    street = street_of(two_districts())
    cycles_s = [order.timing.plan.cycle_s for order in street.run(300).values()]
    assert cycles_s[0] == cycles_s[1] < 80 and cycles_s[2] == cycles_s[3] >= 128
    assert "group of signal 13" in street.decisions[-1].reason
    street.control.orders = OperatorOrders(fixed_cycle_s=140)
    assert {order.timing.plan.cycle_s for order in street.run(400).values()} == {140}


@pytest.mark.parametrize("control", ["pinned", "agency"])
def test_neighbours_are_timed_round_a_signal_that_is_not_ours_to_time(control):
    street = street_of(changed(grid(1, 3, spacing_m=420, plan=on_cycle(60, 20)), (12,), control=control))
    street.control.orders = OperatorOrders(directives={12: "adaptive"})
    orders = street.run(300)
    directives = {each[12].directive for each in street.orders if 12 in each}
    assert directives == ({"agency"} if control == "pinned" else set())
    assert [orders[i].timing.plan.cycle_s for i in (11, 13)] == [60, 60]
    assert [lag_s(orders, i, START_S + 20) for i in (11, 13)] == pytest.approx([30, 30], abs=8)


def test_a_pin_follows_the_plan_that_its_controller_runs():
    street = street_of(changed(grid(1, 3, spacing_m=420, plan=on_cycle(60)), (12,), control="pinned"))
    street.stage()
    street.change(12, running=TimedPlan(plan=on_cycle(80), zero_s=START_S))
    assert {order.timing.plan.cycle_s for order in street.run(400).values()} == {80}


def test_a_signal_with_no_edge_is_left_out_when_the_agency_runs_another_plan():
    street = street_of(changed(grid(1, 3, plan=on_cycle(60)), (13,), control="agency"))
    street.change(11, running=TimedPlan(plan=on_cycle(80), zero_s=START_S))
    assert 13 not in [state.signal.id for each in street.next_job().problems for state in each.signals]
