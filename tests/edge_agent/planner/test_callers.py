"""Greens for vehicles that no detector has called for yet, and for left turns that wait for a gap."""

import pytest
from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.planner.delay import QueueModel
from edge_agent.planner.gaps import LONGEST_S, GapWait
from edge_agent.planner.horizon import OUTLOOK_S, STEPS_S
from edge_agent.planner.lane_groups import signal_lanes
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S
from tests.support.junction import Junction, outlook, with_permitted_lefts, with_shared_lefts

STREET = arterial(3, left_vph=0)


def side_greens_s(rate_vps, **order):
    junction = Junction(STREET, 2, **order)
    junction.arrivals_vps = {"NBT": rate_vps}
    junction.live(70)
    return [(start_s - MIDNIGHT_S, end_s - MIDNIGHT_S) for start_s, end_s in junction.spans(4)]


def test_a_vehicle_that_is_known_to_be_coming_to_an_empty_junction_meets_a_green():
    ((start_s, end_s),) = side_greens_s(lambda time_s: float(int(time_s) == 45))
    assert start_s <= 45 <= end_s + 2


@pytest.mark.parametrize("arrival_s", range(40, 46))
def test_a_vehicle_that_is_seen_late_is_called_for_at_once(arrival_s):
    junction = Junction(STREET, 2)
    junction.arrivals_vps, junction.sight_s = {"NBT": lambda time_s: float(int(time_s) == arrival_s)}, 9
    junction.live(arrival_s - 8)
    assert [each.call & phase_mask([4]) > 0 for each in junction.commands[-2:]] == [False, True]


@pytest.mark.parametrize(
    ("early_veh", "late_veh", "opposite_veh", "arrows"),
    [(3, 3, 0, 1), (1, 1, 0, 0), (3, 0, 0, 0), (2, 1, 0, 1), (1, 1, 1, 1)],
)
def test_the_lagging_arrow_is_served_for_turners_who_are_still_inside_the_junction(
    early_veh, late_veh, opposite_veh, arrows
):
    junction = Junction(with_shared_lefts(arterial(1)), 1)
    junction.inside_veh = {"EBT": early_veh}
    junction.live(5)
    junction.inside_veh, junction.queues_veh = {"EBT": late_veh, "WBT": opposite_veh}, {"NBT": 8}
    junction.live(40)
    assert len(junction.spans(3)) == arrows and junction.controller.indications.green == phase_mask([4])


def test_a_mean_flow_calls_nothing():
    assert side_greens_s(lambda _: 0.1) == []


def arterial_end_s(waited_s, opposing_vps):
    """A platoon passes until 30 s. A driver on the arterial waits to turn across it, and never goes."""
    junction = Junction(arterial(3), 2, major_weight=1)
    junction.queues_veh, junction.waits_s = {"NBT": 12, "WBL": 1}, {"WBL": waited_s}
    junction.arrivals_vps = {"EBT": lambda time_s: 1.0 if time_s < 30 else opposing_vps}
    junction.live(100)
    return junction.ends_s(2)[0]


def test_a_green_is_kept_for_a_left_turn_that_has_waited_but_not_for_long():
    plain_s = arterial_end_s(0, 0.0)
    assert plain_s + 5 <= arterial_end_s(30, 0.0) <= plain_s + LONGEST_S + 2


def test_a_green_is_not_kept_for_a_gap_that_is_not_coming():
    assert arterial_end_s(30, 0.6) == pytest.approx(arterial_end_s(0, 0.6), abs=3)


@pytest.mark.parametrize("left_veh", [0, 2])
def test_a_resting_green_ends_for_a_left_turn_with_no_arrow_that_finds_no_gap(left_veh):
    junction = Junction(arterial(1), 1)
    junction.queues_veh, junction.arrivals_vps = {"EBL": left_veh}, {"WBT": lambda _: 0.7}
    junction.live(120)
    assert bool(junction.spans(4)) == bool(left_veh)


def test_a_left_turn_that_has_found_no_gap_for_long_is_expected_to_need_its_arrow():
    signal = with_permitted_lefts(arterial(1, eight_phase=[1]).signal(1))
    lanes = signal_lanes(signal)
    at, yielding = [row.group.id for row in lanes].index("EBL"), sum(bool(row.yielding) for row in lanes)

    def left_after_10_s_veh(waited_s, opposite_veh):
        seen = outlook(signal, OUTLOOK_S, {"EBL": 5})
        gaps = GapWait(lanes)
        gaps.missed_s(outlook(signal, 1, {"EBL": 5, "WBT": opposite_veh}), {2, 6}, 0.0)
        missed_s = gaps.missed_s(seen, {2, 6}, waited_s)
        prices_s = 0 * STEPS_S[None].repeat(len(lanes), 0)
        model = QueueModel(lanes, seen, [1.0] * len(lanes), prices_s, missed_s=missed_s)
        red, green = 0 * STEPS_S[None, None], 0 * STEPS_S[None, None] + 1
        return model.run(red.repeat(len(lanes), 0), green.repeat(yielding, 0)).queue_veh[at, 0, 8]

    assert left_after_10_s_veh(0, 0) == left_after_10_s_veh(60, 8) < 3 < 4.4 < left_after_10_s_veh(60, 0)


@pytest.mark.parametrize("comes", [True, False])
def test_a_call_for_a_vehicle_that_takes_another_lane_is_withdrawn(comes):
    junction = Junction(STREET, 2)
    junction.arrivals_vps = {"EBT": lambda time_s: float(time_s < 50), "NBT": lambda t: float(int(t) == 45)}
    junction.live(40)
    assert junction.commands[-1].call & phase_mask([4])
    junction.arrivals_vps.pop("NBT")
    junction.queues_veh = {"NBT": float(comes)}
    junction.live(140)
    assert bool(junction.spans(4)) == comes


def test_a_stage_is_not_lengthened_for_a_vehicle_that_is_still_on_its_way():
    junction = Junction(arterial(1, eight_phase=[1]), 1)
    phases = {group.id: group.served_by[0] for _, group in junction.signal.lane_groups()}
    junction.queues_veh = {"NBL": 3, "SBL": 3}
    while not junction.controller.indications.green & phase_mask([phases["NBL"]]):
        junction.live(1)
    due_s = junction.now_s - MIDNIGHT_S + 11
    junction.queues_veh, junction.arrivals_vps = {"EBT": 10}, {"NBT": lambda t: float(int(t) == due_s)}
    junction.live(30)
    assert junction.spans(phases["NBL"]) and not junction.spans(phases["NBT"])


@pytest.mark.parametrize(
    ("permitted", "past_zone_veh", "called"), [(True, 1.0, [8]), (False, 1.0, [3]), (True, 0.0, [])]
)
def test_a_lone_driver_past_a_set_back_zone_is_called_for_without_the_arrow_if_gaps_will_do(
    permitted, past_zone_veh, called
):
    street = arterial(1, eight_phase=[1])
    if permitted:
        street = structs.replace(street, signals=(with_permitted_lefts(street.signal(1)),))
    junction = Junction(street, 1)
    junction.past_zone_veh = {"NBL": past_zone_veh}
    junction.live(3)
    assert junction.commands[-1].call & phase_mask([3, 4, 7, 8]) == phase_mask(called)
