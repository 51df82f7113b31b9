"""What ties a corridor file to the SUMO scenario that it was imported from. Only the bench reads these."""

from typing import Annotated

from msgspec import Meta

from corridor.plan import PhaseNumber, Record, Seconds

MAX_PERIOD_S = 7 * 86_400

# One letter for each of a signal's links, as in SUMO's programs.
LinkStates = Annotated[str, Meta(pattern=r"\A[rgGyYsuoO]{1,1024}\Z")]


class Interval(Record, frozen=True, kw_only=True):
    state: LinkStates
    duration_s: Seconds


class Head(Record, frozen=True, kw_only=True):
    """What one phase shows. A stage also has the intervals by which its program goes on to the next stage."""

    phase: PhaseNumber
    green: LinkStates
    yellow: tuple[Interval, ...] = ()
    red: tuple[Interval, ...] = ()


class SumoSignal(Record, frozen=True, kw_only=True):
    id: str
    heads: Annotated[tuple[Head, ...], Meta(min_length=1)]  # stages are in their program's order


class SumoScenario(Record, frozen=True, kw_only=True):
    config: str  # the .sumocfg; a relative path starts from the corridor file's folder
    begin_s: Annotated[int, Meta(ge=0, le=2**31)]
    period_s: Annotated[int, Meta(ge=1, le=MAX_PERIOD_S)]
