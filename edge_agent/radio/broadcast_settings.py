"""The `[control.spat]` and `[control.priority]` tables. Each is off unless its table is there."""

from typing import Annotated, Literal

from msgspec import Meta, field

from corridor.model import Label
from corridor.plan import PhaseNumber, Record

MAX_NOTICE_S = 8.0


class GroupSettings(Record, frozen=True, kw_only=True):
    """The phases in which one of the MAP's signal groups has a green."""

    protected: PhaseNumber | None = None
    permitted: PhaseNumber | None = None

    def __post_init__(self) -> None:
        if self.protected == self.permitted:
            raise ValueError(
                "a signal group needs a protected phase, a permitted phase, or two different ones"
            )


class SpatSettings(Record, frozen=True, kw_only=True):
    notice_s: Annotated[float, Meta(ge=0, le=MAX_NOTICE_S)] = 4.0  # of the end of an arterial green; 0: none
    edition: Literal[2016, 2020, 2024] = 2024  # of J2735; they write an unknown time differently
    region: Annotated[int, Meta(ge=0, le=65_535)] | None = None  # where the MAP has none
    groups: dict[Annotated[int, Meta(ge=1, le=254)], GroupSettings] = field(default_factory=dict)


class PrioritySettings(Record, frozen=True, kw_only=True):
    """A role has priority only on the approaches that are listed for it."""

    bus: tuple[Label, ...] = ()
    truck: tuple[Label, ...] = ()
    bus_weight: Annotated[float, Meta(ge=1, le=250)] = 90.0  # in arterial vehicles
    truck_weight: Annotated[float, Meta(ge=1, le=100)] = 3.0
    max_presence_s: Annotated[float, Meta(ge=10, le=300)] = 150.0  # of one request
    reservice_s: Annotated[float, Meta(ge=0, le=3600)] = 300.0  # before a vehicle is served again
    max_share: Annotated[float, Meta(gt=0, le=0.5)] = (
        0.25  # of the time, in which an approach's requests count
    )

    def __post_init__(self) -> None:
        if not (self.bus or self.truck):
            raise ValueError("list the approaches that have priority, as bus or truck")
