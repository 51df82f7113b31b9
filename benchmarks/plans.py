"""Varied feasible plans for a corridor, drawn without the delay model, so that they can test it."""

import random

from msgspec import structs

from coordinator.optimizer.layout import Layout
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.tuning import Tuning
from corridor.arterial import stations_m
from corridor.plan import MAX_CYCLE_S

LONGEST_CYCLE_S = 150
OFFSET_KINDS = ("file", "forward", "backward", "random")


def with_plans(corridor, plans):
    """The corridor with one plan for each signal. A signal that keeps its plan keeps running as it did."""
    signals = tuple(
        signal if plan == signal.plan else structs.replace(signal, plan=plan, coordinated=True)
        for signal, plan in zip(corridor.signals, plans, strict=True)
    )
    return structs.replace(corridor, signals=signals)


def varied_plans(corridor, number):
    """The same number always gives the same plans.

    The cycle lies between the shortest that the minimum splits allow and 150 s, more often near the short
    end. Splits are the file's shares, shaken. Offsets are the file's, a green wave either way, or random.
    """
    chance = random.Random(f"{corridor.id} {number}")
    # With `early_end`, a layout lets a left arrow be as short as the controller does.
    states = [structs.replace(state, early_end=True) for state in file_problem(corridor, Tuning()).signals]
    layouts = [Layout(state, state.signal.plan.sequence, MAX_CYCLE_S) for state in states]
    shortest_s = max(layout.min_cycle_s for layout in layouts)
    cycle_s = round(shortest_s + max(LONGEST_CYCLE_S - shortest_s, 20) * chance.random() ** 1.3)
    kind, shake = OFFSET_KINDS[number % len(OFFSET_KINDS)], chance.choice((0.05, 0.12, 0.25))
    stations, plans = stations_m(corridor), []
    for signal, layout in zip(corridor.signals, layouts, strict=True):
        scale = cycle_s / signal.plan.cycle_s
        wanted_s = {n: s * scale * chance.lognormvariate(0, shake) for n, s in signal.plan.splits_s.items()}
        speed_mps = max(approach.speed_mps for approach in signal.approaches if approach.major)
        anchor_s = {
            "file": layout.anchor_s(signal.plan) % signal.plan.cycle_s + chance.gauss(0, 30 * shake),
            "forward": stations[signal.id] / speed_mps + chance.gauss(0, 5),
            "backward": -stations[signal.id] / speed_mps + chance.gauss(0, 5),
            "random": chance.uniform(0, cycle_s),
        }[kind]
        plans.append(layout.whole_plan(cycle_s, anchor_s, layout.fractions(wanted_s)))
    return plans
