"""What the controller will let the planner do, and the maximum greens that bound every wait without it."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from corridor.model import Signal
from corridor.plan import Phase, Plan, barrier_groups

WAIT_LIMIT_S = 147.0  # 150 s, less the time that a poll and a command take
ROOM = 1.4  # a maximum's length against the agency's green
ROOM_S = 4.0  # and in seconds, for short greens
LEAST_SHARE = 0.6  # of the agency's green, where that is long only for the sake of a crossing
ENOUGH_SHARE = 0.9  # of the cycle: the arterial needs no more, so the other phases then keep theirs
DEMAND_ROOM = 1.8  # against the counted volume, which may be old
DEMAND_ROOM_S = 8.0  # and in seconds, for the start of the queue and for chance
SAME_SPLIT_S = 2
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


def maximum_greens_s(signal: Signal, counted: Plan | None = None) -> dict[int, float]:
    """The maximum greens to give a controller that runs free under the planner.

    They are as long as they can be while no red passes the wait limit, even if every phase runs to its maximum.
    The arterial gets whatever the other phases leave, as it does in coordination. `counted` is the plan for the
    hour of the signal's volumes, if another runs now.
    """
    major = signal.major_phases()
    useful_s = {each.number: _useful_green_s(signal, each, counted or signal.plan) for each in signal.phases}

    def stretched(others: float, arterial: float, share: float) -> dict[int, float]:
        greens_s = {}
        for phase in signal.phases:
            agency_s = signal.plan.splits_s[phase.number] - phase.clearance_s
            room = arterial if phase.number in major else others
            green_s = agency_s * room + ROOM_S * min((room - 1) / (ROOM - 1), 1)
            if phase.number not in major:
                least_s = agency_s * (1.0 if phase.recall == "max" else min(share, 1.0))
                green_s = min(green_s, max(useful_s[phase.number], least_s))
            greens_s[phase.number] = float(math.ceil(max(green_s, phase.min_green_s) - 1e-6))
        return greens_s

    def fits(greens_s: Mapping[int, float]) -> bool:
        return longest_red_s(signal, greens_s) <= wait_limit_s(signal) and max(greens_s.values()) <= 200

    def raised(value: float, limit: float, greens_s: Callable[[float], Mapping[int, float]]) -> float:
        while value < limit and fits(greens_s(value + _STEP)):
            value += _STEP
        return value

    major_s = max((signal.plan.splits_s[number] for number in major), default=signal.plan.cycle_s)
    enough = ENOUGH_SHARE * signal.plan.cycle_s / major_s
    others = raised(1.0, ROOM, lambda room: stretched(room, room, LEAST_SHARE))
    arterial = raised(others, enough, lambda room: stretched(others, room, LEAST_SHARE))
    share = raised(LEAST_SHARE, 1.0, lambda share: stretched(others, arterial, share))
    return stretched(others, raised(arterial, 5.0, lambda room: stretched(others, room, share)), share)


def _useful_green_s(signal: Signal, phase: Phase, counted: Plan) -> float:
    """The most green that the phase's vehicles may need. A crossing gets its time whatever the maximum."""
    groups = [group for _, group in signal.lane_groups() if phase.number in group.served_by]
    load = max((group.volume_vph / group.sat_flow_vph for group in groups), default=0.0)
    # A plan that gives the phase more time than at the hour of the count expects more traffic.
    if not load or signal.plan.splits_s[phase.number] > counted.splits_s.get(phase.number, 0) + SAME_SPLIT_S:
        return math.inf
    return DEMAND_ROOM * load * signal.plan.cycle_s + DEMAND_ROOM_S
