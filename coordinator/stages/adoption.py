"""Whether a solved plan is worth putting on the street, and the reason in words."""

import math
from typing import Literal, NamedTuple

from coordinator.optimizer.harm import harm_done, weighted_veh
from coordinator.optimizer.problem import Problem
from coordinator.optimizer.search import Solution
from corridor.plan import phase_windows
from corridor.rules import common_cycle_faults
from protocols.messages import TimedPlan

# A smaller predicted saving is within the noise of the forecast. A download also wears the controller.
MARGIN = 0.005
PATTERN_MARGIN = 0.015
RETIMING_MARGIN = 0.03  # for a change of cycle or offsets
LEAVING_MARGIN = 0.045  # for leaving the agency's plan, where no edge will make up for an error of ours
RETIMING_REST_S = 480.0  # just after one retiming the next must save three times that, falling over this time
SMALL_SHIFT_S = 4.0  # a signal takes up a change this small within one cycle
MIN_PATTERN_HOLD_S = 300.0
BUDGET_SPREAD_S = 6 * 3600.0  # the downloads that are left must last at least this long
TRIMMING_GAIN = 0.1  # of a street's delay, that edges may win back beyond what the model shows
SLIGHT_VEH = 0.25  # more waiting at each signal; on an empty street any loss is a large share
AGENCY_KEPT = "kept the agency's plan"

Choice = Literal["new", "running", "agency"]


class Verdict(NamedTuple):
    choice: Choice
    reason: str


class Situation(NamedTuple):
    """What the verdict depends on besides the solve."""

    on_agency_plan: bool = False
    ordered_cycle: bool = False  # an operator has fixed the cycle, so the agency's plan is no choice
    downloads: bool = False
    may_download: bool = True
    harm_lasts: bool = False  # no harmless plan has been found for some time
    caution: float = 1.0  # multiplies the margins
    since_retiming_s: float = math.inf


def pattern_hold_s(writes_left: int) -> float:
    """How long a downloaded plan stays before the next. It grows as the budget runs down."""
    return max(MIN_PATTERN_HOLD_S, BUDGET_SPREAD_S / writes_left) if writes_left > 0 else math.inf


def share_a_cycle(timings: list[TimedPlan]) -> bool:
    return not common_cycle_faults(dict(enumerate(timing.plan for timing in timings)))


def _objective_saving(solution: Solution) -> float:
    """With the prices of the transition, and of coming near to harm."""
    return 1 - solution.after_s / solution.before_s if solution.before_s > 0 else 0.0


def judge(problem: Problem, solution: Solution, situation: Situation) -> Verdict:
    running = [state.timing for state in problem.signals]
    old_s, new_s = (max(timing.plan.cycle_s for timing in plans) for plans in (running, solution.timings))
    low_s = problem.fixed_cycle_s or problem.tuning.min_cycle_s
    high_s = problem.fixed_cycle_s or problem.tuning.max_cycle_s
    on_agency_plan = situation.on_agency_plan and not situation.ordered_cycle
    if solution.harm and (on_agency_plan or (situation.harm_lasts and not situation.ordered_cycle)):
        return Verdict("agency", f"{AGENCY_KEPT}: with the best other plan, {solution.harm}")
    if on_agency_plan:
        agency_veh = weighted_veh(problem, solution.agency)
        saving = 1 - weighted_veh(problem, solution.new) / agency_veh if agency_veh > 0 else 0.0
        saving = min(saving, _objective_saving(solution))
        trimmed = all(state.early_end or state.pinned for state in problem.signals)
        if not saving >= (RETIMING_MARGIN if trimmed else LEAVING_MARGIN) * situation.caution:
            return Verdict("agency", f"{AGENCY_KEPT}: no other saves enough to pay for the change")
    else:
        saving = _objective_saving(solution)
    if not share_a_cycle(running):
        return Verdict("new", f"the signals had no common cycle; now {new_s} s")
    if new_s != old_s and not low_s <= old_s <= high_s:
        goal = (
            f"the fixed cycle of {low_s} s"
            if problem.fixed_cycle_s
            else f"the range of {low_s} to {high_s} s"
        )
        return Verdict("new", f"cycle {old_s} to {new_s} s, towards {goal}")
    if solution.harm and not harm_done(problem, solution.running, solution.agency):
        return Verdict("running", f"kept: with the best other plan, {solution.harm}")
    margin = PATTERN_MARGIN if situation.downloads else MARGIN
    if is_retiming(problem, solution):
        margin = RETIMING_MARGIN * (1 + 2 * max(1 - situation.since_retiming_s / RETIMING_REST_S, 0.0))
    if not saving >= situation.caution * margin:
        return Verdict("running", "kept: no plan saves enough to pay for the change")
    if situation.downloads and not situation.may_download:
        waits = "a better plan waits for the next download allowed"
        return (
            Verdict("agency", f"{AGENCY_KEPT}: {waits}")
            if on_agency_plan
            else Verdict("running", f"kept: {waits}")
        )
    if new_s != old_s:
        change = f"cycle {old_s} to {new_s} s, with new offsets and splits"
    elif problem.stage == "minor" or problem.hold_coordination:
        change = "new splits"
    else:
        change = "new offsets and splits"
    running_veh = weighted_veh(problem, solution.running)
    saving = min(saving, 1 - weighted_veh(problem, solution.new) / max(running_veh, 1e-6))
    if saving < MARGIN:
        return Verdict("new", f"{change}, to clear a queue or to keep a margin against harm")
    return Verdict("new", f"{change}: {saving:.1%} less delay predicted")


def better_left_alone(solution: Solution, *, already: bool) -> bool:
    """Whether the agency's plan, which is running, is clearly worse in the edges' hands than in the controllers'.

    A controller gives the arterial all the time that side streets leave. An edge cannot pass the maximum green.
    Each handover costs a transition, so a plan that is `already` left alone stays so until the loss has halved.
    """
    ours, theirs = solution.running, solution.agency
    streets = (ours.major_veh, theirs.major_veh), (ours.minor_veh, theirs.minor_veh)
    slight_veh = SLIGHT_VEH * len(solution.timings)
    share = 0.5 if already else 1.0
    return any(new - old > share * max(TRIMMING_GAIN * old, slight_veh) for new, old in streets)


def is_retiming(problem: Problem, solution: Solution) -> bool:
    """Whether the new plans move the cycle, or the end of any coordinated green, by more than a little."""
    for state, new in zip(problem.signals, solution.timings, strict=True):
        old, phases, number = (
            state.timing,
            state.signal.phase_table(),
            state.signal.plan.coordinated_phases[0],
        )
        old_s, new_s = (
            (each.zero_s + phase_windows(each.plan, phases)[number].end_s - problem.now_s) % each.plan.cycle_s
            for each in (old, new)
        )
        shift_s = math.remainder(new_s - old_s, new.plan.cycle_s)
        if max(abs(shift_s), abs(new.plan.cycle_s - old.plan.cycle_s)) > SMALL_SHIFT_S:
            return True
    return False


def same_times(old: TimedPlan, new: TimedPlan) -> bool:
    """True if the two differ by less than a controller can be told, so that the old one may stay."""
    shift_s = new.zero_s + new.plan.offset_s - old.zero_s - old.plan.offset_s
    return (
        old.plan.splits_s == new.plan.splits_s
        and old.plan.sequence == new.plan.sequence
        and old.plan.reference == new.plan.reference
        and abs(math.remainder(shift_s, old.plan.cycle_s)) < 1
    )
