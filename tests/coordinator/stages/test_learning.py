"""What the coordinator makes of the edges' forecasts and measurements."""

import pytest
from msgspec import structs

from coordinator.optimizer.search import optimize
from coordinator.stages.decisions import OperatorOrders
from coordinator.stages.measures import Tally
from coordinator.stages.review import Review
from protocols.messages.forecast import Measured
from tests.support.arterial import arterial
from tests.support.street import START_S, Street


def demand(street, signal_id, group_id):
    return street.jobs[-1].problems[0].signals[signal_id - 1].demand[group_id]


class Meter:
    """Running totals, from a delay per vehicle that the test chooses."""

    def __init__(self, street, delay_s, green_s=0.0, **per_green):
        self.street, self.delay_s, self.green_s, self.per_green = street, delay_s, green_s, per_green
        self.totals = {}
        street.report = self

    def __call__(self, signal, group, now_s):
        last_s, totals = self.totals.get((signal.id, group.id), (now_s, {}))
        cycle_s = self.street.statuses[signal.id].running.plan.cycle_s
        if now_s - last_s >= cycle_s:
            elapsed_s, last_s = now_s - last_s, now_s
            cycles = elapsed_s / cycle_s
            served_veh = group.volume_vph * elapsed_s / 3600
            served_veh = cycles * self.per_green.get(f"{group.id}{signal.id}", served_veh / cycles)
            delay_s = self.delay_s(signal, group)
            new = {"observed_s": elapsed_s, "greens": cycles, "served_veh": served_veh}
            new |= {"uncleared": cycles * (f"{group.id}{signal.id}" in self.per_green)}
            new |= {"delay_veh_s": served_veh * delay_s, "timed_veh": served_veh / 2}
            new |= {"timed_delay_veh_s": served_veh / 2 * delay_s, "green_s": cycles * self.green_s}
            totals = {name: totals.get(name, 0) + more for name, more in new.items()}
        self.totals[signal.id, group.id] = last_s, totals
        whole = {name: round(totals.get(name, 0)) for name in ("greens", "uncleared", "timed_veh")}
        return {"measured": Measured(since_s=START_S, until_s=last_s, **{"observed_s": 0} | totals | whole)}


def agency_s(street, signal, group):
    return street.orders[-1][signal.id].agency_delays_s[group.id]


def test_traffic_that_nothing_sees_is_unknown_and_not_gone():
    street = Street(scheme="plan")
    blind = {"NBT": {"valid": False, "flow_vph": 0, "queue_veh": 50}, "SBT": {"flow_vph": 0}}
    street.report = lambda signal, group, _: blind.get(group.id, {})
    street.run(150)
    assert demand(street, 1, "SBT").flow_vps * 3600 == pytest.approx(150)  # too soon to say
    street.run(1000)
    assert demand(street, 1, "NBT").flow_vps * 3600 == pytest.approx(150, rel=0.05)
    assert demand(street, 1, "NBT").queue_veh == 0
    assert demand(street, 1, "SBT").flow_vps * 3600 < 35


def test_a_rise_counts_at_once_a_fall_by_degrees_and_a_small_burst_hardly():
    street = Street(scheme="plan")
    street.run(600)
    flows_vph = {"NBT": 450, "SBT": 0, "NBL": 75}
    street.report = lambda signal, group, _: (
        {"flow_vph": flows_vph[group.id]} if signal.id == 1 and group.id in flows_vph else {}
    )
    street.stage()
    found_vph = [demand(street, 1, group_id).flow_vps * 3600 for group_id in flows_vph]
    assert found_vph[0] > 380 and found_vph[1] > 120 and found_vph[2] < 65


def test_a_green_that_never_clears_corrects_its_capacity_and_gets_more_time():
    street = Street(corridor=arterial(3, eight_phase=(2,), spacing_m=450, left_vph=120), scheme="plan")
    usual_s = street.run(300)[2].timing.plan.splits_s[3]

    def delay_s(signal, group):
        return 100.0 if (signal.id, group.id) == (2, "NBL") else 0.8 * agency_s(street, signal, group)

    Meter(street, delay_s, NBL2=2)  # too few on any cycle over a minute
    assert street.run(1200)[2].timing.plan.splits_s[3] > usual_s
    assert demand(street, 2, "NBL").sat_flow_vps * 3600 < 0.85 * 1770
    assert demand(street, 2, "SBL").sat_flow_vps * 3600 == pytest.approx(1770)


