"""What neighbouring edges tell each other."""

from typing import Annotated

from msgspec import Meta

from protocols.messages.parts import (
    MAX_STEPS,
    FromEdge,
    Instant,
    Part,
    Series,
)

INTENT_STEP_S = 2
MAX_PRICE_S = 60
MAX_WEIGHTED = 16


class LinkPrices(Part, frozen=True, kw_only=True):
    """The delay, beyond the usual, that a vehicle will cause at `to_node` if it leaves `from_node` in each step."""

    from_node: int
    to_node: int
    prices_s: Annotated[
        tuple[Annotated[int, Meta(ge=-MAX_PRICE_S, le=MAX_PRICE_S)], ...], Meta(max_length=MAX_STEPS)
    ]


class WeightedDeparture(Part, frozen=True, kw_only=True):
    """A vehicle with priority that is to leave `from_node` for `to_node`, this long after the intent's start."""

    from_node: int
    to_node: int
    after_s: Annotated[int, Meta(ge=0, le=MAX_STEPS)]
    weight: Annotated[float, Meta(ge=0, le=250)]  # in arterial vehicles


class Intent(Part, frozen=True, kw_only=True):
    """What a signal under phase control means to do, in steps of `INTENT_STEP_S` from `start_s`."""

    start_s: Instant
    hundredths_veh: dict[int, Series]  # to leave towards each node
    prices: Annotated[tuple[LinkPrices, ...], Meta(max_length=32)] = ()
    weighted: Annotated[tuple[WeightedDeparture, ...], Meta(max_length=MAX_WEIGHTED)] = ()


class Discharge(FromEdge, frozen=True, kw_only=True):
    """For the edges downstream: vehicles that left towards each node, in 1 s steps from `start_s`."""

    start_s: Instant
    hundredths_veh: dict[int, Series]
    intent: Intent | None = None  # if it has planned anew; the edges upstream read this too
