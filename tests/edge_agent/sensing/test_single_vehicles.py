"""Each vehicle counts once, however many sources see it, and for as long as it waits."""

import pytest

from edge_agent.sensing import TrafficEstimator
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.queue import GroupQueue
from sim.roadside import RoadsideOptions
from tests.support.arterial import arterial
from tests.support.junction import with_shared_lefts
from tests.support.watching import WatchedSignal

STREET = with_shared_lefts(arterial(1))


class Watch(WatchedSignal):
    """An estimator that has learned that every vehicle is connected."""

    def __init__(self):
        super().__init__(STREET, RoadsideOptions())
        self.estimator._penetration.restore(1.0)
        for back_m in range(280, -80, -15):
            self.step(2, [(back_m, 15.0)], first=99)

    def step(self, green, cars=(), on=(), first=1):
        return self.second(green, on, cars, 2.0, first)["EBT"]


def stopping(stop_m):
    """By second: 20 s away, at the link's speed until it brakes, and then standing."""
    path = [(back_m, 15.0) for back_m in range(282, 26, -15)] + [(14, 11.0), (5, 6.0), (1, 2.0)]
    return [(back_m + stop_m - 1, speed_mps) for back_m, speed_mps in path] + [(stop_m, 0.0)] * 3


def test_a_vehicle_that_reaches_the_zone_before_it_is_due_is_not_counted_twice():
    watch = Watch()
    queues_veh = [watch.step(4, [car], ["EBT"] * (car[0] < 15)).queue_veh for car in stopping(1)]
    assert max(queues_veh) == pytest.approx(1, abs=0.3)


def test_a_vehicle_seen_early_before_the_clock_stepped_back_hides_no_later_one():
    group = arterial(1).signal(1).approaches[0].lane_groups[-1]
    queue = GroupQueue(group, bank := DetectorBank(group.detectors), 50)
    queue.line.review(0.0)
    bank.on = queue.line.mask
    queue.step(1000, 0, 0, 0.0, 0.0, False)
    assert queue.early_veh(1000) == 1
    queue.restart(900)
    queue.step(901, 0, 0, 1.0, 0.0, True)
    assert queue.queue_veh == 2


def test_a_connected_queue_has_gone_once_its_last_vehicle_has_crossed():
    watch, stops_m = Watch(), (1, 8, 15)
    for cars in zip(*map(stopping, stops_m), strict=True):
        seen = watch.step(4, cars, ["EBT"] * (cars[0][0] < 15))
    assert seen.queue_veh >= 3
    for second in range(1, 5):
        seen = watch.step(2, [(stop_m - 1.5 * second**2, 3.0 * second) for stop_m in stops_m], ["EBT"])
    assert seen.queue_veh == pytest.approx(0, abs=0.2)


def test_a_connected_vehicle_leaves_the_queue_on_time_though_its_last_messages_are_lost():
    watch = Watch()
    for cars in zip(*map(stopping, (1, 8, 15)), strict=True):
        watch.step(4, cars, ["EBT"] * (cars[0][0] < 15))
    for second in (1, 2, 3):
        seen = watch.step(2, [(stop_m - second**2, 2.0 * second) for stop_m in (1, 8, 15)], ["EBT"])
    assert seen.queue_veh >= 0.9
    assert [watch.step(2, [], ["EBT"]) for _ in range(2)][-1].queue_veh == pytest.approx(0, abs=0.2)


def test_connected_turners_are_seen_to_wait_inside_the_junction():
    watch = Watch()
    for cars in zip(*(stopping(stop_m) for stop_m in (-12, -6)), strict=True):
        seen = watch.step(2, cars)
    assert seen.inside_veh == 2
    leaving = [watch.step(2, [(-12 - 3 * second, 3.0), (-6 - 3 * second, 3.0)]) for second in (1, 2, 3)]
    assert leaving[-1].inside_veh == 0


def caught_veh(ahead_s):
    """By lane group, after one yellow that begins this long before a vehicle would reach the stop line."""
    watch = Watch()
    for _ in range(40):
        watch.step(2)
    for second in range(-10, 12):
        watch.step(2 if second <= 0 else 4, [(15 * (ahead_s - second), 15.0)])
    return {each.group: each.measured.caught_veh for each in watch.forecast()}


def test_a_vehicle_counts_as_caught_only_if_its_yellow_finds_it_in_the_dilemma_zone():
    near, within, far = (caught_veh(ahead_s)["EBT"] for ahead_s in (0.5, 4, 8))
    assert within > 0.9 + max(near, far) and near == pytest.approx(far, abs=0.3)


def test_none_are_counted_in_a_turning_lane_or_before_a_green_has_ended():
    counts = caught_veh(4)
    assert counts["NBL"] is None and counts["NBT"] is None


def test_a_vehicle_that_may_be_bound_for_either_lane_group_leaves_each_queue_in_doubt():
    def variance(connected):
        model = TrafficEstimator(arterial(1), 1)._models[0]
        model.restart(0)
        model.step(1, 0, 0, -1, 0, connected)
        return model.groups[1].variance

    assert variance([0.4, 0.6]) == pytest.approx(variance([0.0, 1.0]) + 0.6 * 0.4, abs=0.02)
