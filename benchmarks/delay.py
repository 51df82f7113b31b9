"""Change in control delay on the benchmark corridors: python -m benchmarks.delay CASE ...

Finished runs are kept, so it resumes after a stop. The functions below `Runs` are sections of docs/results.md.
"""

import argparse
import functools
from collections import Counter
from statistics import fmean
from typing import NamedTuple

from msgspec import structs

from benchmarks.corridors import BUSY, CACHE, CORRIDORS, NAMES, UNSEEN, load_benchmark, title
from benchmarks.tables import table
from coordinator.optimizer.tuning import Tuning
from sim.bench.harm import harms, violations_of
from sim.bench.intervals import changes_pct, estimate
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.bench.summary import STREETS, delays_s
from sim.scenario import Scenario

_FROZEN = Tuning(scheme="plan", max_cycle_step_s=0, max_offset_step_s=0, max_split_step_s=0)
_BUILT = {"tuning": Tuning(scheme="cycle-free"), "detectors": "as-built"}
# Each is the control, what it senses, and how its run differs from the default.
CASES = {
    "pattern": ("`pattern`", "with loops, 10%", {"tuning": Tuning(scheme="pattern")}),
    "lead-lag": (
        "`pattern`, with `lead_lag`",
        "with loops, 10%",
        {"tuning": Tuning(scheme="pattern", lead_lag=True)},
    ),
    "plan": ("`plan`, the paper's system", "with loops, 10%", {"tuning": Tuning(scheme="plan")}),
    "in-step": ("`in-step`", "with loops, 10%", {"tuning": Tuning(scheme="in-step")}),
    "cycle-free": ("`cycle-free`", "with loops, 10%", {"tuning": Tuning(scheme="cycle-free")}),
    "as-built-0": ("`cycle-free`", "as built, 0%", _BUILT | {"penetration": 0.0}),
    "as-built": ("`cycle-free`", "as built, 10%", _BUILT),
    "as-built-70": ("`cycle-free`", "as built, 70%", _BUILT | {"penetration": 0.7}),
    "frozen": ("`plan`, optimizer frozen", "with loops, 10%", {"tuning": _FROZEN}),
    "holds": ("`cycle-free`, by holds", "as built, 10%", _BUILT | {"holds": True}),
    "retimed": ("One-off retiming", "as built", {"arm": "retimed"}),
    "free": ("Free, fully actuated", "as built", {"arm": "free"}),
    "max-pressure": ("Max-pressure", "every vehicle", {"arm": "max-pressure"}),
    "max-pressure-estimated": (
        "Max-pressure on our estimates",
        "as built, 10%",
        {"arm": "max-pressure-estimated", "detectors": "as-built"},
    ),
}
LADDER = ("pattern", "plan", "in-step", "as-built", "as-built-70")
LADDER_SEEDS = 5


class Size(NamedTuple):
    seeds: int
    minutes: int | None = 30
    warmup_minutes: int = 10
    names: tuple[str, ...] = NAMES
    demand: str = "steady"
    conditions: str = "street"
    first_seed: int = 1


FULL_HOUR = Size(LADDER_SEEDS, minutes=None, warmup_minutes=15)
corridor = functools.cache(load_benchmark)


