"""`tscs edge`, `tscs coordinator` and `tscs emulator`: the programs that run until they are stopped."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from tscs.terminal import CorridorFile, Settings


def edge(
    config: Settings,
    release: Annotated[
        bool, typer.Option("--release", help="Only take back what a dead agent left in the controller.")
    ] = False,
) -> None:
    """Run one intersection's edge agent."""
    from edge_agent.daemon import clean_up, serve
    from edge_agent.settings import load_site

    asyncio.run((clean_up if release else serve)(load_site(config)))


def coordinator(config: Settings) -> None:
    """Run the coordinator of one or more corridors, and its operator console."""
    from coordinator.daemon import serve
    from coordinator.settings import load_centre

    asyncio.run(serve(load_centre(config)))


def emulator(
    corridor_file: CorridorFile,
    signal: Annotated[int, typer.Option(help="The signal's id in the corridor file.")],
    port: Annotated[int, typer.Option(min=1, max=65_535, help="The UDP port for SNMP.")] = 1161,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    options_file: Annotated[
        Path | None, typer.Option("--options", help="A TOML file of vendor differences and faults.")
    ] = None,
    user_file: Annotated[Path | None, typer.Option("--user", help="A TOML file with an SNMPv3 user.")] = None,
    event_log: Annotated[
        Path | None, typer.Option(help="A folder for the high-resolution event log.")
    ] = None,
) -> None:
    """Run one controller in real time, with the file's plan as pattern 1 and the community 'public'."""
    from corridor.files import load_corridor
    from corridor.tomlfile import load_toml
    from protocols.ntcip.settings import UserFile
    from sim.emulator.daemon import serve
    from sim.emulator.options import load_options

    own = load_corridor(corridor_file).signal(signal)
    user = load_toml(user_file, UserFile).read(user_file.parent) if user_file else None
    asyncio.run(serve(own, load_options(options_file), (host, port), user, event_log))


def register(app: typer.Typer, sim: typer.Typer) -> None:
    for command in (edge, coordinator, emulator):
        app.command()(command)
