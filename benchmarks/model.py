"""Whether the delay model ranks plans as the bench does, and how near it comes on each movement.

Run from the repository root: python -m benchmarks.model [--plans 40] [--movements] [CORRIDOR ...]

A run of a fixed plan does not depend on the model, and finished runs are kept. So a changed model is tested at the
cost of its own new picks.
"""

import argparse
from collections import Counter
from itertools import combinations

import numpy as np
from msgspec import structs
from scipy.stats import spearmanr

from benchmarks.corridors import CACHE, NAMES, load_benchmark, title
from benchmarks.plans import varied_plans
from benchmarks.tables import table
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.retime import RESTARTS, file_problem
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from protocols.messages import TimedPlan
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.scenario import Scenario

METHOD = """Each corridor runs many fixed plans under actuated coordination, all on the same arrivals: the file's
plan, three that the optimizer picked, and plans with random cycles, splits and offsets. The model rates each
plan twice, once from the file's volumes and once from the flows that were counted, since the simulated traffic
differs from the file's by chance. The rank correlation is Spearman's, between predicted delay per vehicle and the
mean measured over the seeds. The model's constants were fitted on these corridors with other seeds, so agreement on
another corridor or a real street will be lower. Where most plans lie within a few seconds of each other, chance in
short runs limits the correlation that any model can reach. The last column shows how much: it is the mean rank
correlation between two seeds of the bench itself."""

SEEDS, WARMUP_MINUTES, MINUTES = (1, 2, 3, 4, 5), 4, 14
PLANS = 40
PICKED_CYCLE_STEPS_S = (8, 20)  # besides its own choice, the optimizer is held to cycles this much longer
COUNTED_VPH = 30


def tried_plans(corridor, count):
    problem = structs.replace(file_problem(corridor, Tuning()), restarts=RESTARTS)
    best = optimize(problem)
    cycle_s = max(timing.plan.cycle_s for timing in best.timings)
    others = [optimize(structs.replace(problem, fixed_cycle_s=cycle_s + s)) for s in PICKED_CYCLE_STEPS_S]
    plans = [[signal.plan for signal in corridor.signals]]
    plans += [[timing.plan for timing in solution.timings] for solution in (best, *others)]
    return plans + [varied_plans(corridor, number) for number in range(count - len(plans))]


def by_group(runs, field):
    sums = Counter()
    for each in (movement for run in runs for movement in run.movements):
        sums[each.signal, each.group] += getattr(each, field)
    return sums


class Comparison:
    """One corridor's plans, as the bench measures them and as the model rates them."""

    def __init__(self, name, count, seeds, jobs):
        self.name, self.corridor = name, load_benchmark(name)
        self.plans = tried_plans(self.corridor, count)
        scenario = Scenario(
            corridor=self.corridor, minutes=MINUTES, warmup_minutes=WARMUP_MINUTES, conditions="ideal"
        )
        specs = [
            RunSpec(scenario=structs.replace(scenario, seed=seed), arm="retimed", plans=tuple(plans))
            for plans in self.plans
            for seed in seeds
        ]
        results = iter(run_many(specs, CACHE, jobs))
        self.runs = [[next(results).traffic for _ in seeds] for _ in self.plans]
        self.by_seed_s = np.array([[run.delay_s() for run in runs] for runs in self.runs]).T
        self.measured_s, self._measured_h = self.by_seed_s.mean(axis=0), len(seeds) * MINUTES / 60
        self.from_file_s, _ = self._predicted(file_problem(self.corridor, Tuning()))
        self.from_counts_s, ratings = self._predicted(self._counted_problem())
        self.pairs_s = {}  # by lane group: its predicted and its measured delay, under each plan
        for runs, rating in zip(self.runs, ratings, strict=True):
            delays_s = by_group(runs, "delay_s")
            for key, passages in by_group(runs, "passages").items():
                if passages >= COUNTED_VPH * self._measured_h:
                    self.pairs_s.setdefault(key, []).append((rating.delays_s[key], delays_s[key] / passages))

    def _counted_problem(self):
        """The best plan serves all that comes."""
        problem, served = (
            file_problem(self.corridor, Tuning()),
            by_group(self.runs[self.measured_s.argmin()], "served"),
        )
        states = []
        for state in problem.signals:
            demand = {
                group_id: each._replace(
                    flow_vps=served[state.signal.id, group_id] / (3600 * self._measured_h)
                )
                for group_id, each in state.demand.items()
            }
            states.append(structs.replace(state, demand=demand))
        return structs.replace(problem, signals=tuple(states))

    def _predicted(self, problem):
        model = DelayModel(problem, [signal.plan.sequence for signal in self.corridor.signals])
        ratings = [
            model.rating(model.variables([TimedPlan(plan=plan, zero_s=0.0) for plan in plans]))
            for plans in self.plans
        ]
        return np.array([each.delay_s(problem) for each in ratings]), ratings

    def row(self):
        measured_s = self.measured_s
        row = [title(self.name), len(self.runs), f"{measured_s.min():.1f} to {measured_s.max():.1f}"]
        for predicted_s in (self.from_file_s, self.from_counts_s):
            regret = measured_s[predicted_s.argmin()] / measured_s.min() - 1
            row += [f"{spearmanr(predicted_s, measured_s).statistic:.2f}", f"{regret:+.1%}"]
        own = [spearmanr(*pair).statistic for pair in combinations(self.by_seed_s, 2)]
        return [*row, f"{np.mean(own):.2f}" if own else "unknown"]

    def groups(self):
        """Each lane group that has enough traffic: its name, its kind of movement, and its pairs."""
        for signal in self.corridor.signals:
            for approach, group in signal.lane_groups():
                if pairs_s := self.pairs_s.get((signal.id, group.id)):
                    kind = f"{'Arterial' if approach.major else 'Side street'}, {group.main_movement.turn}"
                    yield f"{title(self.name)} {signal.id} {group.id}", kind, pairs_s


def movement_table(comparisons, *, each_group):
    gathered = {}
    for comparison in comparisons:
        for name, kind, pairs_s in comparison.groups():
            gathered.setdefault(name if each_group else kind, []).extend(pairs_s)
    rows = []
    for label, pairs_s in sorted(gathered.items()):
        ours, true = np.array(pairs_s).T
        rows.append((label, *(f"{np.median(each):.1f}" for each in (ours, true, np.abs(ours - true)))))
    return table(("Movement", "Median predicted, s", "Median measured, s", "Median error, s"), rows)


def results(names=NAMES, count=PLANS, seeds=SEEDS, jobs=None, each_group=False):
    comparisons = [Comparison(name, count, seeds, jobs) for name in names]
    head = (
        *("Corridor", "Plans", "Measured delay, s"),
        *("Rank correlation, file's volumes", "Its best against the best measured"),
        *("Rank correlation, counted flows", "Its best against the best measured"),
        "One seed against another",
    )
    setting = (
        f"Seeds {', '.join(map(str, seeds))}; {MINUTES} minutes after {WARMUP_MINUTES} of warm-up for each plan "
        "and seed; ideal conditions."
    )
    ranks = table(head, [each.row() for each in comparisons])
    return "\n\n".join((setting, ranks, movement_table(comparisons, each_group=each_group)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="CORRIDOR")
    parser.add_argument("--plans", type=int, default=PLANS, help="on each corridor")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="tune on seeds from 101")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--movements", action="store_true", help="set out every lane group")
    options = parser.parse_args()
    print(results(options.names, options.plans, options.seeds, options.jobs, options.movements))


if __name__ == "__main__":
    main()
