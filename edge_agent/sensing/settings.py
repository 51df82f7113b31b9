"""The `sensing` table of the edge agent's settings."""

from typing import Annotated

from msgspec import Meta

from corridor.capacity import QUEUE_SPACING_M
from corridor.plan import Record
from edge_agent.radio import RadioSettings


class SensingSettings(Record, frozen=True, kw_only=True):
    radio: RadioSettings = RadioSettings()
    jam_spacing_m: Annotated[float, Meta(ge=5, le=20)] = QUEUE_SPACING_M  # front to front, when standing
