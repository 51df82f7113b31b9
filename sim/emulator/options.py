"""What vendors do differently, and what can go wrong."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from corridor.plan import Record
from corridor.tomlfile import load_toml

Channel = Annotated[int, Meta(ge=1, le=255)]
DottedOid = Annotated[str, Meta(pattern=r"\A[012]\.[0-9](\.[0-9]{1,9}){1,30}\Z")]


class EmulatorOptions(Record, frozen=True, kw_only=True):
    format: Literal[1] = 1
    transition: Literal["shortway", "add-only", "dwell"] = "shortway"
    # When a new pattern or an edit begins to run. With "new-pattern", an edit waits for a change of number.
    takes_effect: Literal["local-zero", "at-once", "new-pattern"] = "local-zero"
    transaction_required: bool = False  # for the pattern and split tables too
    exact_ring_sums: bool = False  # run free unless every ring adds up to the cycle
    max_packet_bytes: Annotated[int, Meta(ge=484, le=65_507)] = 1472
    v02_only: bool = False
    split_tables: tuple[Annotated[int, Meta(ge=1, le=16)], ...] = ()  # of patterns 1, 2 and so on
    backup_time_s: Annotated[int, Meta(ge=0, le=65_535)] = 20
    user_backup_time_s: Annotated[int, Meta(ge=0, le=65_535)] = 0  # unless 0, it replaces the other
    user_backup_objects: Annotated[tuple[DottedOid, ...], Meta(max_length=8)] = ()  # those that restart it
    volume_period_s: Annotated[int, Meta(ge=0, le=255)] = 1
    utc_offset_s: Annotated[int, Meta(ge=-43_200, le=43_200)] = 0
    daylight_saving: bool = False  # by the present US rule
    backs_up: bool = False  # with no call across the barrier, a ring returns straight to an earlier phase
    timing_plan: Annotated[int, Meta(ge=1, le=4)] | None = None  # Econolite's; the table shows only plan 1
    # What the standard leaves open
    cycle_zero_keeps_sequence: bool = True  # if not, it runs sequence 1 and reports pattern 254
    cycle_zero_keeps_modes: bool = True
    call_extends: bool = True
    # Faults
    force_off_clears: bool = True
    max_objects: Annotated[int, Meta(ge=1)] | None = None  # in one request; more are refused as tooBig
    latency_s: Annotated[float, Meta(ge=0, le=60)] = 0.0
    loss: Annotated[float, Meta(ge=0, le=1)] = 0.0  # of each request, and again of each answer
    clock_error_s: Annotated[float, Meta(ge=-86_400, le=86_400)] = 0.0
    clock_drift_s_per_day: Annotated[float, Meta(ge=-3600, le=3600)] = 0.0
    reboot_every_s: Annotated[int, Meta(ge=30)] | None = None
    stuck_detectors: tuple[Channel, ...] = ()
    dead_detectors: tuple[Channel, ...] = ()


# A backup timer that only a write to the holds restarts. An edge agent asks for one before it uses holds.
HOLD_TIMER = {"user_backup_time_s": 20, "user_backup_objects": ("1.3.6.1.4.1.1206.4.2.1.1.5.1.4.1",)}


def load_options(path: Path | None) -> EmulatorOptions:
    return load_toml(path, EmulatorOptions) if path else EmulatorOptions()
