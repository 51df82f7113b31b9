import itertools
import math

import pytest
from msgspec import structs

from coordinator.optimizer.layout import Layout
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.search import optimize
from coordinator.optimizer.sequences import lead_lag_choices
from coordinator.optimizer.tuning import Tuning
from corridor.plan import phase_windows
from corridor.rules import common_cycle_faults, plan_faults, yellow_traps
from tests.support.arterial import DUAL_RING, arterial
from tests.support.junction import with_permitted_lefts


def solved(corridor, tuning=None, out_of_time=lambda: False, **changes):
    solution = optimize(structs.replace(file_problem(corridor, tuning or Tuning()), **changes), out_of_time)
    plans = {
        signal.id: timing.plan for signal, timing in zip(corridor.signals, solution.timings, strict=True)
    }
    assert common_cycle_faults(plans) == []
    for signal in corridor.signals:
        assert plan_faults(plans[signal.id], signal.phase_table(), signal.plan) == []
    return solution, list(plans.values())


def test_one_way_traffic_gets_a_green_wave():
    corridor = arterial(4, west_vph=0, left_vph=0, side_vph=500, side_recall="max", spacing_m=450)
    solution, plans = solved(corridor, fixed_cycle_s=100)  # A shorter one would be held to fewer yellows.
    starts_s = [
        phase_windows(p, s.phase_table())[2].green_s for p, s in zip(plans, corridor.signals, strict=True)
    ]
    for earlier_s, later_s in itertools.pairwise(starts_s):
        assert 450 / 15 - 2 <= (later_s - earlier_s) % 100 <= 450 / 15 + 8  # A platoon starts from rest.
    delays_s = solution.new.delays_s
    assert all(delays_s[signal_id, "EBT"] < 0.4 * delays_s[1, "EBT"] for signal_id in (2, 3, 4))
    assert solution.after_s < 0.8 * solution.before_s


def test_a_lone_fixed_time_signal_gets_websters_splits():
    corridor = arterial(1, east_vph=1260, west_vph=1260, side_vph=720, left_vph=0, side_recall="max")
    _, (plan,) = solved(corridor, Tuning(major_weight=1), fixed_cycle_s=100)
    lost_s, major_ratio, minor_ratio = 3, 0.35, 0.4
    # The arterial may not lose, and it has 60 s under the file's plan.
    assert plan.splits_s[2] >= 59
    (signal,) = corridor.signals
    starved = structs.replace(signal, plan=structs.replace(signal.plan, cycle_s=30, splits_s={2: 15, 4: 15}))
    _, (plan,) = solved(
        structs.replace(corridor, signals=(starved,)), Tuning(major_weight=1), fixed_cycle_s=50
    )
    share = major_ratio / (major_ratio + minor_ratio)
    assert (plan.splits_s[2] - lost_s) / (50 - 2 * lost_s) == pytest.approx(share, abs=0.06)


@pytest.mark.parametrize("checks", [0, 1, 5, 30, 50])
def test_a_search_cut_short_still_gives_valid_plans(checks):
    calls = itertools.count()
    solution, _ = solved(arterial(3, eight_phase=(2,)), out_of_time=lambda: next(calls) >= checks)
    assert solution.timed_out
    assert solution.after_s <= solution.before_s * 1.001


def test_the_minor_stage_moves_neither_cycle_nor_yield_point_nor_arterial_lefts():
    corridor = arterial(2, eight_phase=(1, 2), side_vph=480)
    _, plans = solved(corridor, stage="minor", live=True)
    for plan, signal in zip(plans, corridor.signals, strict=True):
        new, old = (phase_windows(p, signal.phase_table())[2] for p in (plan, signal.plan))
        assert plan.cycle_s == 100
        assert math.remainder(new.end_s - old.end_s, 100) == 0
        assert plan.splits_s[4] > signal.plan.splits_s[4]


