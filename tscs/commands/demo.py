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
    warmup_minutes: bench.Warmup = 15,
    serve: Annotated[
        bool, typer.Option("--serve", help="Run it live instead, with the operator console.")
    ] = False,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="Of the console, on 127.0.0.1.")] = 8080,
    speed: Annotated[float, typer.Option(min=1, max=1000, help="With --serve: times real time.")] = 4,
) -> None:
    """Compare each scheme with the baseline on four invented signals, over UDP, SNMP and MQTT."""
    from corridor.files import example_corridor, save_corridor
    from sim.bench.spec import RunSpec
    from sim.comparison import write_summary
    from sim.ladder import ladder
    from sim.scenario import Scenario

    corridor = example_corridor()
    scenario = Scenario(
        corridor=corridor, minutes=minutes or (480 if serve else 30), warmup_minutes=warmup_minutes
    )
    spec = RunSpec(scenario=scenario, transport="wire")
    if serve:
        from sim.live import serve_live

        serve_live(spec, port, speed)
        return
    print(f"{corridor.name}: four signals, under their own plan and under each scheme.", flush=True)
    with progress_bar("Simulating") as progress:
        found = ladder(spec, [1], out, progress)
    write_summary(found.summaries[spec.scheme], out)
    save_corridor(corridor, out / "example.toml")
    bench.print_ladder(found, out)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(demo)
