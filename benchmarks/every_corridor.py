"""A short adaptive run of every corridor that `--list` finds in the reference files.

python -m benchmarks.every_corridor
"""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.corridors import BENCHMARKS, utdf_file
from corridor.errors import InputError
from corridor.utdf import find_corridors, import_corridor
from sim.bench.pool import RunError, run_apart
from sim.bench.spec import RunSpec
from sim.scenario import Scenario


def trial(file, signals):
    """What went wrong; nothing if every signal took up a plan, safely."""
    try:
        corridor = import_corridor(utdf_file(file), signals).corridor
        result = run_apart(RunSpec(scenario=Scenario(corridor=corridor, minutes=4, warmup_minutes=0)))
    except (InputError, RunError) as error:
        return [str(error)]
    idle = set(signals) - {each.signal for each in result.control.plans}
    trips = [
        f"control was suspended {count} times" for count in [result.control.counters.get("trips")] if count
    ]
    return [*result.violations[:3], *(f"signal {each} took up no plan" for each in sorted(idle)), *trips]


def main():
    files = dict.fromkeys(file for file, _ in BENCHMARKS.values())
    found = [(file, each.signals) for file in files for each in find_corridors(utdf_file(file))]
    with ThreadPoolExecutor(2) as threads:
        faults = list(threads.map(lambda pair: trial(*pair), found))
    for (file, signals), own in zip(found, faults, strict=True):
        if own:
            print(file, ",".join(map(str, signals)), *own, sep="\n  ")
    print(f"{faults.count([])} of {len(found)} corridors ran without a fault.")


if __name__ == "__main__":
    main()
