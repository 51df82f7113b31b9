"""Whether the delay model ranks plans as the bench does, and how near it comes on each movement.

Run from the repository root: python -m benchmarks.model [--plans 40] [--movements] [CORRIDOR ...]

A run of a fixed plan does not depend on the model, so each is stored under its plan, and a changed model is
tested against the stored runs at no cost. Delete the store after a change to the emulator or the traffic.
"""

import argparse
import hashlib
import itertools
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct, structs
from scipy.stats import spearmanr

from benchmarks.corridors import CACHE, NAMES, load_benchmark
from benchmarks.plans import varied_plans
from benchmarks.tables import table
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.retime import RESTARTS, file_problem
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from corridor.plan import Plan
from protocols.messages import TimedPlan
from sim.bench.pool import run_many
from sim.bench.spec import RunSpec
from sim.scenario import Scenario

METHOD = """Each corridor runs many fixed plans under actuated coordination, all on the same arrivals: the file's
plan, plans that the optimizer picked, and plans with random cycles, splits and offsets. The model rates each
plan twice, once from the file's volumes and once from the flows that were counted, since one seed's traffic
differs from the file's by chance. The rank correlation is Spearman's, between predicted and measured delay per
vehicle. The model's constants were fitted to some of these runs, so agreement on another corridor or a real
street will be lower. Where most plans lie within a few seconds of each other, chance in one short run limits
the correlation that any model can reach."""

STORE = CACHE.parent / "model"
SEED, WARMUP_MINUTES, MINUTES = 101, 5, 25
PLANS = 40
PICKED_CYCLE_STEPS_S = (8, 20)  # besides its own choice, the optimizer is held to cycles this much longer
COUNTED_VPH = 30


class Group(Struct, array_like=True):
    signal: int
    id: str
    passages: int
    delay_s: float  # their sum
    served: int


class Run(Struct):
    plans: list[Plan]
    groups: list[Group]

    @property
    def delay_s(self):
        return sum(each.delay_s for each in self.groups) / sum(each.passages for each in self.groups)


def stored_path(store, corridor, plans):
    facts = msgspec.json.encode((SEED, WARMUP_MINUTES, MINUTES, plans), order="sorted")
    return store / corridor.id / f"{hashlib.sha256(facts).hexdigest()[:24]}.json"


def save(store, corridor, plans, movements):
    groups = {}
    for each in movements:
        group = groups.setdefault((each.signal, each.group), Group(each.signal, each.group, 0, 0.0, 0))
        group.passages += each.passages
        group.delay_s += each.delay_s
        group.served += each.served
    path = stored_path(store, corridor, plans)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.encode(Run(plans, list(groups.values()))))


def picks(corridor):
    problem = structs.replace(file_problem(corridor, Tuning()), restarts=RESTARTS)
    best = optimize(problem)
    cycle_s = max(timing.plan.cycle_s for timing in best.timings)
    others = [optimize(structs.replace(problem, fixed_cycle_s=cycle_s + s)) for s in PICKED_CYCLE_STEPS_S]
    return [[timing.plan for timing in solution.timings] for solution in (best, *others)]


def measured_runs(corridor, count, store, jobs):
    """Every stored run of the corridor, after running the present picks and as many more as make `count`."""
    wanted = dict.fromkeys((store / corridor.id).glob("*.json"))
    for plans in ([signal.plan for signal in corridor.signals], *picks(corridor)):
        wanted[stored_path(store, corridor, plans)] = plans
    for number in itertools.takewhile(lambda _: len(wanted) < count, itertools.count()):
        plans = varied_plans(corridor, number)
        wanted[stored_path(store, corridor, plans)] = plans
    scenario = Scenario(
        corridor=corridor, seed=SEED, minutes=MINUTES, warmup_minutes=WARMUP_MINUTES, conditions="ideal"
    )
    missing = [plans for path, plans in wanted.items() if not path.exists()]
    specs = [RunSpec(scenario=scenario, arm="retimed", plans=tuple(plans)) for plans in missing]
    for plans, result in zip(missing, run_many(specs, CACHE, jobs), strict=True):
        save(store, corridor, plans, result.traffic.movements)
    return [msgspec.json.decode(path.read_bytes(), type=Run) for path in sorted(wanted)]


