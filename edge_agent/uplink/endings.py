"""Why a green that the controller timed came to its end, as far as its length and the plan can tell."""

import math
from collections.abc import Mapping

from corridor.plan import Phase, phase_windows
from protocols.messages import TimedPlan

_NEAR_S = 1.6  # a poll, and the controller's whole-second clock


def infer_ending(
    number: int, start_s: float, end_s: float, phases: Mapping[int, Phase], pattern: TimedPlan | None
) -> str:
    """`pattern` is the coordination plan that the controller runs; None if it runs free."""
    phase, green_s = phases.get(number), end_s - start_s
    if phase is None:
        return ""
    if pattern and pattern.plan.splits_s.keys() == phases.keys():
        plan = pattern.plan
        window = phase_windows(plan, phases)[number]
        late_s = math.remainder(end_s - pattern.zero_s - window.yellow_s, plan.cycle_s)
        whole_split = abs(green_s - (window.yellow_s - window.green_s)) <= _NEAR_S
        if number in plan.coordinated_phases or abs(late_s) <= _NEAR_S or whole_split:
            return "force-off"
    return "max-out" if green_s >= phase.max_green_s - _NEAR_S / 2 else "gap-out"