def test_step_limits_hold():
    corridor = arterial(3, eight_phase=(2,), east_vph=250, west_vph=300, side_vph=50)
    assert solved(corridor)[1][1].cycle_s < 90
    tuning = Tuning(max_cycle_step_s=6, max_split_step_s=4, max_offset_step_s=5)
    solution, plans = solved(corridor, tuning, live=True, stage="major", now_s=1000.0)
    for timing, signal in zip(solution.timings, corridor.signals, strict=True):
        assert 94 <= timing.plan.cycle_s < 100
        assert all(abs(timing.plan.splits_s[n] - old_s) <= 4 for n, old_s in signal.plan.splits_s.items())
        old_yield_s = 1000 + signal.plan.splits_s[2]
        new_yield_s = timing.zero_s + phase_windows(timing.plan, signal.phase_table())[2].end_s
        assert abs(math.remainder(new_yield_s - old_yield_s, plans[0].cycle_s)) <= 5.5


def test_one_rings_maximum_greens_do_not_cut_the_other_ring_short():
    (state,) = file_problem(arterial(1, eight_phase=(1,)), Tuning()).signals
    greens_s = {1: 10, 2: 35, 3: 6, 4: 8, 5: 10, 6: 35, 7: 10, 8: 25}
    layout = Layout(structs.replace(state, max_greens_s=greens_s), DUAL_RING, 30)
    assert layout.max_cycle_s == 100
    splits_s = layout.whole_plan(100, 0.0, layout.fractions(state.signal.plan.splits_s)).splits_s
    assert (splits_s[7], splits_s[8]) == (15, 30)


def test_minimum_splits_outrank_the_cycle_range():
    _, plans = solved(arterial(1, eight_phase=(1,)), Tuning(min_cycle_s=20, max_cycle_s=30))
    assert plans[0].cycle_s == 11 + 16 + 11 + 11


def test_street_weights_move_green():
    corridor = arterial(1, side_vph=500, side_recall="max")
    (signal,) = corridor.signals
    slow = structs.replace(signal.plan, cycle_s=200, splits_s={2: 110, 4: 90})  # Both streets can gain.
    phases = tuple(structs.replace(phase, max_green_s=110) for phase in signal.phases)
    corridor = structs.replace(corridor, signals=(structs.replace(signal, plan=slow, phases=phases),))
    splits_s = [
        solved(corridor, Tuning(major_weight=w), fixed_cycle_s=90)[1][0].splits_s[2] for w in (0.3, 1, 3)
    ]
    assert splits_s[0] < splits_s[1] < splits_s[2]


def test_a_quiet_signal_runs_half_of_a_long_cycle_only_when_allowed():
    corridor = arterial(3, eight_phase=(1,), east_vph=400, west_vph=400)
    assert {plan.cycle_s for plan in solved(corridor, Tuning(half_cycles=True), fixed_cycle_s=140)[1]} == {
        70,
        140,
    }
    assert {plan.cycle_s for plan in solved(corridor, Tuning(half_cycles=False), fixed_cycle_s=140)[1]} == {
        140
    }


def test_lead_lag_is_chosen_where_it_pays():
    corridor = arterial(3, eight_phase=(1, 2, 3), west_vph=900, left_vph=200, spacing_m=450)
    plain, _ = solved(corridor, Tuning(lead_lag=False), fixed_cycle_s=100)
    swapped, plans = solved(corridor, Tuning(lead_lag=True), fixed_cycle_s=100)
    assert any(plan.sequence != DUAL_RING for plan in plans)
    assert swapped.after_s < plain.after_s


def test_a_signal_under_phase_control_keeps_its_order():
    corridor = arterial(3, eight_phase=(1, 2, 3), west_vph=900, left_vph=200, spacing_m=450)
    states = tuple(
        structs.replace(each, keeps_order=True) for each in file_problem(corridor, Tuning()).signals
    )
    _, plans = solved(corridor, Tuning(lead_lag=True), fixed_cycle_s=100, signals=states)
    assert all(plan.sequence == DUAL_RING for plan in plans)


def test_no_choice_of_order_makes_a_yellow_trap():
    (protected,) = arterial(1, eight_phase=(1,)).signals
    assert len(list(lead_lag_choices(protected, DUAL_RING))) == 3

    signal = with_permitted_lefts(protected)
    # Phase 1 is the westbound left. If it lags, eastbound turners see yellow while westbound traffic goes on.
    assert yellow_traps(signal, (((2, 1), (3, 4)), DUAL_RING[1])) == {"EBL"}
    assert yellow_traps(signal, DUAL_RING) == set()
    assert list(lead_lag_choices(signal, DUAL_RING)) == []
