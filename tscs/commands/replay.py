"""`tscs replay`: the estimator on recorded inputs."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, TextIO

import typer

from corridor.errors import InputError
from tscs.terminal import progress_bar, warn

_QUIET_BYTES = 5_000_000  # Less is over before a bar could be read.


def replay(
    source: Annotated[
        list[Path],
        typer.Argument(help="An edge's recording; or event logs, their folders or archives, and captures."),
    ],
    corridor_file: Annotated[
        Path | None, typer.Option("--corridor", help="For a log or a capture: the corridor file.")
    ] = None,
    detectors: Annotated[
        Path | None, typer.Option(help="For a log with no corridor file: a detector table, as atspm has it.")
    ] = None,
    signal: Annotated[
        str | None, typer.Option(help="The signal, by its id in the corridor or the table.")
    ] = None,
    device: Annotated[str | None, typer.Option(help="Its id in the log, if that is another.")] = None,
    advance_m: Annotated[
        int, typer.Option(min=20, max=1000, help="With --detectors: advance loops' setback.")
    ] = 120,
    encoding: Annotated[
        str | None, typer.Option(help="The code page of the log and the table, such as cp1250.")
    ] = None,
    day_first: Annotated[bool, typer.Option("--day-first", help="Read 3/4/2026 as 3 April.")] = False,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Warn of a log's unreadable rows, and go on.")
    ] = False,
    utc_offset: Annotated[
        float,
        typer.Option(min=-14, max=14, help="With a capture: the hours by which the log's clock leads UTC."),
    ] = 0.0,
) -> None:
    """Reproduce a recording's forecasts, estimate a log's queues, or list a capture's vehicles."""
    from corridor.files import load_corridor
    from edge_agent.replay.captures import holds_datagrams, packets
    from edge_agent.replay.eventlog import QueueEstimate
    from edge_agent.replay.queues import Request, estimate_queues
    from protocols.eventlog import ReadOptions

    if corridor_file and detectors:
        raise InputError("give --corridor or --detectors, not both")
    captures = [path for path in source if holds_datagrams(path)]
    logs = [path for path in source if path not in captures]
    if captures and detectors:
        raise InputError(
            f"{captures[0]}: a detector table has no geometry to place vehicles on; give --corridor"
        )
    if not logs:
        _list_vehicles(captures, corridor_file, signal)
    elif street := detectors or (corridor_file and load_corridor(corridor_file)):
        options = ReadOptions(device, encoding, day_first, skip_bad_rows)
        request = Request(logs, street, signal, options, advance_m, utc_offset)
        output = sys.stdout  # A progress bar takes `sys.stdout` over.
        with _stages(logs) as stage:
            heard = packets(captures, _warn) if captures else None
            _write(output, QueueEstimate._fields, estimate_queues(request, _warn, stage, heard))
    else:
        for path in source:
            _replay_recording(path)


def _warn(text: str) -> None:
    warn([text])


def _write(output: TextIO, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The header waits for the first row, so that a refusal prints nothing."""
    from corridor.text import spreadsheet_csv

    for index, row in enumerate(rows):
        output.write(spreadsheet_csv([row] if index else [head, row]))


@contextmanager
def _stages(logs: Sequence[Path]) -> Iterator[Callable[[str], Callable[[float], None]]]:
    """Gives a function that ends the last progress bar and begins the next."""
    from protocols.eventlog.archives import log_files

    size, rows_shown = sum(path.stat().st_size for path, _ in log_files(logs)), sys.stdout.isatty()
    with ExitStack() as bars:

        def stage(title: str) -> Callable[[float], None]:
            bars.close()
            if (size < _QUIET_BYTES and not sys.stderr.isatty()) or (rows_shown and title == "Estimating"):
                return lambda _: None
            show = bars.enter_context(progress_bar(title))
            bars.push(lambda error, *_: None if error else show(1.0))
            return show

        yield stage


def _list_vehicles(captures: Sequence[Path], corridor_file: Path | None, signal: str | None) -> None:
    from corridor.files import load_corridor
    from edge_agent.radio import Tracker
    from edge_agent.replay.captures import Sighting, packets, sightings

    tracker = None
    if corridor_file:
        corridor = load_corridor(corridor_file)
        ids = [str(each.id) for each in corridor.signals]
        if (signal := signal or (ids[0] if len(ids) == 1 else "")) not in ids:
            raise InputError(f"{corridor_file}: choose one of its signals with --signal: {', '.join(ids)}")
        tracker = Tracker(corridor, int(signal))
    placed = 0

    def counted() -> Iterator[Sighting]:
        nonlocal placed
        for each in sightings(str(captures[0]), packets(captures, _warn), tracker):
            placed += each.approach is not None
            yield each

    _write(sys.stdout, Sighting._fields, counted())
    if tracker and not placed:
        _warn(
            f"no vehicle is placed on signal {signal}'s approaches; that needs times, and a MAP or the true origin"
        )
    print("A capture holds no greens. For queues, give the signal's event log with it.", file=sys.stderr)


def _replay_recording(source: Path) -> None:
    import msgspec

    from edge_agent.replay.recording import replay_recording

    count = same = cut = other = 0
    for each in replay_recording(source):
        print(msgspec.json.encode(each.forecast).decode())
        count, same, cut = count + 1, same + each.as_recorded, cut + (not each.from_start)
        other += not each.same_version
    why = f" {cut} follow a part that is gone, and can only come close." if cut else ""
    if other and same < count:
        why += f" {other} were recorded by another version of tscs, whose estimator gave other figures."
    if not count:
        why = " The recording ends before the first forecast."
    print(f"{same} of {count} forecasts are as recorded.{why}", file=sys.stderr)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(replay)
