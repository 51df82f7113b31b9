"""A left turn's only zone lies two cars back from the stop line, so that only a queue of three calls the arrow."""

import pytest
from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing import TrafficEstimator
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S
from tests.support.junction import with_permitted_lefts

RED, PERMITTED, ARROW = [4], [2, 6], [2, 5]


def set_back(street, setback_m):
    def moved(group):
        zone = structs.replace(group.detectors[0], setback_m=setback_m, length_m=6.1)
        return structs.replace(group, detectors=(zone,)) if group.id == "EBL" else group

    signal = street.signal(1)
    approaches = (structs.replace(a, lane_groups=tuple(map(moved, a.lane_groups))) for a in signal.approaches)
    return structs.replace(street, signals=(structs.replace(signal, approaches=tuple(approaches)),))


def left_queues_veh(pulses_s, greens_at, setback_m=12.2, permitted=False):
    """By second, as the planner is told and as the coordinator is. Each pulse has a start and an end."""
    street = set_back(arterial(1, eight_phase=(1,)), setback_m)
    if permitted:
        street = structs.replace(street, signals=(with_permitted_lefts(street.signal(1)),))
    signal = street.signal(1)
    zone = next(group.detectors[0].channel for _, group in signal.lane_groups() if group.id == "EBL")
    estimator, poller = TrafficEstimator(street, 1), EventPoller(channels(signal), MIDNIGHT_S)
    found = []
    for second in range(80):
        now_s = MIDNIGHT_S + second
        for start_s, end_s in pulses_s:
            if second in (start_s, end_s):
                poller.actuate(now_s - 0.5, zone, second == start_s)
        poller.greens = phase_mask(greens_at(second))
        estimator.on_sample(poller.poll(now_s))
        estimator.advance(now_s)
        found.append((estimator.outlook(now_s, 1)["EBL"].queue_veh, estimator.standing_veh(1)["EBL"]))
    return found


def test_cars_that_pass_the_zone_in_red_wait_until_the_arrow():
    queues = left_queues_veh([(10, 12), (20, 22)], lambda second: RED if second < 50 else ARROW)
    assert queues[8] == (0, 0)
    assert queues[18] == (1, 1)
    assert queues[49] == (2, 2)
    assert queues[60] == (0, 0)


@pytest.mark.parametrize(("setback_m", "least_veh"), [(9.0, 2), (12.2, 3), (19.0, 4)])
@pytest.mark.parametrize("greens", [RED, PERMITTED])
def test_a_car_that_stands_on_the_zone_proves_those_ahead_of_it(setback_m, least_veh, greens):
    queues = left_queues_veh([(10, 99)], lambda _: greens, setback_m)
    assert all(min(each) >= least_veh for each in queues[15:])


def test_cars_that_cross_the_zone_under_the_arrow_keep_it_no_longer_than_at_the_stop_line():
    pulses_s = [(5, 34), *((start_s, start_s + 1) for start_s in range(35, 47, 2))]
    behind, at_line = (
        left_queues_veh(pulses_s, lambda second: RED if second < 30 else ARROW, setback_m)
        for setback_m in (12.2, 0.0)
    )
    assert behind[29][0] == pytest.approx(at_line[29][0] + 2)
    assert behind[40:] == at_line[40:]
    assert behind[58] == (0, 0)


def test_cars_past_the_zone_turn_as_a_permitted_green_ends():
    queues = left_queues_veh([(10, 12), (20, 22)], lambda s: PERMITTED if s == 40 else RED, permitted=True)
    assert queues[39] == (2, 2)
    assert queues[50][0] == pytest.approx(0.5)
