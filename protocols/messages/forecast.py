"""What an edge senses."""

from typing import Annotated

from msgspec import Meta

from protocols.messages.parts import (
    Amount,
    FromEdge,
    Instant,
    Name,
    Part,
    Serial,
    Series,
)

Total = Annotated[float, Meta(ge=0, le=1e15)]


class Measured(Part, frozen=True, kw_only=True):
    """One lane group's running totals. Two with the same `since_s` differ by what happened between them.

    They grow by whole cycles, and only by those in which a source watched the group. So where `observed_s`
    has not grown, nothing is known.
    """

    since_s: Instant  # when the edge began these totals
    until_s: Instant  # the end of the last cycle in them
    observed_s: Total
    green_s: Total = 0.0  # protected or permitted
    greens: Serial = 0
    uncleared: Serial = 0  # greens that ended before the queue had cleared
    served_veh: Total = 0.0
    delay_veh_s: Total = 0.0  # control delay, from the estimated queue
    timed_veh: Serial = 0  # connected vehicles that were timed along the approach
    timed_delay_veh_s: Total = 0.0  # their control delay: a small sample, but free of the queue model
    # Through vehicles that are estimated to have been in a dilemma zone as a green ended. None: not counted.
    caught_veh: Total | None = None


class GroupForecast(Part, frozen=True, kw_only=True):
    """One lane group. Counts are for all its lanes; element k of a series is k seconds after the forecast."""

    group: Name
    valid: bool = True  # False: no source is working, and the figures are historical
    age_s: Amount = 0.0  # since the last observation behind it
    queue_veh: Amount
    queue_sd_veh: Amount = 0.0
    flow_vph: Amount  # demand, smoothed over the last several cycles
    flow_sd_vph: Amount | None = None
    sat_flow_vph: Amount
    queue_tenths_veh: Series = ()
    arrivals_hundredths_veh: Series = ()  # reaching the stop line, had they no queue to join
    measured: Measured | None = None  # None until a whole cycle has been observed


class SensingHealth(Part, frozen=True, kw_only=True):
    bsm_per_s: Amount = 0.0
    penetration: Annotated[float, Meta(ge=0, le=1)] | None = None
    clock_offset_s: Annotated[float, Meta(ge=-60, le=60)] | None = None  # BSM clock less the edge's
    detector_faults: dict[int, Name] = {}  # by channel


class Forecast(FromEdge, frozen=True, kw_only=True):
    """Queues and arrivals, twice a cycle."""

    serial: Serial = 0  # of the stage call that it answers; 0 if it was sent unasked
    groups: Annotated[tuple[GroupForecast, ...], Meta(max_length=128)]
