"""Each fault of the bench, with SUMO."""

from functools import cache
from typing import get_args

import pytest

from sim.bench.harm import harms
from sim.bench.pool import run_apart
from sim.bench.spec import RunSpec
from sim.load.city import shortened
from sim.options import FAULTS_OF_BOTH_ARMS, Fault
from sim.scenario import Scenario
from tests.support.cabinet import CORRIDOR

KEEP_CONTROL = ("rsu-silent", "detector-stuck", "slow-controller", "central-system")


def scenario(signals):
    return Scenario(corridor=shortened(CORRIDOR, signals), minutes=12, warmup_minutes=2)


@cache
def baseline(signals, fault):
    return run_apart(RunSpec(scenario=scenario(signals), arm="baseline", fault=fault))


@pytest.mark.parametrize("fault", get_args(Fault))
def test_a_fault_is_survived(fault):
    signals = 3 if fault == "sequence-mismatch" else 2  # Only the third can safely run in another order.
    result = run_apart(RunSpec(scenario=scenario(signals), fault=fault))
    before, recovery = (
        baseline(signals, fault if fault in FAULTS_OF_BOTH_ARMS else None),
        result.control.recovery,
    )
    assert [each.text for each in harms([before], [result]) if each.rule in ("safety", "long-wait")] == []
    if fault in KEEP_CONTROL:
        assert recovery.agency_after_s is None
    elif fault != "sequence-mismatch":  # That shows only once the phases in question are called.
        assert recovery.agency_after_s <= 2 * recovery.cycle_s
    if fault != "central-system":
        assert recovery.adaptive_after_s <= 3 * recovery.cycle_s
    assert result.traffic.delay_s() <= 1.05 * before.traffic.delay_s()
