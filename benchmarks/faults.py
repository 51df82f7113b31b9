"""Each fault on McClintock, against the baseline: python -m benchmarks.faults"""

import argparse
from typing import get_args

from benchmarks.corridors import CACHE, load_benchmark
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.options import Fault
from sim.scenario import Scenario
from tscs.terminal import print_table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=15)
    scenario = Scenario(
        corridor=load_benchmark("mcclintock"), minutes=parser.parse_args().minutes, warmup_minutes=5
    )
    specs = [RunSpec(scenario=scenario, fault=fault) for fault in get_args(Fault)]
    baseline, *results = run_many([specs[0].baseline(), *specs], CACHE)
    rows = (
        (
            recovery.fault,
            len(result.violations),
            recovery.cycle_s,
            "kept" if recovery.agency_after_s is None else recovery.agency_after_s,
            "never" if recovery.adaptive_after_s is None else recovery.adaptive_after_s,
            f"{result.traffic.delay_s() / baseline.traffic.delay_s() - 1:+.1%}",
        )
        for result in results
        if (recovery := result.control.recovery)
    )
    print_table(
        ("Fault", "Violations", "Cycle, s", "Agency's plan after, s", "Adaptive after, s", "Total delay"),
        rows,
    )


if __name__ == "__main__":
    main()
