"""What an engineer sets about one edge agent's control."""

from typing import Annotated

from msgspec import Meta

from corridor.plan import MAX_CYCLE_S, Record, Reference
from edge_agent.sensing import SensingSettings
from protocols.messages import Delivery, Name

PatternNumber = Annotated[int, Meta(ge=1, le=253)]
Cycle = Annotated[int, Meta(ge=20, le=MAX_CYCLE_S)]


class AgentSettings(Record, frozen=True, kw_only=True):
    delivery: Delivery = "shadow"
    coordinator: Name = ""  # the only one to follow; empty for the first one heard
    spare_patterns: tuple[PatternNumber, PatternNumber] | None = None  # None: the last two that are empty
    writes_per_day: Annotated[int, Meta(ge=1, le=2000)] = 100
    min_cycle_s: Cycle = 30
    max_cycle_s: Cycle = 180
    max_wait_s: Annotated[float, Meta(ge=30, le=600)] = 180.0  # of a called phase, under phase control
    offset_reference: Reference | None = None  # where the controller does not say; None: the corridor file's
    sensing: SensingSettings = SensingSettings()

    def __post_init__(self) -> None:
        if self.min_cycle_s > self.max_cycle_s:
            raise ValueError("min_cycle_s is above max_cycle_s")
        if self.spare_patterns and len(set(self.spare_patterns)) != 2:
            raise ValueError("spare_patterns must be two different patterns")
