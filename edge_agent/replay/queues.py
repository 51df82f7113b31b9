"""From the files that a user names to queue estimates: which device of the log is which signal, and the passes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from corridor.errors import InputError
from corridor.model import Corridor
from edge_agent.replay import layout
from edge_agent.replay.eventlog import LogReplay, Progress, QueueEstimate, fill_timeline, signal_channels
from edge_agent.replay.timeline import Timeline
from protocols.capture import Packet
from protocols.eventlog import DeviceLog, ReadOptions, open_log
from protocols.eventlog.cells import Warnings, device_id

_IDS_NAMED = 20


class Request(NamedTuple):
    logs: Sequence[Path]
    street: Corridor | Path  # or a detector table
    signal: str | None = None  # its id in the corridor or the table
    options: ReadOptions = ReadOptions()
    advance_m: float = 120.0
    utc_offset_h: float = 0.0  # of a log whose times have no zone, for captures


def estimate_queues(
    request: Request,
    warn: Callable[[str], None],
    stage: Callable[[str], Progress] = lambda _: lambda _: None,
    heard: Iterable[Packet] | None = None,
) -> Iterator[QueueEstimate]:
    """`stage` gives a progress bar for each pass. `heard` are a capture's packets. Raises InputError."""
    warnings, street, options = Warnings(warn), request.street, request.options
    table = layout.read_table(street, options.encoding, warnings) if isinstance(street, Path) else {}
    known = list(table) if isinstance(street, Path) else [str(signal.id) for signal in street.signals]
    owner = str(street) if isinstance(street, Path) else f"corridor {street.id}"
    asked = None if request.signal is None else device_id(request.signal)
    if asked is not None and asked not in known and known != [""]:
        raise InputError(f"{owner} has no signal {asked}; it has {', '.join(known[:_IDS_NAMED])}")
    wanted = options.device or asked or (known[0] if len(known) == 1 else "") or None
    with open_log(request.logs, options._replace(device=wanted), warnings, stage("Reading")) as log:
        signal = _signal(log, asked, options.device, known, owner, warnings)
        if isinstance(street, Path):
            phases = layout.phase_detectors(street, table[signal], warnings)
            channels = {channel for own in phases.values() for channel in own.zones + own.loops}
        else:
            channels = signal_channels(street.signal(int(signal)))
        with closing(Timeline(log.name, channels)) as timeline:
            fill_timeline(timeline, log, warnings, stage("Sorting"))
            log.close()  # Its temporary file is no longer needed.
            if isinstance(street, Path):
                street, signal = (
                    layout.stand_in(phases, timeline.first_flow_vph, request.advance_m),
                    str(layout.SIGNAL_ID),
                )
            ahead_s = 3600 * request.utc_offset_h if log.zone is None else 60 * log.zone
            datagrams = ((time_s + ahead_s, data) for time_s, data in heard or () if time_s is not None)
            replay = LogReplay(street, int(signal), log, timeline, warnings, datagrams)
            yield from replay.estimates(stage("Estimating"))
    if heard is not None and not replay.datagrams_used:
        warn("no captured packet falls within the log's time, so none is used; is --utc-offset right?")
    warnings.sum_up()


def _signal(
    log: DeviceLog, asked: str | None, device: str | None, known: list[str], owner: str, warnings: Warnings
) -> str:
    """The one of the `known` signals whose log this is."""
    if device is not None and log.device not in ("", device_id(device)):
        raise InputError(f"{log.name}: it has no device {device}; it has {log.device}")
    if known == [""]:
        return ""
    if asked is None:
        own = log.device or device_id(device or "")
        if own in known:
            return own
        if len(known) == 1 and (device or not own):
            return known[0]
        cause = f"is of device {own}, which {owner} does not have" if own else "names no device"
        raise InputError(
            f"{log.name}: the log {cause}; say with --signal which it is: {', '.join(known[:_IDS_NAMED])}"
        )
    if log.device not in ("", asked) and device is None:
        if log.device in known:
            raise InputError(
                f"{log.name}: the log is of signal {log.device}, not {asked}; to insist, give --device"
            )
        warnings.add("devices", f"{log.name}: its only device, {log.device}, is replayed as signal {asked}")
    return asked
