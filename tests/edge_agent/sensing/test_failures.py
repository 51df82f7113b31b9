"""Detectors and polls that fail, and what the coordinator then makes of the forecast."""

from contextlib import closing

import pytest

from coordinator.console.views import corridor_view
from coordinator.optimizer.problem import MOST_DOUBT, demand_of
from corridor.plan import phase_mask
from edge_agent.observations import ControllerSample, DetectorCounts
from edge_agent.sensing import TrafficEstimator
from protocols.messages import Forecast
from tests.support.approach import (
    CYCLE_S,
    LOOP,
    SIGNAL,
    STOP_BAR,
    TRUE_VPH,
    error_veh,
    estimator_with,
    simulate,
)
from tests.support.cabinet import CORRIDOR, MIDNIGHT_S
from tests.support.supervised import Centre

FAILS_S = 4 * CYCLE_S
FAILURES = {"dead": lambda _: False, "stuck on": lambda _: True, "chattering": lambda s: s % 1.2 < 0.4}


def failing(broken, fault, until_s=1e9):
    def shown(detector, elapsed_s, covered):
        return FAILURES[fault](elapsed_s) if detector is broken and FAILS_S < elapsed_s < until_s else covered

    return shown


def near_the_truth(ends):
    return all(each.flow_vph == pytest.approx(TRUE_VPH, rel=0.5) for _, each in ends if each.valid)


@pytest.mark.parametrize("fault", FAILURES)
@pytest.mark.parametrize("broken", [STOP_BAR, LOOP], ids=["zone", "loop"])
def test_a_failed_detector_is_named_and_the_other_one_serves(broken, fault):
    estimator = estimator_with(STOP_BAR, LOOP)
    ends = simulate(estimator, 14, share=0.3, shown=failing(broken, fault))
    assert estimator.health().detector_faults == {broken.channel: fault}
    assert near_the_truth(ends) and all(each.valid for _, each in ends) and error_veh(ends[6:]) < 2


@pytest.mark.parametrize("fault", FAILURES)
def test_when_the_only_source_fails_the_group_is_unknown(fault):
    estimator = estimator_with(STOP_BAR)
    ends = simulate(estimator, 12, share=0.0, shown=failing(STOP_BAR, fault))
    assert estimator.health().detector_faults == {STOP_BAR.channel: fault}
    (_, before), (_, last) = ends[-2:]
    assert near_the_truth(ends) and not last.valid and last.flow_vph > TRUE_VPH / 2
    assert last.measured == before.measured


def test_a_mended_detector_is_taken_up_again():
    estimator = estimator_with(STOP_BAR)
    ends = simulate(estimator, 12, share=0.0, shown=failing(STOP_BAR, "chattering", 7 * CYCLE_S))
    assert [each.valid for _, each in ends[3::4]] == [True, False, True]
    assert not estimator.health().detector_faults


@pytest.mark.parametrize("flow_vph", [60, 900])
def test_light_or_saturated_traffic_is_no_fault(flow_vph):
    estimator = estimator_with(STOP_BAR, LOOP)
    simulate(estimator, 12, flow_vph=flow_vph)
    assert not estimator.health().detector_faults


def test_a_detector_that_chatters_does_not_make_its_quiet_neighbours_seem_dead():
    estimator = TrafficEstimator(CORRIDOR, SIGNAL.id)
    for second in range(MIDNIGHT_S, MIDNIGHT_S + 45):
        counts = DetectorCounts(1.0, second, {STOP_BAR.channel: 0, LOOP.channel: 3}, {})
        estimator.on_sample(ControllerSample(second, phase_mask([4, 8]), 0, counts=counts))
        estimator.advance(second)
    assert estimator.health().detector_faults == {LOOP.channel: "chattering"}


def test_without_polls_nothing_is_known_and_the_flow_carries_over():
    def clock(time_s):
        return None if 5 * CYCLE_S < time_s - MIDNIGHT_S < 8 * CYCLE_S else time_s

    estimator = estimator_with(STOP_BAR, LOOP)
    ends = simulate(estimator, 12, clock=clock)
    assert [place for place, (_, each) in enumerate(ends) if not each.valid] == [5, 6, 7]
    assert ends[7].forecast.age_s > 2 * CYCLE_S and ends[8].forecast.flow_vph == ends[5].forecast.flow_vph
    assert near_the_truth(ends) and not estimator.health().detector_faults


def test_unknown_reaches_the_optimizer_and_the_console_as_unknown(tmp_path):
    estimator = TrafficEstimator(CORRIDOR, SIGNAL.id)
    with closing(Centre(tmp_path / "history.sqlite")) as centre:
        estimator.on_sample(ControllerSample(centre.now_s, phase_mask([2, 6]), 0))
        estimator.mark_absent([STOP_BAR.channel, LOOP.channel])
        groups = estimator.forecast(centre.now_s, {}, 30)
        centre.hear(Forecast(corridor=CORRIDOR.id, signal=SIGNAL.id, time_s=centre.now_s, groups=groups))
        centre.status(SIGNAL.id, sensing=estimator.health())
        centre.supervisor.tick()
        heard = {each.group: each for each in centre.control.forecasts[SIGNAL.id].groups}
        shown = next(
            s for s in corridor_view(centre.supervisor, CORRIDOR.id)["signals"] if s["id"] == SIGNAL.id
        )
    assert [each["id"] for each in shown["approaches"] if not each["valid"]] == ["NB"]
    assert {f"detector {each.channel} is absent" for each in (STOP_BAR, LOOP)} <= {
        a.text for a in centre.alarms
    }
    demand = demand_of(SIGNAL, heard)["NBT"]
    on_file_vph = next(group.volume_vph for _, group in SIGNAL.lane_groups() if group.id == "NBT")
    assert demand.doubt == MOST_DOUBT and 3600 * demand.flow_vps >= on_file_vph - 0.01 > 0
