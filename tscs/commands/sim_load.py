"""`tscs sim load`: a city against one coordinator."""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from protocols.messages import Scheme
from tscs import bench
from tscs.terminal import print_table, progress_bar, warn


def load(
    signals: Annotated[int, typer.Option(min=1, max=10_000, help="In corridors of eight.")] = 1000,
    seconds: Annotated[int, typer.Option(min=10, max=86_400, help="Of real time.")] = 300,
    workers: Annotated[int, typer.Option(min=1, max=256, help="The coordinator's solver processes.")] = 2,
    scheduler: Annotated[
        str | None, typer.Option(help="The address of a Dask scheduler to solve on, in their place.")
    ] = None,
    scheme: Annotated[Scheme, typer.Option(help="Who times the greens.")] = "cycle-free",
    restart_broker: Annotated[
        bool, typer.Option("--restart-broker", help="Kill the broker half-way, and time the recovery.")
    ] = False,
    out: bench.Out = Path("out"),
) -> None:
    """Replay a city's messages through Mosquitto to a real coordinator, over TLS on loopback."""
    from coordinator.settings import SolverSettings
    from sim.load.trial import Trial, load_trial, prepare

    trial = Trial(
        signals, seconds, SolverSettings(workers=workers, scheduler=scheduler), scheme, restart_broker
    )
    with progress_bar("Loading") as progress:
        summary = asyncio.run(load_trial(trial, prepare(trial, out), out, progress))
    print_table(("Measure", "Value"), _rows(summary))
    if summary["tls_connections"] < signals or summary["corridors_served"] < summary["corridors"]:
        warn(
            ["some edges were not connected or had no plan, so these figures are not those of the whole city"]
        )


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, object]]:
    for key, value in summary.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{name}", "never" if each is None else each) for name, each in value.items())
        elif key != "format" and value is not None:
            yield key, value


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(load)
