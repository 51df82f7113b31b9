"""The vehicles' clock against the edge's, and steps of the edge's own."""

import random

import pytest

from edge_agent.sensing.clock import ClockOffset, Passage
from tests.support.approach import CYCLE_S, LOOP, STOP_BAR, TRUE_VPH, error_veh, estimator_with, simulate
from tests.support.cabinet import MIDNIGHT_S

PULSE_S, POLL_S = 0.5, 0.25


def watch(clock, from_s, to_s, offset_s, missed_share=0.0):
    """Vehicles pass a loop at random, and every second one says when it did."""
    chance, over_s = random.Random(from_s), from_s
    connected = lit = False
    for poll in range(round(from_s / POLL_S), round(to_s / POLL_S)):
        time_s = poll * POLL_S
        if time_s > over_s + PULSE_S:
            if connected := not connected:
                clock.on_passage(Passage(over_s + offset_s, PULSE_S, 1))
            over_s += 2 + chance.expovariate(1 / 4)
            lit = chance.random() >= missed_share
        clock.on_poll(time_s, int(lit and abs(time_s - over_s) < PULSE_S / 2))
    return clock


@pytest.mark.parametrize("offset_s", [-5.0, 0.0, 3.3])
def test_an_offset_is_recovered_from_real_messages(offset_s):
    estimator = estimator_with(STOP_BAR, LOOP)
    simulate(estimator, 10, 0.4, offset_s)
    assert estimator.health().clock_offset_s == pytest.approx(offset_s, abs=0.3)


def test_a_clock_that_is_set_is_followed():
    clock = watch(ClockOffset(0.0), 0, 900, 2.0)
    assert clock.offset_s == pytest.approx(2.0, abs=0.1)
    assert watch(clock, 900, 3600, -3.0).offset_s == pytest.approx(-3.0, abs=0.1)


@pytest.mark.parametrize(
    ("seconds", "offset_s", "missed_share"),
    [(100, 2.0, 0.0), (1800, 20.0, 0.0), (1800, 2.0, 1.0)],
    ids=["too few vehicles", "beyond the range", "a dead loop"],
)
def test_without_evidence_the_offset_is_unknown(seconds, offset_s, missed_share):
    assert watch(ClockOffset(0.0), 0, seconds, offset_s, missed_share).offset_s is None


@pytest.mark.parametrize("missed_share", [0.0, 0.1])
def test_the_share_that_a_loop_misses_is_learned(missed_share):
    clock = watch(ClockOffset(0.05), 0, 7200, 1.0, missed_share)
    assert clock.missed_share == pytest.approx(missed_share, abs=0.03)


@pytest.mark.parametrize("step_s", [-3600, -20, 86_400])
def test_a_step_of_the_edges_clock_leaves_the_estimates_sound(step_s):
    def clock(time_s):
        return time_s + step_s * (time_s - MIDNIGHT_S > 4.5 * CYCLE_S)

    estimator = estimator_with(STOP_BAR, LOOP)
    ends = simulate(estimator, 12, 0.3, clock=clock)
    assert all(each.valid and each.flow_vph == pytest.approx(TRUE_VPH, rel=0.5) for _, each in ends)
    assert error_veh(ends[3:]) < 1.5 and not estimator.health().detector_faults
    assert estimator.counters["sensing_restarts"] == 1
