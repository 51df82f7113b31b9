"""`tscs demo`: the whole loop on an invented corridor."""

from pathlib import Path
from typing import Annotated

import typer

from tscs import bench
from tscs.terminal import progress_bar


def demo(
    out: bench.Out = Path("out"),
    minutes: Annotated[
        int | None, typer.Option(min=1, max=1440, help="Measured time; by default 30, or 480 with --serve.")
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Run it live instead, with the operator console.")
    ] = False,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="Of the console, on 127.0.0.1.")] = 8080,
    speed: Annotated[float, typer.Option(min=1, max=1000, help="With --serve: times real time.")] = 4,
) -> None:
    """Compare baseline and adaptive control on four invented signals, over UDP, SNMP and MQTT."""
    from corridor.files import example_corridor, save_corridor
    from sim.bench.spec import RunSpec
    from sim.comparison import compare
    from sim.scenario import Scenario

    corridor = example_corridor()
    spec = RunSpec(
        scenario=Scenario(corridor=corridor, minutes=minutes or (480 if serve else 30)), transport="wire"
    )
    if serve:
        from sim.live import serve_live

        serve_live(spec, port, speed)
        return
    print(f"{corridor.name}: four signals, with {spec.penetration:.0%} of vehicles connected.", flush=True)
    with progress_bar("Simulating") as progress:
        summary = compare(spec, [1], out, progress)
    save_corridor(corridor, out / "example.toml")
    bench.print_summary(summary, out)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(demo)
