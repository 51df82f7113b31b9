"""Keeps the planner from making a yellow trap that the agency's plan does not have.

A left turn that is permitted on a circular green is trapped if its yellow comes while opposing traffic keeps its
green. With lagging arrows, the agency avoids that by ending the opposing green no later. So must the planner.
"""

from corridor.model import Signal
from corridor.plan import split_starts_s

TOGETHER_S = 1.5


def must_end_with(signal: Signal) -> dict[int, set[int]]:
    """For each phase that permits a left turn, the opposing phases that the agency ends no later."""
    plan, starts_s = signal.plan, split_starts_s(signal.plan)
    yellows_s = {
        p.number: starts_s[p.number] + plan.splits_s[p.number] - p.clearance_s for p in signal.phases
    }
    found: dict[int, set[int]] = {}
    for approach, group in signal.lane_groups():
        opposing = {number for each in signal.opposing_groups(approach) for number in each.served_by}
        for movement in group.movements:
            if movement.turn in ("left", "u-turn") and movement.display == "circular":
                for number in movement.permitted_phases:
                    no_later = (
                        each for each in opposing if yellows_s[each] <= yellows_s[number] + TOGETHER_S
                    )
                    found.setdefault(number, set()).update(each for each in no_later if each != number)
    return found
