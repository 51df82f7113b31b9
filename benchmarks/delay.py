"""Change in control delay on the benchmark corridors: python -m benchmarks.delay [CASE ...]

Finished runs are kept, so it resumes after a stop.
"""

import argparse
from statistics import fmean

from msgspec import structs

from benchmarks.corridors import CACHE, NAMES, UNSEEN, load_benchmark
from coordinator.optimizer.tuning import Tuning
from sim.bench.intervals import changes_pct, estimate
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.bench.summary import STREETS, delays_s
from sim.scenario import Scenario
from tscs.terminal import print_table

# Each is a demand, the corridors, and how the run differs from the default.
CASES = {
    "steady": ("steady", NAMES, {}),
    "peak": ("peak", NAMES, {}),
    "shift": ("shift", NAMES, {}),
    "steady-70": ("steady", NAMES, {"penetration": 0.7}),
    "pattern": ("steady", NAMES, {"delivery": "pattern"}),
    "no-connected": ("steady", NAMES, {"penetration": 0.0}),
    **{arm: ("steady", NAMES, {"arm": arm}) for arm in ("retimed", "webster", "free", "max-pressure")},
    "in-step": ("steady", NAMES, {"tuning": Tuning(drop_coordination=False)}),
    "force-offs": ("steady", NAMES, {"tuning": Tuning(early_end=False)}),
    "every-arrow": ("steady", NAMES, {"tuning": Tuning(omit_arrows=False)}),
    "retimed-lead-lag": ("steady", NAMES, {"arm": "retimed", "tuning": Tuning(lead_lag=True)}),
    "retimed-half-cycles": ("steady", NAMES, {"arm": "retimed", "tuning": Tuning(half_cycles=True)}),
    "unseen": ("steady", tuple(UNSEEN), {}),
}


def _changes_pct(before, after):
    """For each measure, the change on each seed. Where SUMO times the signals, no pedestrian is served."""
    found = {
        name: changes_pct(delays_s(before, major), delays_s(after, major)) for name, major in STREETS.items()
    }
    waits_s = [[run.traffic.ped_wait_s for run in arm] for arm in (before, after)]
    return found | (
        {"pedestrian wait": changes_pct(*waits_s)} if any(waits_s[0]) and after[0].mean_greens_s else {}
    )


def report(case, seeds):
    demand, names, changes = CASES[case]
    rows, pooled, unsafe, teleports = [], {name: [] for name in (*STREETS, "pedestrian wait")}, 0, 0
    specs = [
        structs.replace(
            RunSpec(scenario=Scenario(corridor=load_benchmark(name), demand=demand, seed=seed)), **changes
        )
        for name in names
        for seed in seeds
    ]
    results = run_many([each for spec in specs for each in (spec, spec.baseline())], CACHE)
    for place, name in enumerate(names):
        own = results[2 * place * len(seeds) :][: 2 * len(seeds)]
        found = _changes_pct(own[1::2], own[::2])
        unsafe += sum(len(run.violations) for run in own)
        teleports += sum(run.traffic.teleports for run in own)
        base = " / ".join(f"{fmean(delays_s(own[1::2], major)):.1f}" for major in (True, False))
        rows.append(
            [name, base, *(estimate(found[m]).text(signed=True) if m in found else "" for m in pooled)]
        )
        for measure, values in found.items():
            pooled[measure].append(values)
    means = (
        estimate([fmean(seed) for seed in zip(*values, strict=True)] or [0.0]) for values in pooled.values()
    )
    print_table(
        (case, "baseline, s", *pooled), [*rows, ["mean", "", *(each.text(signed=True) for each in means)]]
    )
    print(f"Safety violations: {unsafe}. Teleports: {teleports}.\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[[], *CASES])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    for case in options.cases or CASES:
        report(case, range(1, options.seeds + 1))


if __name__ == "__main__":
    main()
