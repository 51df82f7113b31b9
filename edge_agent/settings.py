"""The edge daemon's settings file, and the files that it names."""

import ipaddress
from pathlib import Path
from typing import Annotated, NamedTuple

from msgspec import Meta, field

from corridor.errors import InputError
from corridor.files import load_corridor
from corridor.model import Corridor, NodeId, Signal
from corridor.plan import MAX_CYCLE_S, PhaseNumber, Record, Reference
from corridor.text import read_text
from corridor.tomlfile import load_toml
from edge_agent.radio import Tracker
from edge_agent.radio.broadcast_settings import PrioritySettings, SpatSettings
from edge_agent.sensing import SensingSettings
from protocols.messages import Delivery, Name
from protocols.mqtt import MqttSettings
from protocols.ntcip.settings import ControllerSettings
from protocols.rsu import SendSettings
from protocols.service import FileName, ServiceSettings

FORMAT_VERSION = 1
_MAX_MAP_FILE_BYTES = 200_000


PatternNumber = Annotated[int, Meta(ge=1, le=253)]
Cycle = Annotated[int, Meta(ge=20, le=MAX_CYCLE_S)]


class AgentSettings(Record, frozen=True, kw_only=True):
    """The `[control]` table."""

    delivery: Delivery = "shadow"  # the most that may be written; an order may ask for less
    coordinator: Name = ""  # the only one to follow; empty for the first one heard
    spare_patterns: tuple[PatternNumber, PatternNumber] | None = None  # None: the last two that are empty
    writes_per_day: Annotated[int, Meta(ge=1, le=2000)] = 100
    min_cycle_s: Cycle = 30
    max_cycle_s: Cycle = 180
    max_wait_s: Annotated[float, Meta(ge=30, le=600)] = 180.0  # of a called phase, under phase control
    max_greens_s: dict[PhaseNumber, Annotated[int, Meta(ge=1, le=255)]] = field(default_factory=dict)
    holds: bool = False  # holds and omits in place of calls, where the backup timer answers to us alone
    replace_free: bool = False  # keep control while the agency's schedule calls for free running
    yield_s: Annotated[float, Meta(ge=60, le=86_400)] = 180.0  # after another manager's last command
    offset_reference: Reference | None = None  # where the controller does not say; None: the corridor file's
    sensing: SensingSettings = SensingSettings()
    spat: SpatSettings | None = None
    priority: PrioritySettings | None = None

    def __post_init__(self) -> None:
        if self.min_cycle_s > self.max_cycle_s:
            raise ValueError("min_cycle_s is above max_cycle_s")
        if self.spare_patterns and len(set(self.spare_patterns)) != 2:
            raise ValueError("spare_patterns must be two different patterns")


class RecordingSettings(Record, frozen=True, kw_only=True):
    directory: FileName = "recording"  # in the state directory
    max_mb: Annotated[float, Meta(ge=1, le=100_000)] = 200.0


class RoadsideSettings(Record, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 4040
    senders: tuple[str, ...] = ("127.0.0.1",)  # Datagrams from any other address are counted and dropped.
    map_file: FileName | None = None  # a J2735 MAP in hex, for a unit that forwards none
    send: SendSettings | None = None  # where SPaT and answers to requests for priority go

    def __post_init__(self) -> None:
        for address in (self.host, *self.senders):
            ipaddress.ip_address(address)


class EdgeSettings(Record, frozen=True, kw_only=True):
    format: Annotated[int, Meta(ge=1)] = FORMAT_VERSION
    corridor: FileName
    signal: NodeId
    state_directory: FileName | None = None
    event_log: bool = False
    controller: ControllerSettings = ControllerSettings()
    roadside: RoadsideSettings = RoadsideSettings()
    control: AgentSettings = AgentSettings()
    mqtt: MqttSettings = MqttSettings()
    service: ServiceSettings = ServiceSettings()
    recording: RecordingSettings | None = None


class Site(NamedTuple):
    settings: EdgeSettings
    folder: Path  # from which the settings' paths count
    corridor: Corridor
    map_datagram: bytes | None


def load_site(path: Path) -> Site:
    settings = load_toml(path, EdgeSettings, FORMAT_VERSION)
    corridor = load_corridor(path.parent / settings.corridor)
    try:
        signal = corridor.signal(settings.signal)
    except InputError as error:
        raise InputError(f"{path}: signal: {error}") from error
    if unknown := settings.control.max_greens_s.keys() - signal.phase_table().keys():
        raise InputError(f"{path}: control.max_greens_s: signal {signal.id} has no phase {min(unknown)}")
    _check_broadcast(path, settings, signal)
    name = settings.roadside.map_file
    return Site(
        settings, path.parent, corridor, _read_map(path.parent / name, corridor, settings) if name else None
    )


def _check_broadcast(path: Path, settings: EdgeSettings, signal: Signal) -> None:
    spat, priority = settings.control.spat, settings.control.priority
    if (spat or priority) and not settings.roadside.send:
        table = "spat" if spat else "priority"
        raise InputError(f"{path}: control.{table}: it needs [roadside.send], with the roadside unit's host")
    for number, group in spat.groups.items() if spat else ():
        for phase in {group.protected, group.permitted} - {None, *signal.phase_table()}:
            raise InputError(f"{path}: control.spat.groups.{number}: signal {signal.id} has no phase {phase}")
    names = [each.id for each in signal.approaches]
    for name in (*priority.bus, *priority.truck) if priority else ():
        if name not in names:
            raise InputError(
                f"{path}: control.priority: signal {signal.id} has no approach {name!r}; it has {', '.join(names)}"
            )


def _read_map(path: Path, corridor: Corridor, settings: EdgeSettings) -> bytes:
    try:
        datagram = bytes.fromhex("".join(read_text(path, _MAX_MAP_FILE_BYTES).split()))
    except ValueError:
        raise InputError(f"{path}: not pairs of hex digits") from None
    tracker = Tracker(corridor, settings.signal, settings.control.sensing.radio)
    tracker.on_datagram(datagram, 1.0)
    if not tracker.counters["maps"]:
        raise InputError(f"{path}: not a J2735 MAP; see map_bodies and max_datagram_bytes")
    if tracker.map_id is None:
        raise InputError(
            f"{path}: no intersection in this MAP fits signal {settings.signal}; "
            "set intersection_id under [control.sensing.radio]"
        )
    return datagram
