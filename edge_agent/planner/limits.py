"""What the controller will let the planner do, and the maximum greens that bound every wait without it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from corridor.model import Signal
from corridor.plan import Phase, barrier_groups

WAIT_LIMIT_S = 147.0  # 150 s, less the time that a poll and a command take
ROOM = 1.4  # a maximum's length against the agency's green
ROOM_S = 4.0  # and in seconds, for short greens
LEAST_SHARE = 0.6  # of the agency's green, where that is long only for the sake of a crossing
DEMAND_ROOM = 1.8  # against the counted volume, which may be old
_STEP = 0.02


class Limits(NamedTuple):
    max_greens_s: Mapping[int, float]  # in force in the controller; each counts from a conflicting call
    holds: bool = False  # holds and omits may be used


def wait_limit_s(signal: Signal) -> float:
    """The longest that a call may wait. Under an agency's very long cycle, calls already wait longer."""
    return max(WAIT_LIMIT_S, signal.plan.cycle_s - 20.0)


def longest_red_s(signal: Signal, greens_s: Mapping[int, float]) -> float:
    """The longest that a call waits when every phase runs this long, or as long as its crossing if people use that.

    A pedestrian who just misses the walk waits through the rest of that phase's own green too.
    """
    crossed = [phase for phase in signal.phases if phase.ped_calls_per_h or phase.ped_recall]
    shown_s = {**greens_s, **{each.number: max(greens_s[each.number], each.ped_time_s) for each in crossed}}
    splits_s = {phase.number: shown_s[phase.number] + phase.clearance_s for phase in signal.phases}
    groups = barrier_groups(signal.plan.sequence)
    lengths_s = [max(sum(splits_s[number] for number in ring) for ring in rings) for rings in groups]
    return sum(lengths_s) - min([*shown_s.values(), *(each.walk_s for each in crossed)])


def maximum_greens_s(signal: Signal) -> dict[int, float]:
    """The maximum greens to give a controller that runs free under the planner.

    They are as long as they can be while no red passes the wait limit, even if every phase runs to its maximum.
    The arterial gets whatever the other phases leave, as it does in coordination.
    """
    major = signal.major_phases()
    agency_s = {
        phase.number: signal.plan.splits_s[phase.number] - phase.clearance_s for phase in signal.phases
    }
    needed_s = {
        phase.number: agency_s[phase.number] if phase.number in major else _vehicle_green_s(signal, phase)
        for phase in signal.phases
    }

    def stretched(others: float, arterial: float) -> dict[int, float]:
        greens_s = {}
        for phase in signal.phases:
            room = arterial if phase.number in major else others
            green_s = needed_s[phase.number] * room + ROOM_S * min((room - 1) / (ROOM - 1), 1)
            greens_s[phase.number] = float(math.ceil(max(green_s, phase.min_green_s) - 1e-6))
        return greens_s

    def fits(greens_s: Mapping[int, float]) -> bool:
        return longest_red_s(signal, greens_s) <= wait_limit_s(signal) and max(greens_s.values()) <= 200

    others = 1.0
    while others < ROOM and fits(stretched(others + _STEP, others + _STEP)):
        others += _STEP
    arterial = others
    while arterial < 5 and fits(stretched(others, arterial + _STEP)):
        arterial += _STEP
    return stretched(others, arterial)


def _vehicle_green_s(signal: Signal, phase: Phase) -> float:
    """The part of the agency's green that vehicles may need. A crossing gets its time whatever the maximum."""
    green_s = signal.plan.splits_s[phase.number] - phase.clearance_s
    groups = [group for _, group in signal.lane_groups() if phase.number in group.served_by]
    load = max((group.volume_vph / group.sat_flow_vph for group in groups), default=0.0)
    if not load or phase.recall == "max":
        return green_s
    return min(max(DEMAND_ROOM * load * signal.plan.cycle_s + ROOM_S, LEAST_SHARE * green_s), green_s)
