"""How the force-offs follow a change of plan, on the emulated controller."""

from itertools import pairwise

import pytest
from msgspec import structs

from corridor.plan import phase_mask, phase_windows
from edge_agent.planner.dilemma import SHIFT_S
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S, with_phases
from tests.support.junction import Junction

STREET = arterial(1, left_vph=0)  # A 100 s cycle, with greens of 55 s and 35 s.


def busy_junction():
    junction = Junction(STREET, 1, scheme="plan", max_greens_s={2: 90, 4: 55})
    junction.queues_veh = {"NBT": 20, "EBT": 20}
    return junction


def with_offset(timing, offset_s):
    return structs.replace(timing, plan=structs.replace(timing.plan, offset_s=offset_s))


def assert_gentle(junction, offset_s):
    ends_s = junction.ends_s(2)
    assert all(89 <= later - sooner <= 121 for sooner, later in pairwise(ends_s))
    for phase, green_s in ((2, 55), (4, 35)):
        assert min(end - start for start, end in junction.spans(phase)[1:]) >= 0.85 * green_s
    assert 54.5 < (ends_s[-1] - offset_s) % 100 < 55.5 + SHIFT_S


@pytest.mark.parametrize("after_s", [130, 170])
@pytest.mark.parametrize("offset_s", [15, 45, 75, 92])
def test_a_new_offset_is_reached_in_steps_that_cut_no_green_much(offset_s, after_s):
    junction = busy_junction()
    junction.live(after_s)
    junction.order = structs.replace(junction.order, timing=with_offset(junction.order.timing, offset_s))
    junction.live(600)
    assert_gentle(junction, offset_s)


def test_the_first_plan_is_reached_from_the_timing_that_the_controller_ran():
    junction = busy_junction()
    running = junction.order.timing
    junction.order = structs.replace(junction.order, timing=with_offset(running, 75))
    junction.planner.take_over({}, {}, MIDNIGHT_S, running)
    junction.live(600)
    assert junction.ends_s(2)[0] >= 0.85 * 55
    assert_gentle(junction, 75)


def test_a_green_that_began_late_has_its_time_back_while_its_queue_stands():
    junction = busy_junction()
    # A platoon that ends just after the arterial's force-off puts that off.
    junction.arrivals_vps = {"EBT": lambda time_s: 1.0 * (time_s % 100 < 60)}
    junction.live(320)
    spans = junction.spans(4)
    assert min((start_s - MIDNIGHT_S) % 100 for start_s, _ in spans) >= 62
    assert [end_s - start_s for start_s, end_s in spans] == pytest.approx([35] * 3, abs=0.6)


@pytest.mark.parametrize(("left_veh", "late_s"), [(0, 0), (3, 2)])
def test_a_quicker_clearance_makes_the_next_stage_late_only_for_a_queue(left_veh, late_s):
    """Phase 6 clears 2 s sooner than phase 2 beside it, so its force-off is that much later."""
    street = arterial(1, eight_phase=(1,))
    signal = with_phases(street.signal(1), (6,), yellow_s=3.0, red_s=0.0)
    junction = Junction(
        structs.replace(street, signals=(signal,)), 1, scheme="plan", max_greens_s={2: 90, 6: 90}
    )
    junction.queues_veh = {"NBT": 20, "WBT": left_veh}
    junction.live(330)
    windows = phase_windows(signal.plan, signal.phase_table())
    assert junction.ends_s(2)[-1] % 100 == pytest.approx(windows[2].yellow_s + late_s, abs=0.6)


@pytest.mark.parametrize(("left_veh", "extended"), [(2, False), (6, True)])
def test_an_arrow_is_left_to_its_own_detector_for_the_last_of_its_queue(left_veh, extended):
    junction = Junction(arterial(1, eight_phase=(1,)), 1, scheme="plan")
    junction.queues_veh = {"NBT": 20, "EBL": left_veh}
    junction.live(230)
    start_s, _ = junction.spans(5)[-1]
    assert bool(junction.commands[round(start_s - MIDNIGHT_S) + 2].call & phase_mask([5])) == extended


@pytest.mark.parametrize("left_veh", [0, 2])
def test_a_quiet_side_street_is_kept_only_until_the_arterial_can_last_to_its_yield_point(left_veh):
    """The arterial's maximum of 50 s counts only from the end of any arrow before it."""
    maximums_s = {2: 50, 6: 50, 4: 60, 8: 60}
    junction = Junction(arterial(1, eight_phase=(1,)), 1, scheme="plan", max_greens_s=maximums_s)
    junction.queues_veh = {"NBT": 0.5, "EBL": left_veh, "EBT": 20, "WBT": 20}
    junction.live(330)
    phases, start_s = junction.signal.phase_table(), round(junction.spans(8)[-1][0] - MIDNIGHT_S) + 1
    let_go_s = next(at for at in range(start_s, 330) if not junction.commands[at].call & phase_mask([8]))
    arrow_s = (phases[5].min_green_s + phases[5].clearance_s) * bool(left_veh)
    yield_s = phase_windows(junction.signal.plan, phases)[2].yellow_s
    assert (yield_s - let_go_s) % 100 == pytest.approx(phases[8].clearance_s + arrow_s + 50, abs=1.5)
