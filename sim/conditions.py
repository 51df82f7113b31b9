"""How a real street differs from an ideal one: detectors err, links take time, and the file is not quite right."""

import random
from typing import NamedTuple

from msgspec import structs

from corridor.model import Approach, Corridor, LaneGroup
from sim.options import Conditions


class Imperfections(NamedTuple):
    missed_share: float = 0.0  # of the vehicles at each detector
    added_share: float = 0.0
    dead_share: float = 0.0  # of the loops that only count
    snmp_latency_s: float = 0.0  # from request to reply
    snmp_loss: float = 0.0  # of exchanges
    broker_latency_s: float = 0.0
    volume_error: float = 0.0  # the most by which a value in the system's copy of the file is wrong
    capacity_error: float = 0.0  # of saturation flows and speeds
    heavy_vehicles: bool = False


IMPERFECTIONS: dict[Conditions, Imperfections] = {
    "ideal": Imperfections(),
    "street": Imperfections(0.05, 0.02, 0.05, 0.094, 0.01, 0.2, 0.3, 0.1, True),
}


def as_told(corridor: Corridor, imperfections: Imperfections, seed: int) -> Corridor:
    """The copy of the file that the system under test is given. Errors are uniform and independent."""
    chance = random.Random(f"told {seed}")

    def wrong(value: float, error: float) -> float:
        return value * (1 + chance.uniform(-error, error))

    def group(true: LaneGroup) -> LaneGroup:
        movements = tuple(
            structs.replace(each, volume_vph=wrong(each.volume_vph, imperfections.volume_error))
            for each in true.movements
        )
        sat_flow_vph = wrong(true.sat_flow_vph, imperfections.capacity_error)
        return structs.replace(true, movements=movements, sat_flow_vph=sat_flow_vph)

    def approach(true: Approach) -> Approach:
        speed_mps = wrong(true.speed_mps, imperfections.capacity_error)
        return structs.replace(true, speed_mps=speed_mps, lane_groups=tuple(map(group, true.lane_groups)))

    signals = tuple(
        structs.replace(each, approaches=tuple(map(approach, each.approaches))) for each in corridor.signals
    )
    return structs.replace(corridor, signals=signals)
