"""Where an approach's lanes lie. The bench builds its streets from this, and the edge matches tracks to it.

An approach runs straight into its node. Its left-turn bay straddles the street's centre line, as in a median,
and the other lanes follow to the right.
"""

import math
from typing import NamedTuple

from corridor.model import LANE_WIDTH_M, Approach

Point = tuple[float, float]


class Lane(NamedTuple):
    group: int  # its place among the approach's lane groups
    right_m: float  # of its centre from the street's centre line
    length_m: float  # back from the stop line; infinite unless it is a turn bay


def turn_deg(from_deg: float, to_deg: float) -> float:
    """The change of heading, from -180 to 180. A right turn is positive."""
    return math.remainder(to_deg - from_deg, 360)


def bearing_deg(start: Point, end: Point) -> float:
    return math.degrees(math.atan2(end[0] - start[0], end[1] - start[1])) % 360


def moved(point: Point, heading_deg: float, ahead_m: float, right_m: float = 0.0) -> Point:
    east, north = math.sin(math.radians(heading_deg)), math.cos(math.radians(heading_deg))
    return point[0] + ahead_m * east + right_m * north, point[1] + ahead_m * north - right_m * east


def approach_lanes(approach: Approach) -> list[Lane]:
    """From left to right. A lane between two longer ones is as long as the shorter of them."""
    groups, lengths_m = [], []
    for index, group in enumerate(approach.lane_groups):
        own_m = [group.bay_length_m] * group.bay_lanes + [math.inf] * (group.lanes - group.bay_lanes)
        lengths_m += own_m[::-1] if group.main_movement.turn in ("through", "right") else own_m
        groups += [index] * group.lanes
    lengths_m = [min(max(lengths_m[: i + 1]), max(lengths_m[i:])) for i in range(len(lengths_m))]
    left_edge_m = -lengths_m.index(math.inf) * LANE_WIDTH_M / 2
    return [
        Lane(group, left_edge_m + (index + 0.5) * LANE_WIDTH_M, length_m)
        for index, (group, length_m) in enumerate(zip(groups, lengths_m, strict=True))
    ]
