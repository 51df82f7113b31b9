"""Delay from queues that are in each other's way: at the mouth of a turn bay, and back along a short link.

A queue's reach is the number of vehicles per lane that stop in one cycle, with those left from the last.

Example: a 45 m bay holds 6 vehicles. If the through queue beside it reaches 10 of its lane's 16 vehicles a
cycle, the mouth is closed to the last quarter of the arrivals, and those who would turn miss their arrow.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from coordinator.optimizer.tape import Number, Term
from corridor.capacity import QUEUE_SPACING_M
from corridor.model import Approach, LaneGroup

SPILL_S = 0.41  # what a through driver in the next lane loses for each vehicle that overflows a bay
LEFT_BLOCKED = 0.441  # of its red, lost again by a left turn that cannot reach its bay
RIGHT_BLOCKED = 0.307
SPILLBACK_S = 0.791  # lost for each vehicle that the link cannot hold
SPREAD = 1.7  # half the range of a queue's reach, in standard deviations


SHARED_OVERFLOW = 0.696
SHARED_BAY_OVERFLOW = 0.036
MAIN_STARVED = 0.963
BAY_STARVED = 0.479
LANE_POWER = 5.76
LAG_BLOCKED = 0.189
RIGHT_STARVED = 0.3


class Queue(NamedTuple):
    reach_veh: Term  # per lane
    red_s: Term
    overflow_s: Term  # the delay per vehicle from greens that do not clear


def starved_veh(approach: Approach, group: LaneGroup, capacity_veh: Term) -> Number:
    """The part of a cycle's capacity that is lost because a queue cannot get past the mouth of a bay.

    Once the vehicles that stood beyond the mouth have gone, a lane is fed from a queue that it shares.
    """
    main, bays = _lanes(approach)
    if main is None or not bays:
        return 0.0
    if group in bays:
        share = (
            (RIGHT_STARVED if group.main_movement.turn == "right" else BAY_STARVED)
            * main.volume_vph
            / main.lanes
        )
        share /= main.volume_vph / main.lanes + group.volume_vph + 1e-6
        return (capacity_veh - _bay_veh(group) * group.lanes).excess(2.0) * share
    turning_vph = sum(each.volume_vph for each in bays)
    if group is not main or not turning_vph:
        return 0.0
    stored_veh = sum(_bay_veh(each) * each.volume_vph for each in bays) / turning_vph * main.lanes
    share = turning_vph / (turning_vph + main.volume_vph)
    return (capacity_veh - stored_veh).excess(2.0) * (MAIN_STARVED * share / main.lanes**LANE_POWER)


def blocking_delays_s(
    approach: Approach, queues: Mapping[str, Queue], leading: Collection[str]
) -> Iterator[tuple[str, Term]]:
    """Lane groups of the approach, each with a further delay per vehicle."""
    main, bays = _lanes(approach)
    if main is None:
        return
    beside = queues[main.id]
    width_veh = (beside.reach_veh + 0.1).sqrt() * SPREAD
    if approach.from_node is not None:
        link_veh = (approach.length_m - 2 * approach.stop_line_m) / QUEUE_SPACING_M
        yield main.id, (beside.reach_veh - link_veh).excess(width_veh) * SPILLBACK_S
    for group in bays:
        own, bay_veh, movement = queues[group.id], _bay_veh(group), group.main_movement
        spilled = (own.reach_veh - bay_veh).excess(SPREAD * bay_veh**0.5) / (own.reach_veh + 1)
        yield main.id, spilled * (own.red_s * SPILL_S + own.overflow_s * SHARED_BAY_OVERFLOW) / main.lanes
        closed = (beside.reach_veh - bay_veh).excess(width_veh) / (beside.reach_veh + 1)
        share = (
            RIGHT_BLOCKED
            if movement.turn == "right"
            else LEFT_BLOCKED
            if group.id in leading
            else LAG_BLOCKED
        )
        yield group.id, closed * (own.red_s * share + beside.overflow_s * SHARED_OVERFLOW)


def _lanes(approach: Approach) -> tuple[LaneGroup | None, list[LaneGroup]]:
    """The busiest lane group that has lanes of full length, and the groups that are only a bay."""
    bays = [group for group in approach.lane_groups if group.bay_lanes >= group.lanes]
    full = [group for group in approach.lane_groups if group.bay_lanes < group.lanes]
    return max(full, key=lambda group: group.volume_vph, default=None), bays


def _bay_veh(group: LaneGroup) -> float:
    return max(group.bay_length_m / QUEUE_SPACING_M, 1.0)
