"""Each fault of the bench, with SUMO."""

from functools import cache
from typing import get_args

import pytest
from msgspec import structs

from sim.bench.harm import harms
from sim.bench.pool import run_apart
from sim.bench.spec import RunSpec
from sim.load.city import shortened
from sim.options import FAULTS_OF_BOTH_ARMS, Fault
from sim.scenario import Scenario
from tests.support.cabinet import CORRIDOR


def with_flashing_arrows(record, parts=("signals", "approaches", "lane_groups", "movements")):
    """With these, the first signal can run its phases in another order and trap nobody."""
    if not parts:
        return structs.replace(record, display="flashing-arrow") if record.turn == "left" else record
    own = tuple(with_flashing_arrows(each, parts[1:]) for each in getattr(record, parts[0]))
    return structs.replace(record, **{parts[0]: own})


SCENARIO = Scenario(corridor=shortened(CORRIDOR, 2), minutes=12, warmup_minutes=2)
REORDERABLE = structs.replace(SCENARIO, corridor=with_flashing_arrows(SCENARIO.corridor))
SEEDS = (1, 2, 3)  # One run this short varies by 10% in delay, which is twice the limit.
KEEP_CONTROL = ("rsu-silent", "detector-stuck", "slow-controller", "central-system")


@cache
def baseline(fault, seed):
    return run_apart(RunSpec(scenario=structs.replace(SCENARIO, seed=seed), arm="baseline", fault=fault))


def survived(fault, seed):
    """The delay with the fault, and the baseline's."""
    scenario = structs.replace(REORDERABLE if fault == "sequence-mismatch" else SCENARIO, seed=seed)
    result = run_apart(RunSpec(scenario=scenario, fault=fault))
    before, recovery = (
        baseline(fault if fault in FAULTS_OF_BOTH_ARMS else None, seed),
        result.control.recovery,
    )
    assert [each.text for each in harms([before], [result]) if each.rule in ("safety", "long-wait")] == []
    if fault in KEEP_CONTROL:
        assert recovery.agency_after_s is None
    elif fault != "sequence-mismatch":  # That shows only once the phases in question are called.
        assert recovery.agency_after_s <= 2 * recovery.cycle_s
    if fault != "central-system":
        assert recovery.adaptive_after_s <= 3 * recovery.cycle_s
    return result.traffic.delay_s(), before.traffic.delay_s()


@pytest.mark.parametrize("fault", get_args(Fault))
def test_a_fault_is_survived(fault):
    delays_s, before_s = zip(*(survived(fault, seed) for seed in SEEDS), strict=True)
    assert sum(delays_s) <= 1.05 * sum(before_s)
