"""The checks of `tscs sim calibrate` on all five benchmark corridors: python -m benchmarks.calibration"""

import argparse

from benchmarks.corridors import BENCHMARKS, CACHE, load_benchmark, title, utdf_file
from benchmarks.tables import table
from sim.calibration.checks import calibrate
from sim.scenario import Scenario
from tscs.commands.sim_calibrate import finding_rows, print_findings


def measure(seeds, **length):
    return {
        title(name): calibrate(
            Scenario(corridor=load_benchmark(name), **length),
            range(1, seeds + 1),
            utdf_file(file),
            cache=CACHE,
        )
        for name, (file, _) in BENCHMARKS.items()
    }


def results():
    minutes, warmup_minutes = 30, 10
    found = measure(1, minutes=minutes, warmup_minutes=warmup_minutes)
    setting = f"Seed 1, {minutes} minutes after {warmup_minutes} of warm-up."
    return f"{setting}\n\n{table(('Check', 'Limit', *found), finding_rows(found))}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--minutes", type=int)
    print_findings(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