def predictions_s(corridor, runs, *, counted):
    """For each run, the model's delay per vehicle: in all, and by lane group."""
    problem = file_problem(corridor, Tuning())
    if counted:  # The best run serves all that comes.
        best = min(runs, key=lambda run: run.delay_s)
        flows_vps = {(each.signal, each.id): each.served / (60 * MINUTES) for each in best.groups}
        states = tuple(
            structs.replace(
                state,
                demand={
                    k: d._replace(flow_vps=flows_vps[state.signal.id, k]) for k, d in state.demand.items()
                },
            )
            for state in problem.signals
        )
        problem = structs.replace(problem, signals=states)
    model = DelayModel(problem, [signal.plan.sequence for signal in corridor.signals])
    points = [model.variables([TimedPlan(plan=plan, zero_s=0.0) for plan in run.plans]) for run in runs]
    ratings = [model.rating(x) for x in points]
    return np.array([each.delay_s(problem) for each in ratings]), [each.delays_s for each in ratings]


def movement_pairs(runs, by_group):
    """For each lane group that has enough traffic: its predicted and its measured delay in each run."""
    pairs = {}
    for run, delays_s in zip(runs, by_group, strict=True):
        for each in run.groups:
            if each.passages >= COUNTED_VPH * MINUTES / 60:
                key = each.signal, each.id
                pairs.setdefault(key, []).append((delays_s[key], each.delay_s / each.passages))
    return {key: np.array(found).T for key, found in pairs.items()}


def summary(corridor, runs):
    measured_s = np.array([run.delay_s for run in runs])
    row = [corridor.id, len(runs), f"{measured_s.min():.1f} to {measured_s.max():.1f}"]
    for counted in (False, True):
        predicted_s, by_group = predictions_s(corridor, runs, counted=counted)
        regret = measured_s[predicted_s.argmin()] / measured_s.min() - 1
        row += [f"{spearmanr(predicted_s, measured_s).statistic:.2f}", f"{regret:+.1%}"]
    errors_s = np.concatenate([ours - true for ours, true in movement_pairs(runs, by_group).values()])
    return [*row, f"{np.median(np.abs(errors_s)):.1f}"]


def movements(corridor, runs):
    rows = [
        (*key, f"{ours.mean():.1f}", f"{true.mean():.1f}", f"{np.median(np.abs(ours - true)):.1f}")
        for key, (ours, true) in movement_pairs(runs, predictions_s(corridor, runs, counted=True)[1]).items()
    ]
    return table(["Signal", "Lane group", "Predicted, s", "Measured, s", "Median error, s"], rows)


def results(names=NAMES, count=PLANS, store=STORE, jobs=None, by_movement=False):
    corridors = [load_benchmark(name) for name in names]
    measured = [(corridor, measured_runs(corridor, count, store, jobs)) for corridor in corridors]
    head = [
        *("Corridor", "Plans", "Measured delay, s"),
        *("Rank correlation, file's volumes", "Its best against the best measured"),
        *("Rank correlation, counted flows", "Its best against the best measured"),
        "Median error of a lane group, s",
    ]
    parts = [f"{corridor.id}\n\n{movements(corridor, runs)}" for corridor, runs in measured if by_movement]
    note = f"Seed {SEED}, {WARMUP_MINUTES} + {MINUTES} minutes for each plan, ideal conditions."
    return "\n\n".join([*parts, table(head, [summary(*each) for each in measured]), note])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="CORRIDOR")
    parser.add_argument("--plans", type=int, default=PLANS, help="the least number on each corridor")
    parser.add_argument("--store", type=Path, default=STORE, help="the folder of measured runs")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--movements", action="store_true", help="also set out every lane group")
    options = parser.parse_args()
    print(results(options.names, options.plans, options.store, options.jobs, options.movements))


if __name__ == "__main__":
    main()
