"""`tscs import-sumo`: a corridor file from a SUMO scenario."""

from pathlib import Path
from typing import Annotated

import typer

from tscs.terminal import refuse_overwrite, warn


def import_sumo(
    file: Annotated[Path, typer.Argument(help="The scenario's .sumocfg.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The corridor file to write.")] = Path(
        "network.toml"
    ),
    corridor_id: Annotated[
        str, typer.Option("--id", help="The network's name in MQTT topics; by default the file's.")
    ] = "",
    leave: Annotated[
        str, typer.Option(help="SUMO's ids of signals, such as A1,B2, that SUMO is to go on running itself.")
    ] = "",
) -> None:
    """Make a corridor file from a SUMO scenario's signals. `sim run` on it runs that scenario."""
    from corridor.files import save_corridor
    from sim.imported.importer import import_scenario

    refuse_overwrite(output, file)
    corridor, warnings = import_scenario(file, corridor_id, leave.replace(",", " ").split())
    warn(warnings)
    save_corridor(corridor, output)
    print(f"Wrote {output}: network {corridor.id}, {len(corridor.signals)} signals.")
    if count := corridor.assumed_loops():
        print(
            f"{count} stop-line detectors are assumed: the scenario has none there. Its own programs ignore them."
        )


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(import_sumo)
