"""`tscs sim load`: a city against one coordinator."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from tscs import bench
from tscs.terminal import print_table, progress_bar


def load(
    signals: Annotated[int, typer.Option(min=1, max=4000, help="In corridors of eight.")] = 1000,
    seconds: Annotated[int, typer.Option(min=10, max=86_400, help="Of real time.")] = 300,
    workers: Annotated[int, typer.Option(min=1, max=256, help="The coordinator's solver processes.")] = 2,
    out: bench.Out = Path("out"),
) -> None:
    """Replay a city's forecasts through Mosquitto to a real coordinator, on loopback."""
    from sim.load.trial import load_trial

    with progress_bar("Loading") as progress:
        summary = asyncio.run(load_trial(signals, seconds, workers, out, progress))
    print_table(("Measure", "Value"), (pair for pair in summary.items() if pair[0] != "format"))


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(load)
