"""Queues that move up, and are measured again."""

import pytest

from corridor.geometry import approach_lanes
from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing import TrafficEstimator
from sim.roadside import Roadside, RoadsideOptions
from sim.wiring import VehicleFix
from tests.support.arterial import arterial
from tests.support.cabinet import MIDNIGHT_S

STREET = arterial(1, eight_phase=(1,))
SIGNAL = STREET.signal(1)
EAST = SIGNAL.approaches[0]
ZONES = {group.id: group.detectors[0].channel for _, group in SIGNAL.lane_groups()}
BAY_M, THROUGH_M = (lane.right_m for lane in approach_lanes(EAST)[:2])
SIDE_STREET, ARROW = 4, 5


class Watch:
    """An estimator that hears one eastbound vehicle at most."""

    def __init__(self):
        self.estimator, self._now_s, self._on = TrafficEstimator(STREET, 1), MIDNIGHT_S, set()
        self._poller = EventPoller(channels(SIGNAL), MIDNIGHT_S)
        self._roadside = Roadside(STREET, 1, RoadsideOptions(position_error_m=0.0))

    def step(self, green, on, back_m=None, speed_mps=0.0, right_m=BAY_M):
        self._now_s = now_s = self._now_s + 1
        for name in self._on ^ set(on):
            self._poller.actuate(now_s - 0.5, ZONES[name], name in on)
        self._on, self._poller.greens = set(on), phase_mask([green])
        line_m = SIGNAL.x_m - EAST.stop_line_m
        fixes = [] if back_m is None else [VehicleFix(1, line_m - back_m - 2.5, -right_m, speed_mps, 90, 5)]
        for datagram in self._roadside.step(now_s, fixes)[1]:
            self.estimator.on_datagram(datagram, now_s)
        self.estimator.on_sample(self._poller.poll(now_s))
        self.estimator.advance(now_s)
        return self.estimator.outlook(now_s, 1)

    def drive(self, green, on, from_m, to_m, speed_mps, right_m):
        """Up to a stop, where it stands for 8 s."""
        for back_m in range(from_m, to_m, -speed_mps):
            self.step(green, on, back_m, speed_mps, right_m)
        return [self.step(green, on, to_m, 0.0, right_m) for _ in range(8)][-1]


def test_a_turner_who_first_stops_in_the_through_lane_measures_the_bays_queue_on_reaching_it():
    watch, on = Watch(), ["EBL", "EBT"]
    for _ in range(40):
        watch.step(SIDE_STREET, on)
    behind = watch.drive(SIDE_STREET, on, 280, 68, 15, THROUGH_M)
    within = watch.drive(SIDE_STREET, on, 66, 46, 3, BAY_M)  # the seventh place
    assert behind["EBL"].queue_veh < 3
    assert within["EBL"].queue_veh == pytest.approx(7, abs=2)


def test_a_vehicle_that_a_green_leaves_behind_says_how_many_are_still_ahead_of_it():
    def left_veh(stop_m):
        watch, on = Watch(), ["EBL"]
        for _ in range(200):
            watch.step(SIDE_STREET, on)
        watch.drive(SIDE_STREET, on, 280, 53, 15, BAY_M)
        for second in range(1, 9):
            watch.step(ARROW, on, 53 - (53 - stop_m) * second / 8, (53 - stop_m) / 8)
        return [watch.step(SIDE_STREET, on, stop_m) for _ in range(8)][-1]["EBL"].queue_veh

    assert left_veh(38) > left_veh(16) + 1
