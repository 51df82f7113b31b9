"""Queues that move up, and are measured again."""

import pytest

from corridor.geometry import approach_lanes
from sim.roadside import RoadsideOptions
from tests.support.arterial import arterial
from tests.support.watching import WatchedSignal

STREET = arterial(1, eight_phase=(1,))
BAY_M, THROUGH_M = (lane.right_m for lane in approach_lanes(STREET.signal(1).approaches[0])[:2])
SIDE_STREET, ARROW = 4, 5


class Watch(WatchedSignal):
    """An estimator that hears one eastbound vehicle at most."""

    def __init__(self):
        super().__init__(STREET, RoadsideOptions(position_error_m=0.0))

    def step(self, green, on, back_m=None, speed_mps=0.0, right_m=BAY_M):
        return self.second(green, on, [] if back_m is None else [(back_m, speed_mps)], right_m)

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
