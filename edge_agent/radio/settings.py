"""The `sensing.radio` table of the edge agent's settings."""

from typing import Annotated

from msgspec import Meta

from corridor.plan import Record


class RadioSettings(Record, frozen=True, kw_only=True):
    use_map: bool = True  # False: the corridor file's geometry, even where a MAP is heard
    # None: the MAP that lies at the signal's position, or else has its id.
    intersection_id: Annotated[int, Meta(ge=0, le=65_535)] | None = None
    map_bodies: bool = False  # take a datagram in no known envelope for MapData with no frame
    max_datagrams_per_s: Annotated[int, Meta(ge=1, le=100_000)] = 4000
    max_datagram_bytes: Annotated[int, Meta(ge=100, le=65_535)] = 8192
    max_tracks: Annotated[int, Meta(ge=1, le=20_000)] = 1000
