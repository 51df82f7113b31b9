"""When each stage begins.

The minor stage starts with the arterial's green at the busiest signal, and the major stage when that green
ends. Each therefore times greens that have not begun yet.
"""

import math
from dataclasses import dataclass

from corridor.model import Signal
from corridor.plan import phase_windows
from protocols.messages import Stage, StageCall, TimedPlan


@dataclass
class OpenStage:
    call: StageCall
    deadline_s: float
    solving: bool = False


def next_stage(
    signal: Signal, timing: TimedPlan, cycle_s: int, last: Stage, now_s: float
) -> tuple[Stage, float]:
    """The stage after `last` and its start, between a quarter and three quarters of `cycle_s` from now."""
    stage: Stage = "minor" if last == "major" else "major"
    windows = phase_windows(timing.plan, signal.phase_table())
    window = windows[min(signal.major_phases() or windows)]
    event_s = timing.zero_s + (window.green_s if stage == "minor" else window.end_s)
    wait_s = cycle_s / 2 + math.remainder(event_s - now_s - cycle_s / 2, timing.plan.cycle_s)
    return stage, now_s + min(max(wait_s, cycle_s / 4), cycle_s * 3 / 4)
