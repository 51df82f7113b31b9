"""What the planner owes to safety: bounded waits, maximum greens, dilemma zones and yellow traps."""

import random
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from edge_agent.planner import maximum_greens_s
from edge_agent.planner.limits import longest_red_s
from tests.support.arterial import arterial
from tests.support.cabinet import CORRIDOR, with_phases
from tests.support.junction import Junction, with_permitted_lefts

TWO_PHASE = arterial(1, left_vph=0)
EIGHT_PHASE = arterial(1, eight_phase=(1,))


def street_of(signal):
    return structs.replace(TWO_PHASE, signals=(signal,))


def test_the_longest_red_is_every_other_split_and_the_phases_own_clearance():
    assert longest_red_s(TWO_PHASE.signal(1), {2: 100, 4: 30}) == 100 + 5 + 5


def test_a_pedestrian_who_just_misses_the_walk_waits_a_whole_round_with_its_crossings():
    signal = with_phases(TWO_PHASE.signal(1), (2, 4), walk_s=7, ped_clear_s=18, ped_calls_per_h=20)
    assert longest_red_s(signal, {2: 100, 4: 10}) == 100 + 5 + 25 + 5 - 7


@pytest.mark.parametrize("signal", [*CORRIDOR.signals, TWO_PHASE.signal(1), EIGHT_PHASE.signal(1)])
def test_the_maximum_greens_alone_keep_every_red_under_150_s(signal):
    greens_s = maximum_greens_s(signal)
    assert 135 < longest_red_s(signal, greens_s) < 150
    for phase in signal.phases:
        agency_s = signal.plan.splits_s[phase.number] - phase.clearance_s
        assert greens_s[phase.number] >= (1 if phase.number in signal.major_phases() else 0.6) * agency_s


def test_the_arterial_has_the_maximum_green_that_a_quiet_side_street_cannot_use():
    def on_a_long_cycle(side_vph):
        signal = arterial(1, eight_phase=(1,), side_vph=side_vph).signal(1)
        splits_s = {n: split_s + 20 * (n % 2 == 0) for n, split_s in signal.plan.splits_s.items()}
        return structs.replace(signal, plan=structs.replace(signal.plan, cycle_s=140, splits_s=splits_s))

    quiet, busy = on_a_long_cycle(60), on_a_long_cycle(500)
    assert maximum_greens_s(quiet)[2] >= maximum_greens_s(busy)[2] + 10
    agency_s = quiet.plan.splits_s[4] - quiet.phase_table()[4].clearance_s
    assert (
        maximum_greens_s(quiet)[4] < agency_s == maximum_greens_s(with_phases(quiet, (4,), recall="max"))[4]
    )


def test_a_quiet_side_street_keeps_the_agencys_green_where_the_arterial_has_enough():
    greens_s = maximum_greens_s(arterial(1, left_vph=0, side_vph=20).signal(1))
    assert greens_s[4] == 35 and greens_s[2] > 100


def test_a_count_does_not_limit_a_phase_that_the_plan_of_another_hour_gives_more_time():
    signal = arterial(1, eight_phase=(1,), side_vph=60).signal(1)
    splits_s = {
        n: split_s + {2: -8, 6: -8, 4: 8, 8: 8}.get(n, 0) for n, split_s in signal.plan.splits_s.items()
    }
    evening = structs.replace(signal, plan=structs.replace(signal.plan, splits_s=splits_s))
    agency_s = splits_s[4] - signal.phase_table()[4].clearance_s
    assert maximum_greens_s(evening)[4] < agency_s < maximum_greens_s(evening, signal.plan)[4]


def test_the_side_street_is_served_in_a_gap_before_the_arterial_would_reach_its_maximum():
    def first_end_s(max_s):
        junction = Junction(TWO_PHASE, 1, max_greens_s={2: max_s})
        junction.queues_veh = {"NBT": 1}
        junction.arrivals_vps = {"EBT": lambda time_s: 0.9 * (time_s < 20 or 31 <= time_s < 70)}
        junction.live(90)
        return junction.ends_s(2)[0]

    assert first_end_s(120) == pytest.approx(69, abs=2)
    assert first_end_s(40) < 22


