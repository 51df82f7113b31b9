"""What the parts of the edge agent hand each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class DetectorCounts(NamedTuple):
    """One period of the controller's volume and occupancy table, by channel."""

    period_s: float
    end_s: float  # best estimate of when the period closed, on the edge's clock
    volume: Mapping[int, int]
    occupancy: Mapping[int, float]  # 0 to 1; holds only the channels that were read
    faulted: frozenset[int] = frozenset()  # the controller reported a fault code or an overflow


@dataclass(frozen=True, slots=True)
class ControllerSample:
    """One poll. In each mask, bit 0 is phase or channel 1."""

    time_s: float  # midway between request and answer, on the edge's clock
    greens: int
    yellows: int
    vehicle_calls: int = 0
    ped_calls: int = 0
    walks: int = 0
    ped_clears: int = 0
    detectors_on: int = 0
    counts: DetectorCounts | None = None  # present once per period


class Outlook(NamedTuple):
    """A lane group's near future."""

    valid: bool
    queue_veh: float
    arrivals_veh: Sequence[float]  # reaching the stop line in each coming second, had they no queue to join
    flow_vph: float
    sat_flow_vph: float
    waiting_s: float = 0.0  # of the vehicle at the head of the queue
    # For through traffic: vehicles seen to be moving, by the second in which they would reach the stop line.
    unimpeded_veh: Sequence[float] = ()
    inside_veh: int = 0  # connected left turners from a shared lane, who wait beyond the stop line
    past_zone_veh: float = 0.0  # of the queue, those between a set-back zone and the stop line


class PhaseWishes(NamedTuple):
    """What the planner wants of the controller now, by phase number. Delivery chooses how to say it."""

    keep: frozenset[int] = frozenset()  # not to end of their own accord, now or once they turn green
    end: frozenset[int] = frozenset()  # greens to end as soon as the controller allows
    call: frozenset[int] = frozenset()  # to be served, whatever their detectors say
    omit: frozenset[int] = frozenset()
    announce: tuple[tuple[int, ...], ...] = ()  # greens to end together, once notice has been given
