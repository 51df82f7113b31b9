"""`tscs sim street`: traffic for the installed daemons."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from corridor.errors import InputError
from sim.options import DEFAULT_PENETRATION, Conditions
from tscs import bench
from tscs.commands.sim_run import _hardware
from tscs.terminal import CorridorFile, warn


def street(
    corridor_file: CorridorFile,
    prefix: Annotated[Path, typer.Option(help="The one that tscs install was given.")] = Path("/"),
    minutes: Annotated[int, typer.Option(min=1, max=1440, help="How long it runs.")] = 240,
    penetration: Annotated[
        float, typer.Option(min=0, max=1, help="The share of vehicles that are connected.")
    ] = DEFAULT_PENETRATION,
    demand: bench.DemandOption = "steady",
    conditions: Annotated[
        Conditions, typer.Option(help="With street, detectors err and some are dead.")
    ] = "street",
    seed: Annotated[int, typer.Option(min=0, help="The random seed.")] = 1,
    emulator_file: Annotated[
        Path | None, typer.Option("--emulator", help="A TOML file of options for the emulated controllers.")
    ] = None,
    hardware: Annotated[
        list[str] | None,
        typer.Option(metavar="SIGNAL=HOST:PORT", help="A controller in place of an emulator."),
    ] = None,
    community_file: Annotated[
        Path | None, typer.Option(help="Holds the SNMP community for --hardware, if that is not 'public'.")
    ] = None,
) -> None:
    """Run traffic, controllers and roadside units in real time, at the addresses that tscs install wrote."""
    from corridor.files import load_corridor
    from protocols.service import read_secret
    from sim.bench.spec import RunSpec
    from sim.emulator.options import load_options
    from sim.scenario import Scenario
    from sim.street import serve_street

    if math.isnan(penetration):
        raise InputError("--penetration: give a share from 0 to 1")
    corridor = load_corridor(corridor_file)
    community = read_secret(str(community_file), Path()) if community_file else "public"
    spec = RunSpec(
        scenario=Scenario(
            corridor=corridor, demand=demand, conditions=conditions, seed=seed, minutes=minutes
        ),
        emulator=load_options(emulator_file),
        hardware=tuple(_hardware(text, community) for text in hardware or ()),
        penetration=penetration,
    )
    for each in spec.hardware:
        corridor.signal(each.signal)
    outcome = serve_street(spec, prefix, partial(print, flush=True))
    print(f"The street ran for {outcome.seconds} s. Safety violations: {len(outcome.violations)}.")
    if outcome.violations:
        warn(outcome.violations[:10])
        raise InputError("the signals showed unsafe indications")


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(street)
