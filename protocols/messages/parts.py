"""What the messages have in common."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from corridor.plan import Plan

MAX_STEPS = 600

Instant = Annotated[float, Meta(ge=0, le=1e11)]
Amount = Annotated[float, Meta(ge=0, le=1e5)]
Name = Annotated[str, Meta(max_length=64)]
Text = Annotated[str, Meta(max_length=500)]
Serial = Annotated[int, Meta(ge=0, le=2**53)]
Series = Annotated[tuple[Annotated[int, Meta(ge=0, le=100_000)], ...], Meta(max_length=MAX_STEPS)]

Mode = Literal["shadow", "adaptive", "fallback", "preempted", "manual"]
Delivery = Literal["shadow", "pattern", "phase-control"]
Stage = Literal["major", "minor", "joint"]
Directive = Literal["adaptive", "shadow", "agency"]
Scheme = Literal["pattern", "plan", "in-step", "cycle-free"]  # each has more freedom than the one before


class Part(Struct, frozen=True, kw_only=True, omit_defaults=True):
    pass


class TimedPlan(Part, frozen=True, kw_only=True):
    """A plan tied to UTC: its offset counts from `zero_s`, and from each whole cycle before and after."""

    plan: Plan
    zero_s: Instant


class FromEdge(Part, frozen=True, kw_only=True):
    corridor: Name
    signal: int
    time_s: Instant
