"""`tscs replay`: the estimator on recorded inputs."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from corridor.errors import InputError
from tscs.terminal import warn


def replay(
    source: Annotated[
        Path, typer.Argument(help="An edge's recording (folder or .rec), or an event log (CSV).")
    ],
    corridor_file: Annotated[
        Path | None, typer.Option("--corridor", help="For a log: the corridor file.")
    ] = None,
    detectors: Annotated[
        Path | None, typer.Option(help="For a log with no corridor file: a detector table, as atspm has it.")
    ] = None,
    signal: Annotated[int | None, typer.Option(help="The device, if the log has several.")] = None,
    advance_m: Annotated[
        int, typer.Option(min=20, max=1000, help="With --detectors: advance loops' setback.")
    ] = 120,
) -> None:
    """Reproduce a recording's forecasts as JSON lines, or estimate a log's queues as CSV."""
    if corridor_file and detectors:
        raise InputError("give --corridor or --detectors, not both")
    if corridor_file or detectors:
        _replay_log(source, corridor_file, detectors, signal, advance_m)
    elif source.suffix.lower() == ".csv":
        raise InputError(f"{source}: an event log needs --corridor or --detectors")
    else:
        _replay_recording(source)


def _replay_recording(source: Path) -> None:
    import msgspec

    from edge_agent.replay.recording import replay_recording

    count = same = cut = 0
    for each in replay_recording(source):
        print(msgspec.json.encode(each.forecast).decode())
        count, same, cut = count + 1, same + each.as_recorded, cut + (not each.from_start)
    why = f" {cut} follow a part that is gone, and can only come close." if cut else ""
    print(f"{same} of {count} forecasts are as recorded.{why}", file=sys.stderr)


def _replay_log(
    source: Path, corridor_file: Path | None, detectors: Path | None, signal: int | None, advance_m: float
) -> None:
    from corridor.files import load_corridor
    from corridor.text import spreadsheet_csv
    from edge_agent.replay.eventlog import QueueEstimate, estimate_queues
    from edge_agent.replay.layout import corridor_from_table
    from protocols.eventlog import read_events

    devices = read_events(source)
    device = next(iter(devices)) if signal is None and len(devices) == 1 else signal
    if device is None or device not in devices:
        raise InputError(
            f"{source}: choose a device with --signal; it has {sorted(devices)[:50] or 'no events'}"
        )
    events = devices[device]
    if detectors:
        corridor = corridor_from_table(detectors, device, events, advance_m, lambda text: warn([text]))
    else:
        corridor = load_corridor(corridor_file or Path())
    rows = [
        (datetime.fromtimestamp(each.time_s, UTC).isoformat(" ", "milliseconds")[:21], *each[1:])
        for each in estimate_queues(corridor, device, events)
    ]
    sys.stdout.write(spreadsheet_csv([("time", *QueueEstimate._fields[1:]), *rows]))


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(replay)
