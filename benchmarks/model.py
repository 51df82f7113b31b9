"""Whether the delay model ranks plans as the bench does, and how near it comes on each movement.

Run from the repository root: python -m benchmarks.model [--plans 40] [--movements] [CORRIDOR ...]

A run of a fixed plan does not depend on the model, and finished runs are kept. So a changed model is tested at the
cost of its own new picks.
"""

import argparse
from collections import Counter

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
plan twice, once from the file's volumes and once from the flows that were counted, since one seed's traffic
differs from the file's by chance. The rank correlation is Spearman's, between predicted and measured delay per
vehicle. The model's constants were fitted on these corridors with other seeds, so agreement on another corridor or a
real street will be lower. Where most plans lie within a few seconds of each other, chance in one short run limits
the correlation that any model can reach."""

SEED, WARMUP_MINUTES, MINUTES = 1, 4, 14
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


def by_group(traffic, field):
    sums = Counter()
    for each in traffic.movements:
        sums[each.signal, each.group] += getattr(each, field)
    return sums


class Comparison:
    """One corridor's plans, as the bench measures them and as the model rates them."""

    def __init__(self, name, count, seed, jobs):
        self.name, self.corridor = name, load_benchmark(name)
        self.plans = tried_plans(self.corridor, count)
        scenario = Scenario(
            corridor=self.corridor,
            seed=seed,
            minutes=MINUTES,
            warmup_minutes=WARMUP_MINUTES,
            conditions="ideal",
        )
        specs = [RunSpec(scenario=scenario, arm="retimed", plans=tuple(plans)) for plans in self.plans]
        self.runs = [result.traffic for result in run_many(specs, CACHE, jobs)]
        self.measured_s = np.array([run.delay_s() for run in self.runs])
        self.from_file_s, _ = self._predicted(file_problem(self.corridor, Tuning()))
        self.from_counts_s, ratings = self._predicted(self._counted_problem())
        self.pairs_s = {}  # by lane group: its predicted and its measured delay, in each run
        for run, rating in zip(self.runs, ratings, strict=True):
            delays_s = by_group(run, "delay_s")
            for key, passages in by_group(run, "passages").items():
                if passages >= COUNTED_VPH * MINUTES / 60:
                    self.pairs_s.setdefault(key, []).append((rating.delays_s[key], delays_s[key] / passages))

    def _counted_problem(self):
        """The best run serves all that comes."""
        problem, served = (
            file_problem(self.corridor, Tuning()),
            by_group(self.runs[self.measured_s.argmin()], "served"),
        )
        states = []
        for state in problem.signals:
            demand = {
                group_id: each._replace(flow_vps=served[state.signal.id, group_id] / (60 * MINUTES))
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
        return row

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


def results(names=NAMES, count=PLANS, seed=SEED, jobs=None, each_group=False):
    comparisons = [Comparison(name, count, seed, jobs) for name in names]
    head = (
        *("Corridor", "Plans", "Measured delay, s"),
        *("Rank correlation, file's volumes", "Its best against the best measured"),
        *("Rank correlation, counted flows", "Its best against the best measured"),
    )
    setting = (
        f"Seed {seed}, {MINUTES} minutes after {WARMUP_MINUTES} of warm-up for each plan, ideal conditions."
    )
    ranks = table(head, [each.row() for each in comparisons])
    return "\n\n".join((setting, ranks, movement_table(comparisons, each_group=each_group)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="CORRIDOR")
    parser.add_argument("--plans", type=int, default=PLANS, help="on each corridor")
    parser.add_argument("--seed", type=int, default=SEED, help="tune on seeds from 101")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--movements", action="store_true", help="set out every lane group")
    options = parser.parse_args()
    print(results(options.names, options.plans, options.seed, options.jobs, options.movements))


if __name__ == "__main__":
    main()
