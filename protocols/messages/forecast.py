"""What an edge senses."""

from typing import Annotated

from msgspec import Meta

from protocols.messages.parts import (
    Amount,
    FromEdge,
    Name,
    Part,
    Serial,
    Series,
)

Count = Annotated[int, Meta(ge=0, le=100_000)]


class Measured(Part, frozen=True, kw_only=True):
    """How one lane group fared in the signal's last whole cycles, about five minutes. None is unknown."""

    window_s: Amount  # it has no gap in it
    ended_s: Amount = 0.0  # how long before the forecast the window ended
    green_s: Amount = 0.0  # in all, protected or permitted
    greens: Count = 0  # that ended in the window
    uncleared: Count | None = None  # those of them that ended before the queue had cleared
    served_veh: Amount | None = None
    delay_s: Amount | None = None  # mean control delay of those served, from the estimated queue
    timed_veh: Count = 0  # connected vehicles that were timed along the approach
    timed_delay_s: Amount | None = None  # their mean control delay: a small sample, but free of any model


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
    measured: Measured | None = None  # None until a whole cycle has been seen


class SensingHealth(Part, frozen=True, kw_only=True):
    bsm_per_s: Amount = 0.0
    penetration: Annotated[float, Meta(ge=0, le=1)] | None = None
    clock_offset_s: Annotated[float, Meta(ge=-60, le=60)] | None = None  # BSM clock less the edge's
    detector_faults: dict[int, Name] = {}  # by channel


class Forecast(FromEdge, frozen=True, kw_only=True):
    """Queues and arrivals, twice a cycle."""

    serial: Serial = 0  # of the stage call that it answers; 0 if it was sent unasked
    groups: Annotated[tuple[GroupForecast, ...], Meta(max_length=128)]
