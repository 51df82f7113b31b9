"""How far each variable may move in one stage."""

import math

import numpy as np

from coordinator.optimizer.harm import LONGEST_WAIT_S
from coordinator.optimizer.jit import Floats
from coordinator.optimizer.model import DelayModel


def cycle_range_s(model: DelayModel, repeats: Floats) -> tuple[int, int]:
    """The cycles that are open; empty if these repeats allow none.

    Minimum splits outrank the engineer's range, and step limits slow the way into it.
    """
    problem, tuning = model.problem, model.problem.tuning
    low_s = max(
        layout.min_cycle_s * round(count) for layout, count in zip(model.layouts, repeats, strict=True)
    )
    high_s = min(
        layout.max_cycle_s * round(count) for layout, count in zip(model.layouts, repeats, strict=True)
    )
    if (repeats == 1).all():
        high_s = max(low_s, high_s)  # Signals that share no cycle yet need one, whatever the step limit.
    now_s = max(state.timing.plan.cycle_s for state in problem.signals)
    wishes_s = [(tuning.min_cycle_s, tuning.max_cycle_s)]
    # A call can wait a whole cycle, so no cycle passes the longest wait unless the agency's does.
    agency_s = max((state.agency or state.signal).plan.cycle_s for state in problem.signals)
    wishes_s.append((0, max(LONGEST_WAIT_S, agency_s)))
    if problem.fixed_cycle_s:
        wishes_s = [(problem.fixed_cycle_s, problem.fixed_cycle_s)]
    if problem.live:
        wishes_s.insert(0, (now_s - tuning.max_cycle_step_s, now_s + tuning.max_cycle_step_s))
    if problem.stage == "minor" or problem.hold_coordination:
        wishes_s = [(now_s, now_s)]
    for wish_low_s, wish_high_s in wishes_s:
        if (repeats > 1).any() and (wish_high_s < low_s or wish_low_s > high_s):
            return low_s, low_s - 1
        low_s, high_s = min(max(wish_low_s, low_s), high_s), max(min(wish_high_s, high_s), low_s)
    if (repeats > 1).any():
        return 2 * math.ceil(low_s / 2), 2 * (high_s // 2)
    return low_s, high_s


def variable_bounds(model: DelayModel, x: Floats) -> tuple[Floats, Floats]:
    """The major stage frees cycle, offsets and the arterial's splits; the minor stage the other splits."""
    problem = model.problem
    lows, highs = x.copy(), x.copy()
    lows[0], highs[0] = cycle_range_s(model, x[model.repeats_at])
    reach_s = problem.tuning.max_offset_step_s if problem.live else np.inf
    for index, (state, layout) in enumerate(zip(problem.signals, model.layouts, strict=True)):
        if state.pinned:
            continue
        if problem.stage != "minor" and not problem.hold_coordination:
            at, now_s = model.anchors_at[index], model.anchors_now_s[index]
            lows[at], highs[at] = now_s - reach_s, now_s + reach_s
        major = {
            phase
            for approach, group in state.signal.lane_groups()
            if approach.major
            for phase in group.main_movement.phases or group.served_by
            if group.main_movement.turn != "right"
        }
        for at, moved in enumerate(layout.moved_phases(), start=model.fractions_at[index].start):
            if {"major": moved & major, "minor": moved - major, "joint": moved}[problem.stage]:
                lows[at], highs[at] = 0.0, 1.0
    return lows, highs
