"""The coordinator's settings file, and the files that it names."""

from pathlib import Path
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta

from coordinator.console.settings import ConsoleSettings
from coordinator.operations.notices import NotifySettings
from coordinator.optimizer.tuning import Tuning
from corridor.errors import InputError
from corridor.files import load_corridor
from corridor.model import Corridor, Identifier
from corridor.plan import Record
from corridor.tomlfile import load_toml
from protocols.messages import Directive
from protocols.mqtt import MqttSettings
from protocols.service import FileName, ServiceSettings

FORMAT_VERSION = 1


class CorridorEntry(Record, frozen=True, kw_only=True):
    file: FileName
    tuning: Tuning = Tuning()


class SolverSettings(Record, frozen=True, kw_only=True):
    workers: Annotated[int, Meta(ge=1, le=256)] = 2
    scheduler: str | None = None  # the address of a Dask scheduler, in place of local workers


class CoordinatorSettings(Record, frozen=True, kw_only=True):
    format: Annotated[int, Meta(ge=1)] = FORMAT_VERSION
    id: Identifier = "main"
    corridors: Annotated[tuple[CorridorEntry, ...], Meta(min_length=1, max_length=5000)]
    default_directive: Directive = "adaptive"  # where the operator has said nothing
    time_zone: str | None = None  # of the weekly schedule; None: this machine's
    state_directory: FileName | None = None
    retention_days: Annotated[int, Meta(ge=1, le=3650)] = 30
    detail_days: Annotated[int, Meta(ge=1, le=3650)] = 7  # of the record of each green
    solver: SolverSettings = SolverSettings()
    mqtt: MqttSettings = MqttSettings()
    service: ServiceSettings = ServiceSettings()
    console: ConsoleSettings | None = None
    notify: NotifySettings = NotifySettings()


class Centre(NamedTuple):
    settings: CoordinatorSettings
    folder: Path  # from which the settings' paths count
    corridors: dict[str, tuple[Corridor, Tuning]]
    zone: ZoneInfo | None


def load_centre(path: Path) -> Centre:
    settings = load_toml(path, CoordinatorSettings, FORMAT_VERSION)
    corridors = {}
    for entry in settings.corridors:
        corridor = load_corridor(path.parent / entry.file)
        if corridor.id in corridors:
            raise InputError(f"{path}: corridors: two files have the id {corridor.id}")
        corridors[corridor.id] = corridor, entry.tuning
    try:
        zone = ZoneInfo(settings.time_zone) if settings.time_zone else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"{path}: time_zone: {settings.time_zone!r} is not a zone such as America/Phoenix"
        ) from None
    return Centre(settings, path.parent, corridors, zone)
