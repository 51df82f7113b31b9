"""What the controller will let the planner do."""

from collections.abc import Mapping
from typing import NamedTuple

from corridor.model import Signal


class Limits(NamedTuple):
    max_greens_s: Mapping[int, float]  # in force in the controller; each counts from a conflicting call
    holds: bool = False  # holds and omits may be used


def maximum_greens_s(signal: Signal) -> dict[int, float]:
    """The maximum greens to give a controller that runs free under the planner."""
    splits_s = signal.plan.splits_s
    return {
        phase.number: float(round(max(1.5 * (splits_s[phase.number] - phase.clearance_s), phase.min_green_s)))
        for phase in signal.phases
    }
