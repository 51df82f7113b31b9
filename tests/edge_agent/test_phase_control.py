"""The decision to hold or end a green, given an outlook."""

import pytest
from msgspec import structs

from coordinator.coupling import coupled_signals
from corridor.plan import phase_mask
from edge_agent.observations import ControllerSample, Outlook
from edge_agent.phase_control import OUTLOOK_S, PhaseTimer
from edge_agent.phase_control.fairness import SideStreetGuard
from protocols.messages import PlanOrder, TimedPlan
from tests.support.arterial import arterial
from tests.support.cabinet import CORRIDOR

SIGNAL = CORRIDOR.signal(2)
ARTERIAL = phase_mask([2, 6])
ORDER = PlanOrder(
    corridor="example",
    signal=2,
    coordinator="main",
    serial=1,
    time_s=0,
    expires_s=999,
    stage="major",
    timing=TimedPlan(plan=SIGNAL.plan, zero_s=0),
    early_end=True,
    coordinated=False,
)


def outlook(side_veh, platoon_s=0):
    seen = {
        group.id: Outlook(True, 0.0, [0.0] * OUTLOOK_S, group.volume_vph, group.sat_flow_vph)
        for _, group in SIGNAL.lane_groups()
    }
    arrivals = [0.9 * (second < platoon_s) for second in range(OUTLOOK_S)]
    return seen | {
        "EBT": seen["EBT"]._replace(arrivals_veh=arrivals),
        "NBT": seen["NBT"]._replace(queue_veh=side_veh),
    }


def end_s(platoon_until_s, order=ORDER):
    """The arterial turns green at 0, and two vehicles wait on the side street."""
    timer = PhaseTimer(SIGNAL)
    for now_s in range(300):
        sample = ControllerSample(now_s, ARTERIAL, 0, vehicle_calls=phase_mask([8]))
        if timer.commands(sample, order, outlook(2.0, platoon_until_s - now_s), now_s).force_off == ARTERIAL:
            return now_s
    return None


def test_a_green_lasts_as_long_as_its_platoon_but_a_call_does_not_wait_for_ever():
    assert end_s(30) == pytest.approx(30, abs=4)
    assert end_s(50) == pytest.approx(50, abs=4)
    assert 60 < end_s(1000) <= 110


def test_in_step_with_a_plan_it_ends_near_the_yield_point():
    in_step = structs.replace(ORDER, coordinated=True)
    assert [end_s(until_s, in_step) for until_s in (0, 1000)] == pytest.approx([26 + 68 - 5.5] * 2, abs=6.5)


@pytest.mark.parametrize(("side_veh", "weight"), [(0.3, 1.0), (10.0, 5.0)])
def test_side_streets_that_queue_longer_than_they_used_to_take_the_priority(side_veh, weight):
    guard = SideStreetGuard(SIGNAL)
    assert [guard.minor_weight(outlook(side_veh), 4.0, 1.0, 1.0) for _ in range(200)][-1] == weight


def test_only_close_signals_keep_a_cycle():
    assert (coupled_signals(arterial(3, spacing_m=150)), coupled_signals(arterial(3, spacing_m=500))) == (
        {1, 2, 3},
        set(),
    )
