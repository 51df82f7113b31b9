"""Each fault on McClintock, for both deliveries, against the baseline: python -m benchmarks.faults"""

import argparse
from typing import get_args

from msgspec import structs

from benchmarks.corridors import CACHE, load_benchmark
from benchmarks.tables import table
from sim.bench.harm import harms
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.options import ActiveDelivery, Fault
from sim.scenario import Scenario

METHOD = """Each fault begins a sixth of the way into the measured time, and is repaired after a third of it at most;
the edge of `central-system` stays dead. The two flashes strike the baseline too, and the other faults only the
adaptive arm. A run passes if it has no safety violation, no call waits past the no-harm limit, and its total delay is
at most 5% above the baseline's. One seed shows that the system copes, but gives no interval for the delay."""
MAX_RISE = 0.05
HEAD = (
    "Fault",
    "Delivery",
    "Violations",
    "Longest wait, s",
    "Agency's plan after, s",
    "Adaptive after, s",
    "Total delay",
    "Verdict",
)


def row(spec, baseline, result):
    recovery, traffic = result.control.recovery, result.traffic
    rise = traffic.delay_s() / baseline.traffic.delay_s() - 1
    failed = [each.rule for each in harms([baseline], [result]) if each.rule in ("safety", "long-wait")]
    failed += ["delay"] * (rise > MAX_RISE)
    return (
        spec.fault,
        spec.delivery,
        len(result.violations),
        max(traffic.longest_red_s, traffic.longest_ped_wait_s),
        "kept" if recovery.agency_after_s is None else recovery.agency_after_s,
        "not in the run" if recovery.adaptive_after_s is None else recovery.adaptive_after_s,
        f"{rise:+.1%}",
        f"FAIL: {', '.join(dict.fromkeys(failed))}" if failed else "pass",
    )


def results(minutes=10, seed=1, faults=(), deliveries=(), jobs=None):
    scenario = Scenario(corridor=load_benchmark("mcclintock"), seed=seed, minutes=minutes, warmup_minutes=3)
    specs = [
        structs.replace(RunSpec(scenario=scenario), fault=fault, delivery=delivery)
        for fault in faults or get_args(Fault)
        for delivery in deliveries or get_args(ActiveDelivery)
    ]
    found = run_many([*(spec.baseline() for spec in specs), *specs], CACHE, jobs=jobs)
    rows = map(row, specs, found[: len(specs)], found[len(specs) :])
    return (
        f"{table(HEAD, rows)}\n\n"
        f"McClintock under street conditions, seed {seed}, {minutes} minutes after 3 of warm-up."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=15)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", nargs="+", choices=get_args(Fault), default=())
    parser.add_argument("--deliveries", nargs="+", choices=get_args(ActiveDelivery), default=())
    parser.add_argument("--jobs", type=int)
    print(results(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
