"""A left turn that has left its stop-bar zone may still be waiting inside the junction."""

import pytest

from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing import TrafficEstimator
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S

TURN_S, RED_S = 20, 70


def left_outlooks(opposing_until_s, eight_phase=()):
    """By second. One eastbound car turns on green, while a westbound one passes every 2 s."""
    street = arterial(1, eight_phase=eight_phase)
    signal = street.signal(1)
    zones = {group.id: group.detectors[0].channel for _, group in signal.lane_groups()}
    estimator, poller = TrafficEstimator(street, 1), EventPoller(channels(signal), MIDNIGHT_S)
    found = []
    for second in range(RED_S + 5):
        now_s = MIDNIGHT_S + second
        if second in (TURN_S - 2, TURN_S):
            poller.actuate(now_s - 0.5, zones["EBL"], second < TURN_S)
        if second < opposing_until_s:
            poller.actuate(now_s - 0.5, zones["WBT"], second % 2 == 0)
        poller.greens = phase_mask([4] if second >= RED_S else [2, 5] if eight_phase else [2])
        estimator.on_sample(poller.poll(now_s))
        estimator.advance(now_s)
        found.append(estimator.outlook(now_s, 1)["EBL"])
    return found


def test_it_waits_while_a_platoon_passes_and_goes_in_the_lull():
    seen = left_outlooks(opposing_until_s=40)
    assert seen[TURN_S - 4].queue_veh == 0
    assert 0.6 < seen[40].queue_veh < 1
    assert seen[40].waiting_s == pytest.approx(seen[40].queue_veh * 22, abs=2)
    assert seen[RED_S - 1].queue_veh == 0


def test_with_no_lull_it_goes_as_the_green_ends():
    seen = left_outlooks(opposing_until_s=RED_S)
    assert seen[RED_S - 1].queue_veh > 0.3
    assert seen[RED_S + 2].queue_veh == 0


def test_nobody_waits_under_an_arrow():
    assert left_outlooks(opposing_until_s=0, eight_phase=(1,))[TURN_S + 4].queue_veh == 0
