"""When greens end, on the emulated controller."""

import math

import pytest
from msgspec import structs

from corridor.plan import phase_mask
from protocols.messages import Discharge, Intent, LinkPrices
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S
from tests.support.junction import Junction, with_permitted_lefts

STREET = arterial(3, left_vph=0)


def end_s(rate_vps, waiting_veh=2, **order):
    """The arterial is green from the start, and some vehicles wait on the side street."""
    junction = Junction(STREET, 2, **order)
    junction.queues_veh, junction.arrivals_vps = {"NBT": waiting_veh}, {"EBT": rate_vps}
    junction.live(150)
    return junction.ends_s(2)[0]


@pytest.mark.parametrize("platoon_s", [30, 50])
def test_a_green_lasts_as_long_as_its_platoon(platoon_s):
    assert end_s(lambda time_s: 0.9 * (time_s < platoon_s)) == pytest.approx(platoon_s - 1, abs=2)


def test_a_green_that_is_needed_only_for_its_minimum_does_not_wait_for_the_next_poll():
    junction = Junction(STREET, 2)
    junction.queues_veh = {"NBT": 1}
    while junction.controller.indications.green:
        junction.live(1)
    junction.queues_veh = {"NBT": 1, "EBT": 20}
    while not junction.controller.indications.green:
        junction.live(1)
    junction.queues_veh = {"EBT": 20}
    junction.live(30)
    ((start_s, end_s),) = junction.spans(4)
    assert end_s - start_s == pytest.approx(junction.signal.phase_table()[4].min_green_s)


def test_a_call_does_not_wait_for_ever():
    assert 60 < end_s(lambda _: 1.0, major_weight=20) <= 150 - 5  # The clearance comes on top.


def test_a_call_that_waited_before_the_planner_took_over_keeps_its_age():
    junction = Junction(STREET, 2, major_weight=20)
    junction.queues_veh, junction.arrivals_vps = {"NBT": 2}, {"EBT": lambda _: 1.0}
    (phase,) = next(group for _, group in junction.signal.lane_groups() if group.id == "NBT").served_by
    junction.planner.take_over({phase: MIDNIGHT_S - 110}, {}, MIDNIGHT_S)
    assert junction.planner.longest_wait_s(MIDNIGHT_S + 1) == 1
    junction.live(60)
    assert junction.spans(phase)[0][0] - MIDNIGHT_S <= 150 - 110


def test_a_call_keeps_its_age_across_a_break_in_polling():
    junction = Junction(STREET, 2, major_weight=20, max_greens_s={2: 200, 6: 200})
    junction.queues_veh, junction.arrivals_vps = {"NBT": 2}, {"EBT": lambda _: 1.0}
    junction.live(90)
    junction.run(8)
    junction.live(80)
    assert junction.spans(4)[0][0] - MIDNIGHT_S <= 150


def test_the_side_street_is_fitted_into_the_gap_that_is_long_enough_for_it():
    def platoons(time_s):
        return 0.9 * (time_s < 20 or 26 <= time_s < 40 or time_s >= 62)

    assert end_s(platoons) == pytest.approx(39, abs=2)


@pytest.mark.parametrize(("rate_vps", "side_veh", "low_s", "high_s"), [(0.0, 6, 34, 45), (1.0, 2, 65, 76)])
def test_in_step_the_arterial_ends_within_a_fifth_of_a_cycle_of_its_yield_point(
    rate_vps, side_veh, low_s, high_s
):
    assert low_s < end_s(lambda _: rate_vps, side_veh, scheme="in-step") < high_s


@pytest.mark.parametrize("rate_vps", [0.0, 1.0])
def test_where_the_coordinator_prices_the_offset_dearly_the_arterial_keeps_to_it(rate_vps):
    assert end_s(lambda _: rate_vps, scheme="in-step", offset_price=100) == pytest.approx(55, abs=3)


def after_heavy_traffic(east_vps, side_vps, queues_veh, **order):
    """800 s of even arrivals. In 100 s, the plan gives the arterial 55 s of green, and the side street 35 s."""
    street = arterial(3, left_vph=0, east_vph=3600 * east_vps, west_vph=0, side_vph=3600 * side_vps)
    junction = Junction(street, 2, **order)
    junction.arrivals_vps = {"EBT": lambda _: east_vps, "NBT": lambda _: side_vps}
    junction.queues_veh = queues_veh
    for _ in range(800):
        junction.live(1)
        for name, phase, sat_vps in (("EBT", 2, 1.0), ("NBT", 4, 0.5)):
            leaving_veh = sat_vps * bool(junction.controller.indications.green & phase_mask([phase]))
            queues_veh[name] = max(queues_veh[name] + junction.arrivals_vps[name](0) - leaving_veh, 0)
    return junction


def test_in_step_a_full_junction_does_not_leave_its_whole_overflow_on_the_arterial():
    """The arterial needs 62 s, and the side street 30 s."""
    order = {"scheme": "in-step", "max_greens_s": {2: 90, 4: 70}}
    queues_veh = after_heavy_traffic(0.62, 0.15, {"EBT": 40, "NBT": 20}, **order).queues_veh
    assert queues_veh["EBT"] < 50 and queues_veh["NBT"] < 50


