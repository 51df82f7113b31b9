"""Textbook figures to hold a baseline run against: the GEH statistic, and the HCM's capacity and delay."""

import math
from collections.abc import Iterator, Mapping

from corridor.capacity import END_GAIN_S, SNEAKERS_VEH, START_LOSS_S, permitted_flow_vps
from corridor.model import Approach, Corridor, LaneGroup, Signal


def geh(served_vph: float, counted_vph: float) -> float:
    return math.sqrt(2 * (served_vph - counted_vph) ** 2 / max(served_vph + counted_vph, 1e-9))


def capacity_vph(
    signal: Signal, approach: Approach, group: LaneGroup, greens_s: Mapping[int, float]
) -> float:
    movement, cycle_s, served_veh = group.main_movement, signal.plan.cycle_s, 0.0
    opposing = signal.opposing_groups(approach) if movement.turn in ("left", "u-turn") else []
    for number in group.served_by:
        green_s = max(greens_s[number] + END_GAIN_S - START_LOSS_S, 0.1)
        if opposing and number in movement.permitted_phases:
            ratio = min(max(each.volume_vph / each.sat_flow_vph for each in opposing), 0.99)
            open_s = max(green_s - (cycle_s - green_s) * ratio / (1 - ratio), 0.0)
            gaps_vps = permitted_flow_vps(sum(each.volume_vph for each in opposing) / 3600)
            served_veh += SNEAKERS_VEH + group.lanes * gaps_vps * open_s
        else:
            served_veh += green_s * group.sat_flow_vph / 3600
    return 3600 * served_veh / cycle_s if group.served_by else group.sat_flow_vph


def unsaturated_groups(corridor: Corridor) -> Iterator[tuple[Signal, LaneGroup]]:
    """Those with traffic, below v/c 0.9 at the file's splits."""
    for signal in corridor.signals:
        greens_s = {p.number: signal.plan.splits_s[p.number] - p.clearance_s for p in signal.phases}
        for approach, group in signal.lane_groups():
            if 0 < group.volume_vph < 0.9 * capacity_vph(signal, approach, group, greens_s):
                yield signal, group


def hcm_delay_s(group: LaneGroup, capacity: float, cycle_s: float, hours: float) -> float:
    """Uniform and incremental delay, for random arrivals at an isolated signal."""
    green_share, degree = min(capacity / group.sat_flow_vph, 0.999), group.volume_vph / capacity
    uniform_s = 0.5 * cycle_s * (1 - green_share) ** 2 / (1 - min(degree, 1.0) * green_share)
    return uniform_s + 900 * hours * (
        degree - 1 + math.sqrt((degree - 1) ** 2 + 4 * degree / (capacity * hours))
    )
