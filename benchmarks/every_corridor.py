"""A short adaptive run of every corridor that `--list` finds in the reference files.

python -m benchmarks.every_corridor
"""

import argparse

from benchmarks.corridors import BENCHMARKS, CACHE, utdf_file
from benchmarks.tables import table
from corridor.errors import InputError
from corridor.utdf import find_corridors, import_corridor
from sim.bench.pool import RunError, job_threads, run_many
from sim.bench.spec import RunSpec
from sim.scenario import Scenario
from sim.traffic.measures import LONG_WAIT_S

MINUTES = 7


def _longest_wait_s(result):
    return max(result.traffic.longest_red_s, result.traffic.longest_ped_wait_s)


def trial(file, signals, minutes):
    """The longest wait of a call, and what went wrong: nothing if every signal took up a plan, safely."""
    try:
        corridor = import_corridor(utdf_file(file), signals).corridor
        spec = RunSpec(scenario=Scenario(corridor=corridor, minutes=minutes, warmup_minutes=0))
        (result,) = run_many([spec], CACHE, jobs=1)
        faults, wait_s = result.violations[:3], _longest_wait_s(result)
        if wait_s > LONG_WAIT_S and wait_s > (
            was_s := _longest_wait_s(*run_many([spec.baseline()], CACHE, jobs=1))
        ):
            faults.append(f"a call waited {wait_s} s, and under the file's plan {was_s} s")
    except (InputError, RunError) as error:
        return 0, [str(error).splitlines()[-1]]
    idle = set(signals) - {each.signal for each in result.control.plans}
    faults += [f"signal {each} took up no plan" for each in sorted(idle)]
    if trips := result.control.counters.get("trips"):
        faults.append(f"control was suspended {trips} times")
    return wait_s, faults


def results(minutes=MINUTES):
    files = dict.fromkeys(file for file, _ in BENCHMARKS.values())
    found = [(file, each.signals) for file in files for each in find_corridors(utdf_file(file))]
    with job_threads(None) as threads:
        waits_s, faults = zip(*threads.map(lambda pair: trial(*pair, minutes), found), strict=True)
    text = (
        f"{faults.count([])} of {len(found)} corridors ran without a fault, for {minutes} minutes each on seed 1. "
        f"The longest wait of any call was {max(waits_s)} s."
    )
    rows = [
        (f"`{file}`", ",".join(map(str, signals)), "; ".join(own))
        for (file, signals), own in zip(found, faults, strict=True)
        if own
    ]
    return f"{text}\n\n{table(('File', 'Signals', 'Fault'), rows)}" if rows else text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=MINUTES)
    print(results(parser.parse_args().minutes))
