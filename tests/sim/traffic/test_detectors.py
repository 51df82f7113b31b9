import pytest

from sim.bench.failures import DetectorFailure, installed
from sim.conditions import IMPERFECTIONS, Imperfections
from sim.traffic.detectors import Zone
from sim.traffic.network import Loop
from sim.wiring import Actuation
from tests.support.cabinet import EIGHT_PHASE

COUNTING = Loop("1.4", 1, 4, at_stop_bar=False, only_counts=True)
PRESENCE = Loop("1.2", 1, 2, at_stop_bar=True)


def counted(zone, vehicles=10_000):
    count = 0
    for second in range(0, 3 * vehicles, 3):
        found = zone.step(second + 1, [(second + 0.2, "car", True), (second + 0.6, "car", False)])
        found += zone.step(second + 2, [])
        assert [each.on for each in found] == [True, False] * (len(found) // 2)
        count += len(found) // 2
    return count / vehicles


@pytest.mark.parametrize(
    ("errors", "share"),
    [
        (IMPERFECTIONS["ideal"], 1.0),
        (Imperfections(missed_share=0.05), 0.95),
        (Imperfections(added_share=0.02), 1.02),
        (IMPERFECTIONS["street"], 0.97),
    ],
)
def test_a_loop_misses_and_adds_its_share(errors, share):
    assert counted(Zone(COUNTING, errors, 1)) == pytest.approx(share, abs=0.006)


def test_no_call_is_lost_for_good():
    blind = Imperfections(missed_share=1.0)
    zone = Zone(PRESENCE, blind, 1)
    found = [zone.step(second, [(0.5, "car", True)] if second == 1 else []) for second in range(1, 6)]
    assert found == [[], [], [], [Actuation(4, 2, True)], []]
    assert zone.step(9, [(8.5, "car", False)]) == [Actuation(8.5, 2, False)]
    assert counted(Zone(Loop("1.9", 1, 9, at_stop_bar=False, only_caller=True), blind, 1), 10) == 1


def test_one_counting_loop_in_twenty_is_dead_and_no_other():
    def dead(loop):
        return sum(Zone(loop, IMPERFECTIONS["street"], seed).dead for seed in range(2000))

    assert (dead(COUNTING), dead(PRESENCE)) == (pytest.approx(100, abs=25), 0)


@pytest.mark.parametrize(
    ("kind", "states"),
    [("dead", [False]), ("stuck", [True]), ("absent", [False]), ("chatter", [True, False, True, False])],
)
def test_a_failure_replaces_one_channel(kind, states):
    true = [Actuation(99.5, 2, True), Actuation(99.6, 3, True)]
    failure = DetectorFailure(EIGHT_PHASE.id, 2, kind, from_s=10)
    found = failure.applied(100, 11, true)
    assert [each.on for each in found if each.channel == 2] == states and true[1] in found
    assert (failure.applied(100, 10, true) == true) is (kind != "absent")
    channels = {
        each.channel
        for _, group in installed(EIGHT_PHASE, [failure]).lane_groups()
        for each in group.detectors
    }
    assert (2 in channels) is (kind != "absent")