class Runs:
    """Some cases and their baseline, on the same corridors and seeds."""

    def __init__(self, cases, size):
        self.cases, self.size = cases, size
        self.seeds = range(size.first_seed, size.first_seed + size.seeds)
        keys = [(case, name, seed) for seed in self.seeds for case in (*cases, None) for name in size.names]
        results = dict(zip(keys, run_many([self._spec(*key) for key in keys], CACHE), strict=True))
        self._results = {
            (case, name): [results[case, name, seed] for seed in self.seeds] for case, name, _ in keys
        }

    def _spec(self, case, name, seed):
        size = self.size
        scenario = Scenario(
            corridor=corridor(name),
            demand=size.demand,
            conditions=size.conditions,
            seed=seed,
            minutes=size.minutes,
            warmup_minutes=size.warmup_minutes,
        )
        spec = RunSpec(scenario=scenario)
        return structs.replace(spec, **CASES[case][2]) if case else spec.baseline()

    def _arms(self, case, name):
        return self._results[None, name], self._results[case, name]

    def _changes_pct(self, case, name, street):
        return changes_pct(*(delays_s(arm, STREETS[street]) for arm in self._arms(case, name)))

    def _mean(self, case, street):
        by_corridor = (self._changes_pct(case, name, street) for name in self.size.names)
        return estimate([fmean(seed) for seed in zip(*by_corridor, strict=True)])

    def means(self):
        rows, names = [], self.size.names
        for case in self.cases:
            totals = {name: fmean(self._changes_pct(case, name, "total")) for name in names}
            worst = max(totals, key=totals.get)
            harmed = sum(bool(harms(*self._arms(case, name))) for name in names)
            rows.append(
                [
                    *CASES[case][:2],
                    *(self._mean(case, street).text("%", signed=True) for street in STREETS),
                    f"{title(worst)}, {totals[worst]:+.1f}%",
                    f"on {harmed} of {len(names)}" if harmed else "none",
                ]
            )
        head = ("Control", "Detectors, connected", "Major", "Minor", "Total", "Worst corridor, total", "Harm")
        return table(head, rows)

    def by_corridor(self):
        def cells(read, form):
            return [
                " / ".join(format(fmean(read(name, s)), form) for s in STREETS) for name in self.size.names
            ]

        rows = [
            ["Baseline, s", *cells(lambda name, s: delays_s(self._results[None, name], STREETS[s]), ".1f")]
        ]
        rows += [
            [_label(case), *cells(functools.partial(self._changes_pct, case), "+.0f")] for case in self.cases
        ]
        return table(("Major / minor / total, %", *map(title, self.size.names)), rows)

    def harm(self):
        rows = [
            [_label(case), title(name), _harm_text(found)]
            for case in self.cases
            for name in self.size.names
            if (found := harms(*self._arms(case, name)))
        ]
        return table(("Control", "Corridor", "Harm"), rows) if rows else "No row does harm on any corridor."

    def setting(self):
        size, first, last = self.size, self.seeds[0], self.seeds[-1]
        minutes = self._spec(None, size.names[0], first).scenario.measured_s // 60
        pairs = [self._arms(case, name) for case in self.cases for name in size.names]
        violations = sum(len(violations_of(*pair)) for pair in pairs)
        teleports = sum(each.traffic.teleports for own in self._results.values() for each in own)
        seeds = f"seed {first}" if first == last else f"seeds {first} to {last}, with 95% intervals"
        return (
            f"Mean change in control delay on {', '.join(map(title, size.names))}: {size.conditions} conditions, "
            f"`{size.demand}` demand, {minutes} minutes after {size.warmup_minutes} of warm-up, {seeds}. "
            f"Safety violations: {violations}. Teleports: {teleports}."
        )

    def brief(self):
        return f"{self.setting()}\n\n{self.means()}"

    def whole(self):
        return f"{self.brief()}\n\n{self.by_corridor()}\n\n{self.harm()}"


def _label(case):
    return "{} ({})".format(*CASES[case])


def _harm_text(found):
    """The worst under each rule, and how many more there are."""
    counts = Counter(each.rule for each in found)
    worst = {each.rule: each for each in sorted(found, key=lambda each: each.adaptive - each.baseline)}
    texts = (
        worst[rule].text + (f" (and {count - 1} more like it)" if count > 1 else "")
        for rule, count in counts.items()
    )
    return "; ".join(texts)


def headline():
    return Runs(LADDER, FULL_HOUR).brief()


def ladder():
    return Runs(LADDER, FULL_HOUR).whole()


def sources():
    cases = ("pattern", "lead-lag", "frozen", "plan", "in-step", "cycle-free", "as-built-0", "as-built")
    return Runs(cases, Size(3)).brief()


def unseen():
    return Runs(("plan", "in-step", "as-built"), Size(2, 20, names=tuple(UNSEEN))).whole()


def busy():
    return Runs(("plan", "in-step", "as-built"), Size(3, 20, names=tuple(BUSY))).whole()


def changing_demand():
    sizes = (Size(1, demand="shift"), Size(1, None, names=("mcclintock", "camelback"), demand="peak"))
    return "\n\n".join(Runs(("retimed", "plan"), size).brief() for size in sizes)


def rivals():
    cases = ("retimed", "free", "max-pressure-estimated", "max-pressure", "as-built")
    return Runs(cases, Size(3)).brief()


def holds():
    return Runs(("as-built", "holds"), Size(LADDER_SEEDS)).brief()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[[], *CASES], help="by default, those of the ladder")
    parser.add_argument("--seeds", type=int, default=5, help="how many")
    parser.add_argument("--first-seed", type=int, default=1, help="tune on seeds from 101")
    parser.add_argument("--minutes", type=int)
    parser.add_argument("--warmup-minutes", type=int, default=15)
    parser.add_argument("--corridors", dest="names", nargs="+", choices=CORRIDORS, default=NAMES)
    parser.add_argument("--demand", choices=["steady", "peak", "shift"], default="steady")
    parser.add_argument("--conditions", choices=["street", "ideal"], default="street")
    options = vars(parser.parse_args())
    print(Runs(options.pop("cases") or LADDER, Size(**options)).whole())


if __name__ == "__main__":
    main()
