"""The wait of a left turn with no arrow across the arterial, and its adjoint.

Such a turn goes in the lulls between the opposing platoons. The offsets that suit those platoons best put the red
in the lull, so a model that knew only the mean opposing flow would starve the turn without seeing it.

The turn is light, so each driver waits alone, and in each bin goes with a chance that falls steeply as the opposing
flow of that bin rises. Example: with 0.5 vehicles a second opposite, the wait for a gap is about two minutes, so a
driver who comes with the platoon waits until it has passed. With 0.1 it is 3 s.
"""

import math

import numpy as np

from coordinator.optimizer.jit import Floats, compiled
from coordinator.optimizer.profiles import BINS

OPEN_ROAD_PER_S = 0.76  # how fast a driver goes when nothing comes
FADE_S = 9.1  # that falls by e for each vehicle that comes in this time
BEHIND_OTHERS_S = 37.0  # an overflow delay of this much doubles the wait
STAYING, QUEUE, OPEN = range(3)


@compiled
def run_turners(arrivals: Floats, capacity: Floats, opposing_vps: Floats, scale: float, out: Floats) -> float:
    """The mean number that wait, in the periodic steady state. `scale` turns a capacity into a hazard."""
    level = total_hazard = waiting = 0.0
    for index in range(BINS):
        out[OPEN, index] = scale * math.exp(-FADE_S * opposing_vps[index])
        hazard = out[OPEN, index] * capacity[index]
        out[STAYING, index], total_hazard = math.exp(-hazard), total_hazard + hazard
        level = (level + arrivals[index]) * out[STAYING, index]
    level /= -math.expm1(-max(total_hazard, 1e-9))
    for index in range(BINS):
        level = out[QUEUE, index] = (level + arrivals[index]) * out[STAYING, index]
        waiting += level
    return waiting / BINS


@compiled
def run_turners_adjoint(
    capacity: Floats, out: Floats, by_mean: float, arrival_slope: Floats, capacity_slope: Floats
) -> Floats:
    """Adds to the two slopes, and returns that by the opposing flow."""
    by_level, carried, staying = by_mean / BINS, 0.0, 1.0
    for index in range(BINS - 1, -1, -1):
        carried, staying = (carried + by_level) * out[STAYING, index], staying * out[STAYING, index]
    carried /= max(1 - staying, 1e-9)
    by_opposing = np.zeros(BINS)
    for index in range(BINS - 1, -1, -1):
        by_capacity = -(carried + by_level) * out[QUEUE, index] * out[OPEN, index]
        capacity_slope[index] += by_capacity
        by_opposing[index] = -FADE_S * by_capacity * capacity[index]
        carried = (carried + by_level) * out[STAYING, index]
        arrival_slope[index] += carried
    return by_opposing
