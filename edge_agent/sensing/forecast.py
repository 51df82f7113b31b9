"""A lane group's queue at each coming second, given its arrivals and the greens that are expected."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from corridor.capacity import END_GAIN_S, START_LOSS_S, permitted_flow_vps
from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.queue import GroupQueue

Greens = Mapping[int, Sequence[tuple[float, float]]]

_BRAKING_S = 2.0  # a vehicle stops this much later than it would have passed the same place


def _open_share(phases: Sequence[int], greens: Greens, now_s: float, horizon_s: int) -> np.ndarray:
    """How much of each coming second is effective green for any of the phases."""
    share = np.zeros(horizon_s)
    for phase in phases:
        for start_s, end_s in greens.get(phase, ()):
            first = max(round(start_s + START_LOSS_S - now_s), 0)
            share[first : max(round(min(end_s + END_GAIN_S - now_s, horizon_s)), 0)] = 1.0
    return share


def _capacity(queue: GroupQueue, greens: Greens, now_s: float, horizon_s: int) -> np.ndarray:
    movement = queue.group.main_movement
    if not queue.group.served_by:
        return np.full(horizon_s, queue.sat_flow_per_s)
    capacity = _open_share(movement.phases, greens, now_s, horizon_s) * queue.sat_flow_per_s
    if movement.permitted_phases:
        permitted_per_s = queue.sat_flow_per_s
        if queue.rival is not None:
            permitted_per_s = queue.lanes * permitted_flow_vps(queue.rival.flow_per_s)
        permitted = _open_share(movement.permitted_phases, greens, now_s, horizon_s)
        capacity = np.maximum(capacity, permitted * permitted_per_s)
    if queue.right_on_red:
        capacity = np.maximum(capacity, queue.right_on_red_per_s())
    return np.asarray(capacity)


def standing_queue(model: ApproachModel, queue: GroupQueue, arrivals: list[float]) -> float:
    """The vehicles that have stopped. Some stand behind others before they are due at the stop line.

    Those are taken out of `arrivals`, so that none is counted twice.
    """
    queue_veh = queue.queue_veh
    if queue.cleared or not queue_veh:
        return queue_veh
    per_vehicle_s = model.spacing_m / queue.lanes / model.speed_mps
    lead_s = model.reach_m(queue) / model.speed_mps - _BRAKING_S
    for second, vehicles in enumerate(arrivals):
        if second >= lead_s or queue_veh >= queue.storage_veh:
            break
        joined_veh = vehicles * min(lead_s - second, 1.0)
        arrivals[second] -= joined_veh
        queue_veh += joined_veh
        lead_s += 0.0 if queue.flowing else joined_veh * per_vehicle_s
    return queue_veh


def queue_series(
    model: ApproachModel,
    queue: GroupQueue,
    standing_veh: float,
    arrivals: Sequence[float],
    greens: Greens,
    now_s: float,
) -> np.ndarray:
    """Element k is the standing queue k seconds from now."""
    horizon_s = len(arrivals)
    arrived = np.concatenate(([0.0], np.cumsum(arrivals)))
    balance = standing_veh + arrived[:-1]
    balance[1:] -= np.cumsum(_capacity(queue, greens, now_s, horizon_s))[:-1]
    point = balance - np.minimum(np.minimum.accumulate(balance), 0.0)
    # As in `standing_queue`, the back of a long queue stops vehicles early.
    lead_s = np.maximum(point * (model.spacing_m / queue.lanes / model.speed_mps) - _BRAKING_S, 0.0)
    seconds = np.arange(horizon_s + 1)
    joined = np.interp(seconds[:-1] + lead_s, seconds, arrived) - arrived[:-1]
    joined[0] = 0.0
    series: np.ndarray = np.minimum(point + joined, math.ceil(queue.storage_veh))
    return series
