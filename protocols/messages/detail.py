"""What the console shows of a signal: each green that it served, and its state from second to second."""

from typing import Annotated

from msgspec import Meta

from corridor.plan import PhaseNumber
from protocols.messages.parts import Amount, FromEdge, Instant, Name, Part

MAX_ARRIVALS = 1000
MAX_GREENS = 64
MAX_WATCH_S = 30
FAILED_OCCUPANCY = 0.8

Share = Annotated[float, Meta(ge=0, le=1)]
Tenths = Annotated[int, Meta(ge=-1_000_000, le=1_000_000)]
Numbers = Annotated[tuple[Annotated[int, Meta(ge=1, le=255)], ...], Meta(max_length=255)]


class Green(Part, frozen=True, kw_only=True):
    """One whole green of one phase, with the red before it and the yellow after. None is unknown."""

    phase: PhaseNumber
    start_s: Instant
    green_s: Amount
    yellow_s: Amount = 0.0
    red_s: Amount | None = None
    ended: Name = ""  # why
    green_occupancy: Share | None = None  # of the stop-bar zones together
    red_occupancy: Share | None = None  # in the first five seconds after the yellow
    # When each vehicle over an advance detector would reach the stop line, from `start_s`.
    arrival_tenths: Annotated[tuple[Tenths, ...], Meta(max_length=MAX_ARRIVALS)] | None = None
    ped_wait_s: Amount | None = None  # from the first call to the walk, if there was one

    @property
    def split_failure(self) -> bool | None:
        """The queue outlasted the green, by Purdue's test of the two occupancies."""
        if self.green_occupancy is None or self.red_occupancy is None:
            return None
        return min(self.green_occupancy, self.red_occupancy) >= FAILED_OCCUPANCY

    @property
    def arrivals_on_green(self) -> int | None:
        if self.arrival_tenths is None:
            return None
        end = round(10 * self.green_s)
        return sum(0 <= each < end for each in self.arrival_tenths)


class Observed(Part, frozen=True, kw_only=True):
    """The latest unbroken run of polls, and the greens that it has lately seen to their end."""

    from_s: Instant
    to_s: Instant
    greens: Annotated[tuple[Green, ...], Meta(max_length=MAX_GREENS)] = ()


class Watch(Part, frozen=True, kw_only=True):
    """Somebody is looking at this signal: send `Live` for so long."""

    corridor: Name
    signal: int
    for_s: Annotated[float, Meta(gt=0, le=MAX_WATCH_S)]


class Live(FromEdge, frozen=True, kw_only=True):
    """One poll, by phase and channel number. It holds counts of vehicles, never a vehicle."""

    greens: Numbers = ()
    yellows: Numbers = ()
    calls: Numbers = ()
    ped_calls: Numbers = ()
    walks: Numbers = ()
    ped_clears: Numbers = ()
    detectors_on: Numbers = ()
    flash: bool = False
    green_since_s: dict[PhaseNumber, Instant] = {}
    last_greens: dict[PhaseNumber, tuple[Amount, Name]] = {}  # how long each was, and why it ended
    queues_veh: dict[Name, Amount] = {}  # by lane group; one that is not known is left out
    connected_vehicles: Annotated[int, Meta(ge=0, le=100_000)] | None = None  # on the approaches