@pytest.mark.parametrize(
    ("green_s", "served_veh", "share"),
    [
        pytest.param(12, 5.1, 0.7, id="a queue leaves slowly"),
        pytest.param(5, 3.7, 1, id="the edge cuts the green short"),
        pytest.param(40, 21.8, 1, id="the edge runs it past the plan"),
        pytest.param(0, 3.7, 1, id="the green time is not reported"),
    ],
)
def test_in_step_a_capacity_is_judged_by_the_green_that_was_shown(green_s, served_veh, share):
    """A full lane serves 1.05 * 1770 vehicles an hour, for 2.2 s longer than its green."""
    street = Street(corridor=arterial(3, eight_phase=(2,), spacing_m=450, left_vph=120), scheme="in-step")
    street.run(300)

    def delay_s(signal, group):
        return 150.0 if (signal.id, group.id) == (2, "NBL") else 0.8 * agency_s(street, signal, group)

    Meter(street, delay_s, green_s, NBL2=served_veh)
    street.run(1200)
    assert demand(street, 2, "NBL").sat_flow_vps * 3600 / 1770 == pytest.approx(share, abs=0.08)


@pytest.mark.parametrize("scheme", ["plan", "cycle-free"])
def test_a_correction_that_nothing_renews_is_dropped_after_an_hour(scheme):
    street = Street(corridor=arterial(1, eight_phase=(1,), left_vph=120), scheme="plan")
    street.stage()
    Meter(street, lambda _, group: 200.0 if group.id == "NBL" else 1.0, NBL1=2)
    street.run(700)
    if scheme == "plan":  # The detectors fail.
        street.report = lambda *_: {}
    street.control.obey(OperatorOrders(scheme=scheme), street.now_s)
    street.run(3000)
    assert demand(street, 1, "NBL").sat_flow_vps * 3600 < 0.9 * 1770
    street.run(700)
    assert demand(street, 1, "NBL").sat_flow_vps * 3600 == pytest.approx(1770)


def test_a_left_turn_that_gives_way_is_corrected_too():
    street = Street(scheme="plan")
    street.stage()

    def delay_s(signal, group):
        return 200.0 if (signal.id, group.id) == (1, "NBL") else 0.8 * agency_s(street, signal, group)

    before_s = street.orders[-1][1].agency_delays_s["NBL"]
    Meter(street, delay_s, NBL1=1.2)
    street.run(700)
    assert street.orders[-1][1].agency_delays_s["NBL"] > before_s + 3
    assert demand(street, 1, "NBL").sat_flow_vps * 3600 < 0.7 * 1770


def test_no_cycle_or_offset_moves_while_an_edge_that_has_our_order_is_missing():
    street = Street(scheme="plan")
    street.stage()
    street.silent.add(3)
    assert street.next_job().problems[0].hold_coordination


def test_a_plan_that_measures_well_stays():
    street = Street(scheme="plan")
    street.stage()
    Meter(street, lambda signal, group: 0.75 * agency_s(street, signal, group))
    street.run(1200)
    assert {order.directive for orders in street.orders for order in orders.values()} == {"adaptive"}
    assert street.control.groups.strategy(1).review.caution == 1


def test_what_the_agencys_plan_measured_in_the_first_minutes_is_no_standard():
    street = Street(scheme="plan")
    street.stage()
    (problem,) = street.jobs[-1].problems
    solution, review = optimize(problem), Review()
    for turn in range(24):
        if turn == 8:
            review.begin({}, 60.0 * turn)
        share = 0.4 if turn < 8 else 1.0  # The street was still filling.
        tallies = {state.signal.id: {} for state in problem.signals}
        for (signal_id, group_id), delay_s in solution.agency.delays_s.items():
            tallies[signal_id][group_id] = Tally(timed_veh=10, timed_delay_veh_s=10 * share * delay_s)
        review.observe(structs.replace(problem, now_s=60.0 * turn), solution, tallies, 70.0)
    assert review.withdrawal(1440.0) is None


def test_a_plan_that_measures_worse_is_withdrawn_and_tried_again_with_care():
    street = Street(scheme="plan")
    street.stage()

    def delay_s(signal, group):
        ours = street.orders[-1][signal.id].directive == "adaptive"
        return agency_s(street, signal, group) * (2.0 if ours and group.id[0] in "NS" else 1.0)

    Meter(street, delay_s)
    orders = street.run(1000)
    assert {order.directive for order in orders.values()} == {"agency"}
    assert "the side streets measured" in street.decisions[-1].reason
    assert street.run(1000)[1].directive == "agency"
    street.run(900)
    assert "measured" not in street.decisions[-1].reason
    assert street.jobs[-1].problems[0].tuning.max_cycle_step_s <= 15


def test_totals_from_a_restarted_edge_are_not_subtracted_from_the_old_ones():
    street = Street(scheme="plan")
    street.run(300)
    street.report = lambda signal, group, now_s: {
        "measured": Measured(
            since_s=now_s - 1,
            until_s=now_s,
            observed_s=now_s - START_S,
            timed_veh=round(now_s - START_S),
            timed_delay_veh_s=500 * (now_s - START_S),
        )
    }
    assert street.run(800)[1].directive == "adaptive"
