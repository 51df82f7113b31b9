"""The checks of `tscs sim calibrate` on all five benchmark corridors: python -m benchmarks.calibration"""

import argparse

from benchmarks.corridors import BENCHMARKS, CACHE, load_benchmark, utdf_file
from sim.calibration.checks import calibrate
from sim.scenario import Scenario
from tscs.commands.sim_calibrate import print_findings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--minutes", type=int)
    options = parser.parse_args()
    print_findings(
        {
            name: calibrate(
                Scenario(corridor=load_benchmark(name), minutes=options.minutes),
                range(1, options.seeds + 1),
                utdf_file(file),
                cache=CACHE,
            )
            for name, (file, _) in BENCHMARKS.items()
        }
    )


if __name__ == "__main__":
    main()
