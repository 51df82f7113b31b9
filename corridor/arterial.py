"""The arterial as one line: how far along it each signal lies, and which way each approach runs.

These take a single arterial. `corridor.network.lines` gives each arterial of a network as one.
"""

import math
from itertools import accumulate

from corridor.geometry import bearing_deg, turn_deg
from corridor.model import Approach, Corridor, Signal


def stations_m(corridor: Corridor) -> dict[int, float]:
    points = [(signal.x_m, signal.y_m) for signal in corridor.signals]
    distances_m = accumulate(map(math.dist, points, points[1:]), initial=0.0)
    return {signal.id: station_m for signal, station_m in zip(corridor.signals, distances_m, strict=True)}


def forward_deg(corridor: Corridor, signal: Signal) -> float:
    """The arterial's heading at a signal, in the order in which the signals are listed."""
    place = [each.id for each in corridor.signals].index(signal.id)
    before, after = (
        corridor.signals[max(place - 1, 0)],
        corridor.signals[min(place + 1, len(corridor.signals) - 1)],
    )
    if before is after:
        return next((each.heading_deg for each in signal.approaches if each.major), 0.0)
    return bearing_deg((before.x_m, before.y_m), (after.x_m, after.y_m))


def direction(corridor: Corridor, signal: Signal, approach: Approach) -> int:
    """1 along the arterial in the order of the signals, -1 against it, 0 across it."""
    if not approach.major:
        return 0
    return 1 if abs(turn_deg(forward_deg(corridor, signal), approach.heading_deg)) < 90 else -1


def through_phases(corridor: Corridor, signal: Signal, way: int) -> tuple[int, ...]:
    """The phases of the busiest arterial lane group that runs this way."""
    groups = [
        group for approach, group in signal.lane_groups() if direction(corridor, signal, approach) == way
    ]
    return max(groups, key=lambda group: group.volume_vph).served_by if groups else ()
