"""A lane group's queue at each coming second, given its arrivals and the greens that are expected."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from corridor.capacity import END_GAIN_S, START_LOSS_S, permitted_flow_vps
from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.queue import GroupQueue

Greens = Mapping[int, Sequence[tuple[float, float]]]

_BRAKING_S = 2.0  # a vehicle stops this much later than it would have passed the same place
_MAX_LEAD_S = 60


def _capacity(row: np.ndarray, queue: GroupQueue, greens: Greens, now_s: float) -> None:
    """Fill `row`, which is zero, with the vehicles that can leave in each coming second."""
    movement = queue.group.main_movement
    if not movement.phases and not movement.permitted_phases:
        row.fill(queue.sat_flow_per_s)
    elif queue.right_on_red:
        row.fill(queue.right_on_red_per_s())
    permitted_per_s = queue.sat_flow_per_s
    if queue.rival is not None:
        permitted_per_s = queue.lanes * permitted_flow_vps(queue.rival.flow_per_s)
    for phases, per_s in (
        (movement.permitted_phases, permitted_per_s),
        (movement.phases, queue.sat_flow_per_s),
    ):
        for phase in phases:
            for start_s, end_s in greens.get(phase, ()):
                first = max(round(min(start_s + START_LOSS_S - now_s, len(row))), 0)
                row[first : max(round(min(end_s + END_GAIN_S - now_s, len(row))), 0)] = per_s


def standing_queue(model: ApproachModel, queue: GroupQueue, arrivals: np.ndarray) -> float:
    """The vehicles that have stopped. Some stand behind others before they are due at the stop line.

    Those are taken out of `arrivals`, so that none is counted twice.
    """
    queue_veh = queue.queue_veh
    if queue.cleared or not queue_veh:
        return queue_veh
    per_vehicle_s = model.spacing_m / queue.lanes / model.speed_mps
    lead_s = model.reach_m(queue) / model.speed_mps - _BRAKING_S
    for second, vehicles in enumerate(arrivals[:_MAX_LEAD_S].tolist()):
        if second >= lead_s or queue_veh >= queue.storage_veh:
            break
        joined_veh = vehicles * min(lead_s - second, 1.0)
        arrivals[second] -= joined_veh
        queue_veh += joined_veh
        lead_s += 0.0 if queue.flowing else joined_veh * per_vehicle_s
    return queue_veh


def queue_series(
    groups: Sequence[tuple[ApproachModel, GroupQueue]],
    standing_veh: Sequence[float],
    arrivals: np.ndarray,
    greens: Greens,
    now_s: float,
) -> np.ndarray:
    """A row for each group. Element k is the standing queue k seconds from now."""
    count, horizon_s = arrivals.shape
    capacity = np.zeros_like(arrivals)
    for row, (_, queue) in zip(capacity, groups, strict=True):
        _capacity(row, queue, greens, now_s)
    arrived = np.zeros((count, horizon_s + 1))
    arrivals.cumsum(axis=1, out=arrived[:, 1:])
    balance = np.array(standing_veh)[:, None] + arrived[:, :-1]
    balance[:, 1:] -= capacity.cumsum(axis=1)[:, :-1]
    point = balance - np.minimum(np.minimum.accumulate(balance, axis=1), 0.0)
    # As in `standing_queue`, the back of a long queue stops vehicles early.
    per_vehicle_s, storage_veh = np.array(
        [(model.spacing_m / q.lanes / model.speed_mps, math.ceil(q.storage_veh)) for model, q in groups]
    ).T[:, :, None]
    lead_s = np.maximum(point * per_vehicle_s - _BRAKING_S, 0.0)
    places = (
        np.minimum(np.arange(horizon_s) + lead_s, horizon_s) + (horizon_s + 1) * np.arange(count)[:, None]
    )
    joined = np.interp(places, np.arange(arrived.size), arrived.ravel()) - arrived[:, :-1]
    joined[:, 0] = 0.0
    series: np.ndarray = np.minimum(point + joined, storage_veh)
    return series