@pytest.mark.parametrize(
    ("east_vps", "side_vps", "queues_veh", "low_s", "high_s"),
    [(0.76, 0.08, {"EBT": 5, "NBT": 3}, 95, 108), (0.62, 0.15, {"EBT": 40, "NBT": 20}, 125, 155)],
)
def test_with_no_cycle_to_keep_only_long_queues_are_worth_a_longer_one_than_the_agencys(
    east_vps, side_vps, queues_veh, low_s, high_s
):
    ends_s = after_heavy_traffic(east_vps, side_vps, queues_veh, max_greens_s={2: 130, 4: 50}).ends_s(2)
    assert low_s < (ends_s[-1] - ends_s[0]) / (len(ends_s) - 1) < high_s


def test_without_early_ends_it_keeps_the_force_offs_of_the_plan():
    assert end_s(lambda _: 0.0, coordinated=True, early_end=False) == pytest.approx(55, abs=1)


def test_traffic_is_held_while_it_would_only_meet_a_red_downstream():
    def first_end_s(sender, from_s):
        junction = Junction(STREET, 2)
        junction.queues_veh, junction.arrivals_vps = {"NBT": 1}, {"EBT": lambda _: 0.5}
        for second in range(0, 80, 2):
            prices_s = tuple(
                40 * (from_s <= time_s < from_s + 20) for time_s in range(second, second + 90, 2)
            )
            intent = Intent(
                start_s=junction.now_s,
                hundredths_veh={},
                prices=(LinkPrices(from_node=2, to_node=3, prices_s=prices_s),),
            )
            junction.neighbours.on_discharge(
                Discharge(
                    corridor=STREET.id, signal=sender, time_s=0, start_s=0, hundredths_veh={}, intent=intent
                )
            )
            junction.live(2)
        return next(iter(junction.ends_s(2)), math.inf)

    assert [first_end_s(3, from_s) for from_s in (25, 45)] == pytest.approx([25, 45], abs=3)
    assert first_end_s(1, 25) == first_end_s(1, 45)  # Only the signal that a link enters may price it.


def test_a_signal_announces_its_platoon_and_the_price_of_its_red():
    junction = Junction(STREET, 2)
    junction.queues_veh = {"NBT": 2}
    junction.arrivals_vps = {"EBT": lambda time_s: 0.8 * (time_s < 45 or time_s > 70)}
    junction.live(12)
    intent = junction.neighbours.intent()
    first = round(intent.start_s - MIDNIGHT_S) // 2
    assert intent.hundredths_veh[3][15 - first] == pytest.approx(160, abs=5)
    assert intent.hundredths_veh[3][27 - first] < 10
    prices_s = next(each.prices_s for each in intent.prices if each.from_node == 1)
    assert (
        prices_s[14 - first] > prices_s[7 - first] + 8
    )  # 22 s later, the one meets the red and the other not
    assert junction.neighbours.intent() is None


def arrow_junction(left_veh, permitted=True, **order):
    """Heavy traffic waits opposite an eastbound left turn, whose arrow is phase 5."""
    street = arterial(1, eight_phase=(1,))
    if permitted:
        street = structs.replace(street, signals=(with_permitted_lefts(street.signals[0]),))
    junction = Junction(street, 1, **{"omit_arrows": True, "holds": True} | order)
    serve_side_street(junction, left_veh)
    return junction


def test_under_the_plan_an_arrow_that_would_leave_a_long_wait_passes_its_force_off_by_3_s():
    def arrow_end_s(waited_s):
        junction = Junction(arterial(1, eight_phase=(1,)), 1, scheme="plan", max_greens_s={5: 40})
        junction.queues_veh, junction.waits_s = {"NBT": 20, "EBL": 3}, {"EBL": waited_s}
        junction.live(330)
        return junction.ends_s(5)[-1]

    assert arrow_end_s(50) - arrow_end_s(20) == pytest.approx(3, abs=0.5)


def serve_side_street(junction, left_veh):
    junction.queues_veh = {"NBT": 4, "EBL": junction.queues_veh.get("EBL", 0)}
    for _ in range(60):
        if not junction.controller.indications.green & phase_mask([8]):
            junction.live(1)
    junction.queues_veh = {"WBT": 12, "EBL": left_veh}
    junction.live(30)


@pytest.mark.parametrize(
    ("left_veh", "changes", "arrows"),
    [
        (1, {}, 0),
        (5, {}, 1),
        (1, {"omit_arrows": False}, 1),
        (1, {"holds": False}, 1),
        (1, {"permitted": False}, 1),
    ],
)
def test_an_arrow_is_left_out_only_for_a_short_queue_that_may_turn_without_it(left_veh, changes, arrows):
    junction = arrow_junction(left_veh, **changes)
    assert len(junction.spans(5)) == arrows
    assert junction.commands[-1].omit == 0


def test_a_turn_that_found_no_gap_has_its_arrow_next_time():
    junction = arrow_junction(1)
    serve_side_street(junction, 1)
    assert len(junction.spans(5)) == 1


@pytest.mark.parametrize(("own_veh", "reason"), [(0, "its queue had gone"), (12, "other queues needed")])
def test_the_reason_for_an_end_says_whether_a_queue_was_left(own_veh, reason):
    junction = Junction(STREET, 2, max_greens_s={2: 200})
    junction.live(60)
    junction.queues_veh = {"EBT": own_veh, "NBT": 60, "SBT": 60}
    while not junction.planner.end_reasons:
        junction.live(1)
    assert junction.planner.end_reasons[2].startswith(reason)


def test_a_queue_that_no_green_can_clear_is_served_at_once():
    junction = Junction(STREET, 2)
    junction.queues_veh = {"NBT": 60, "SBT": 60}
    junction.live(20)
    assert junction.ends_s(2) == pytest.approx([junction.signal.phase_table()[2].min_green_s], abs=1.5)
