"""Delay from queues that are in each other's way: at the mouth of a turn bay, and back along a short link.

A queue's reach is the number of vehicles per lane that stop in one cycle, with those left from the last.

Example: a 45 m bay holds 6 vehicles. If the through queue beside it reaches back 10, then 4 of those 10
stand behind the mouth, and so do as many of the drivers who would turn. They miss a leading arrow.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from coordinator.optimizer.tape import Number, Term
from corridor.capacity import QUEUE_SPACING_M
from corridor.model import Approach, LaneGroup

SPREAD = 1.7  # half the range of a queue's reach, in standard deviations
SPILLBACK_S = 0.66  # lost by each driver, for each vehicle per lane that the link cannot hold
# Shares of a bay's red. The first is lost by through drivers beside a bay that overflows, the others by a
# driver who cannot reach the bay: for a leading arrow, for any other left turn, and for a right turn.
SPILL_BLOCKED = 0.36
LEADING_BLOCKED = 0.46
LEFT_BLOCKED = 0.19
RIGHT_BLOCKED = 0.28
# Multiples of another lane group's overflow delay, for those who stand in the same queue.
HELD_BY_THROUGH = 0.93
HELD_BY_BAY = 1.6
# How much of the capacity that depends on a shared queue is lost, in a lone through lane and in a bay.
THROUGH_STARVED = 0.92
BAY_STARVED = 0.44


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
        beside_vph = main.volume_vph / main.lanes
        share = BAY_STARVED * beside_vph / (beside_vph + group.volume_vph + 1e-6)
        return (capacity_veh - _bay_veh(group) * group.lanes).excess(2.0) * share
    # Drivers who may turn from the lane as well as from the bay fill both.
    bays = [each for each in bays if each.main_movement.turn not in {m.turn for m in main.movements}]
    if group is not main or main.lanes > 1 or not any(each.volume_vph for each in bays):
        return 0.0
    stored_veh, share = _turning(main, bays)
    return (capacity_veh - stored_veh).excess(2.0) * (THROUGH_STARVED * share)


def gap_share(approach: Approach, group: LaneGroup, cycle_veh: float) -> float:
    """For several through lanes, which `starved_veh` leaves whole: how much of their queue is gaps as it leaves.

    Each driver who stood behind the mouth of a bay and turns into it leaves one.
    """
    main, bays = _lanes(approach)
    if group is not main or main.lanes == 1 or not any(each.volume_vph for each in bays):
        return 0.0
    stored_veh, share = _turning(main, bays)
    return share * max(1 - stored_veh * main.lanes / cycle_veh, 0.0)


def _turning(main: LaneGroup, bays: Collection[LaneGroup]) -> tuple[float, float]:
    """How many vehicles a lane holds beyond the bays' mouths, and the share of the traffic that is bound for them."""
    turning_vph = sum(each.volume_vph for each in bays)
    stored_veh = sum(_bay_veh(each) * each.volume_vph for each in bays) / turning_vph
    return stored_veh, turning_vph / (turning_vph + main.volume_vph)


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
    held_s: dict[str, Term] = {}  # with no lane to pass in, all wait for a bay that overflows
    for group in bays:
        own, bay_veh = queues[group.id], _bay_veh(group)
        spilled = (own.reach_veh - bay_veh).excess(SPREAD * bay_veh**0.5) / (own.reach_veh + 1)
        yield main.id, spilled * own.red_s * (SPILL_BLOCKED / main.lanes)
        if main.lanes == 1:
            held_s[group.id] = spilled * own.overflow_s * HELD_BY_BAY
            yield main.id, held_s[group.id]
    for group in bays:
        closed = (beside.reach_veh - _bay_veh(group)).excess(width_veh) / (beside.reach_veh + 1)
        turn = group.main_movement.turn
        share = RIGHT_BLOCKED if turn == "right" else LEADING_BLOCKED if group.id in leading else LEFT_BLOCKED
        yield group.id, closed * (queues[group.id].red_s * share + beside.overflow_s * HELD_BY_THROUGH)
        yield from ((group.id, wait_s) for other, wait_s in held_s.items() if other != group.id)


def _lanes(approach: Approach) -> tuple[LaneGroup | None, list[LaneGroup]]:
    """The busiest lane group that has lanes of full length, and the groups that are only a bay."""
    bays = [group for group in approach.lane_groups if group.bay_lanes >= group.lanes]
    full = [group for group in approach.lane_groups if group.bay_lanes < group.lanes]
    return max(full, key=lambda group: group.volume_vph, default=None), bays


def _bay_veh(group: LaneGroup) -> float:
    return max(group.bay_length_m / QUEUE_SPACING_M, 1.0)
