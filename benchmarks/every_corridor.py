"""A short adaptive run of every corridor that `--list` finds in the reference files.

python -m benchmarks.every_corridor
"""

import argparse

from benchmarks.corridors import BENCHMARKS, CACHE, utdf_file
from benchmarks.tables import table
from corridor.rules import yellow_traps
from corridor.utdf import find_corridors, import_corridor
from edge_agent.planner.limits import longest_red_s, maximum_greens_s
from sim.bench.harm import violations_of
from sim.bench.pool import RunError, job_threads, run_many
from sim.bench.spec import RunSpec
from sim.scenario import Scenario
from sim.traffic.measures import LONG_WAIT_S

MINUTES = 6


def _longest_wait_s(result):
    return max(result.traffic.longest_red_s, result.traffic.longest_ped_wait_s)


def _refused(signal):
    """The edge does not run a signal free whose own phase order makes a yellow trap."""
    return bool(yellow_traps(signal, signal.plan.sequence))


def trial(corridor, minutes):
    """The longest wait of a call, and what went wrong: nothing if every signal took up a plan, safely."""
    spec = RunSpec(scenario=Scenario(corridor=corridor, minutes=minutes, warmup_minutes=0))
    try:
        (result,) = run_many([spec], CACHE, jobs=1)
        faults, wait_s = [], _longest_wait_s(result)
        if result.violations or wait_s > LONG_WAIT_S:
            (baseline,) = run_many([spec.baseline()], CACHE, jobs=1)
            faults += violations_of([baseline], [result])[:3]
            if wait_s > max(LONG_WAIT_S, was_s := _longest_wait_s(baseline)):
                faults.append(f"a call waited {wait_s} s, and under the file's plan {was_s} s")
    except RunError as error:
        return 0, [str(error).splitlines()[-1]]
    idle = {each.id for each in corridor.signals if not _refused(each)}
    idle -= {each.signal for each in result.control.plans}
    faults += [f"signal {each} took up no plan" for each in sorted(idle)]
    if trips := result.control.counters.get("trips"):
        faults.append(f"control was suspended {trips} times")
    return wait_s, faults


def _corridors():
    files = dict.fromkeys(file for file, _ in BENCHMARKS.values())
    return [
        (file, import_corridor(utdf_file(file), each.signals).corridor)
        for file in files
        for each in find_corridors(utdf_file(file))
    ]


def dead_edge():
    waits_s = {
        (file, signal.id): longest_red_s(signal, maximum_greens_s(signal))
        for file, corridor in _corridors()
        for signal in corridor.signals
    }
    return (
        "If an edge is dead, every phase runs to its maximum green and every crossing is in use, the longest wait of "
        f"a driver or a pedestrian works out at {max(waits_s.values()):.0f} s. It is over {LONG_WAIT_S} s at "
        f"{sum(each > LONG_WAIT_S for each in waits_s.values())} of the {len(waits_s)} signals."
    )


def results(minutes=MINUTES, jobs=None):
    found = _corridors()
    with job_threads(jobs) as threads:
        waits_s, faults = zip(*threads.map(lambda pair: trial(pair[1], minutes), found), strict=True)
    signals = [(file, signal) for file, corridor in found for signal in corridor.signals]
    refused = {(file, signal.id) for file, signal in signals if _refused(signal)}
    text = (
        f"{faults.count([])} of {len(found)} corridors ran without a fault, for {minutes} minutes each on seed 1. "
        f"The longest wait of any call was {max(waits_s)} s. "
        f"Of their {len({(file, signal.id) for file, signal in signals})} signals, {len(refused)} have a yellow trap "
        "in the file's own phase order. They refuse phase control and keep the file's plan, which is no fault."
    )
    rows = [
        (f"`{file}`", ",".join(str(signal.id) for signal in corridor.signals), "; ".join(own))
        for (file, corridor), own in zip(found, faults, strict=True)
        if own
    ]
    return f"{text}\n\n{table(('File', 'Signals', 'Fault'), rows)}" if rows else text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=MINUTES)
    parser.add_argument("--jobs", type=int)
    print(results(**vars(parser.parse_args())))