@given(st.integers(0, 2**32), st.sampled_from(["plan", "in-step", "cycle-free"]))
@settings(max_examples=6)
def test_no_call_waits_over_150_s_however_heavy_the_rest_and_however_long_the_maximums(seed, scheme):
    chance = random.Random(seed)
    signal = with_phases(EIGHT_PHASE.signal(1), (2, 4, 6, 8), walk_s=7, ped_clear_s=18, ped_calls_per_h=20)
    longest_s = dict.fromkeys(range(1, 9), 200)
    junction = Junction(street_of(signal), 1, max_greens_s=longest_s, scheme=scheme, major_weight=50)
    junction.queues_veh = {group.id: chance.choice((1, 1, 60)) for _, group in signal.lane_groups()}
    junction.arrivals_vps = {"EBT": lambda _: 1.0}
    for _ in range(22):
        junction.run(0, ped_calls=[chance.choice((2, 4, 6, 8))])
        junction.live(20)
    for number in range(1, 9):
        spans = junction.spans(number)
        assert len(spans) >= 2
        assert max(start_s - end_s for (_, end_s), (start_s, _) in pairwise(spans)) <= 150


@pytest.mark.parametrize(("scheme", "arrival_s"), [("cycle-free", 13.9), ("plan", 59.9)])
@pytest.mark.parametrize(("speed_mps", "seen"), [(20, True), (13, True), (20, False)])
def test_the_yellow_waits_for_a_driver_who_is_seen_in_the_dilemma_zone(speed_mps, seen, scheme, arrival_s):
    signal = TWO_PHASE.signal(1)
    approaches = tuple(structs.replace(each, speed_mps=speed_mps) for each in signal.approaches)
    junction = Junction(street_of(structs.replace(signal, approaches=approaches)), 1, scheme=scheme)
    junction.queues_veh, junction.unimpeded_s = {"NBT": 3}, [arrival_s] * seen
    junction.live(70)
    assert (2.5 <= arrival_s - junction.ends_s(2)[0] <= 5.5) != seen


def test_with_more_weight_on_dilemma_zones_the_yellow_waits_for_a_light_platoon_to_pass():
    def end_s(weight):
        junction = Junction(TWO_PHASE, 1, dilemma_weight=weight)
        junction.queues_veh, junction.arrivals_vps = {"NBT": 6}, {"EBT": lambda time_s: 0.15 * (time_s < 24)}
        junction.live(60)
        return junction.ends_s(2)[0]

    assert end_s(1) < 15 < 20 < end_s(4) < 26


@pytest.mark.parametrize(("display", "apart"), [("circular", False), ("flashing-arrow", True)])
def test_where_the_agency_ends_both_through_greens_together_so_does_the_planner(display, apart):
    signal = with_permitted_lefts(EIGHT_PHASE.signal(1), display)
    plan = structs.replace(signal.plan, sequence=(((2, 1), (3, 4)), ((6, 5), (7, 8))))
    junction = Junction(street_of(structs.replace(signal, plan=plan)), 1)
    junction.queues_veh = {"WBL": 9, "EBL": 1, "NBT": 2}
    junction.arrivals_vps = {"WBT": lambda time_s: 0.9 * (time_s < 30)}
    junction.live(100)
    assert (abs(junction.ends_s(2)[0] - junction.ends_s(6)[0]) > 0.5) == apart


@pytest.mark.parametrize("scheme", ["plan", "cycle-free"])
@pytest.mark.parametrize("unknown", [{"NBT"}, set()])
def test_a_phase_whose_traffic_is_unknown_is_served_and_one_known_to_be_empty_is_not(scheme, unknown):
    junction = Junction(TWO_PHASE, 1, scheme=scheme)
    junction.unknown = unknown
    junction.live(110)
    assert bool(junction.spans(4)) == bool(unknown)
