"""Vehicles that are known to be coming fast. Ending the green could catch them in the dilemma zone."""

import math
from collections.abc import Sequence

import numpy as np

from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.connected import ConnectedVehicles

HORIZON_S = 12
IN_ZONE = slice(2, 5)  # 2.5 to 5.5 s from the line when the yellow began, half a poll before it was seen
_NONE = (0.0,) * HORIZON_S


def unimpeded_veh(
    model: ApproachModel, probes: ConnectedVehicles, index: int, now_s: float
) -> Sequence[float]:
    """For one lane group. Element k would reach the stop line between k and k + 1 seconds from now."""
    due = probes.unimpeded(index)
    if model.passing and not model.spilled:
        # Loops behind the bays also count those that will turn. A count is half a second old when it is read.
        share, travel_s = model.loop_shares[index], model.loop_m / model.speed_mps - 0.5
        due += [(time_s + travel_s, n * share) for time_s, n in model.passing if time_s + travel_s > now_s]
    if not due:
        return _NONE
    vehicles = [0.0] * (HORIZON_S + 1)
    for time_s, odds in due:
        # Each is shared between the two nearest seconds, so that its mean time is kept.
        if 0 < (ahead_s := time_s - now_s) < HORIZON_S:
            late, second = math.modf(ahead_s - 0.5) if ahead_s > 0.5 else (0.0, 0.0)
            vehicles[int(second)] += odds * (1 - late)
            vehicles[int(second) + 1] += odds * late
    return vehicles[:HORIZON_S]


def coming_veh(arrivals_veh: Sequence[float] | np.ndarray, placed_veh: Sequence[float]) -> np.ndarray:
    """A group's arrivals, with those that are placed at their own speed. The rest may be anywhere.

    A placed vehicle is among the arrivals already, and must not count twice. It is taken out of the peaks within a
    second of its place. What those lack is taken evenly from the rest.
    """
    series_veh = np.array(arrivals_veh, np.float32)
    if total_veh := sum(placed_veh):
        near_veh = series_veh[: len(placed_veh)]
        peaks = near_veh * np.minimum(near_veh, np.convolve(placed_veh, (1, 1, 1), "same"))
        own_veh = np.minimum(peaks * (total_veh / max(peaks.sum(), 1e-6)), near_veh)
        near_veh -= own_veh
        near_veh *= max(1 - (total_veh - own_veh.sum()) / max(near_veh.sum(), 1e-3), 0.0)
        near_veh += placed_veh
    return series_veh
