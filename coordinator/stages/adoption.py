"""Whether a solved plan is worth putting on the street, and the reason in words."""

import math
from typing import NamedTuple

from coordinator.optimizer.problem import Problem
from coordinator.optimizer.search import Solution
from corridor.rules import common_cycle_faults
from protocols.messages import TimedPlan

# A smaller predicted saving is within the noise of the forecast. A download also wears the controller.
MARGIN = 0.005
PATTERN_MARGIN = 0.015
MIN_PATTERN_HOLD_S = 300.0
BUDGET_SPREAD_S = 6 * 3600.0  # the downloads that are left must last at least this long


class Verdict(NamedTuple):
    adopt: bool
    reason: str


def pattern_hold_s(writes_left: int) -> float:
    """How long a downloaded plan stays before the next. It grows as the budget runs down."""
    return max(MIN_PATTERN_HOLD_S, BUDGET_SPREAD_S / writes_left) if writes_left > 0 else math.inf


def share_a_cycle(timings: list[TimedPlan]) -> bool:
    return not common_cycle_faults(dict(enumerate(timing.plan for timing in timings)))


def judge(problem: Problem, solution: Solution, *, downloads: bool, may_download: bool) -> Verdict:
    running = [state.timing for state in problem.signals]
    old_s, new_s = (max(timing.plan.cycle_s for timing in plans) for plans in (running, solution.timings))
    low_s = problem.fixed_cycle_s or problem.tuning.min_cycle_s
    high_s = problem.fixed_cycle_s or problem.tuning.max_cycle_s
    if not share_a_cycle(running):
        return Verdict(True, f"the signals had no common cycle; now {new_s} s")
    if new_s != old_s and not low_s <= old_s <= high_s:
        goal = (
            f"the fixed cycle of {low_s} s"
            if problem.fixed_cycle_s
            else f"the range of {low_s} to {high_s} s"
        )
        return Verdict(True, f"cycle {old_s} to {new_s} s, towards {goal}")
    saving = 1 - solution.after_s / solution.before_s if solution.before_s > 0 else 0.0
    if not saving >= (PATTERN_MARGIN if downloads else MARGIN):
        return Verdict(False, "kept: no plan saves enough to pay for the change")
    if downloads and not may_download:
        return Verdict(False, f"kept: a saving of {saving:.1%} waits for the next download allowed")
    if new_s != old_s:
        change = f"cycle {old_s} to {new_s} s, with new offsets and splits"
    elif problem.stage == "minor" or problem.hold_coordination:
        change = "new splits"
    else:
        change = "new offsets and splits"
    return Verdict(True, f"{change}: {saving:.1%} less delay predicted, after the transition")


def same_times(old: TimedPlan, new: TimedPlan) -> bool:
    """True if the two differ by less than a controller can be told, so that the old one may stay."""
    shift_s = new.zero_s + new.plan.offset_s - old.zero_s - old.plan.offset_s
    return (
        old.plan.splits_s == new.plan.splits_s
        and old.plan.sequence == new.plan.sequence
        and old.plan.reference == new.plan.reference
        and abs(math.remainder(shift_s, old.plan.cycle_s)) < 1
    )
