"""`tscs export`: a corridor's plans as a timing sheet, or back into UTDF."""

from pathlib import Path
from typing import Annotated

import typer

from tscs.terminal import CorridorFile, refuse_overwrite, warn


def export(
    corridor_file: CorridorFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV file to write.")],
    utdf: Annotated[
        Path | None, typer.Option(help="Write a copy of this UTDF file with the corridor's plans in it.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="The UTDF file's code page, such as cp1250.")] = None,
) -> None:
    """Write a corridor's plans as a timing sheet, or into a copy of its UTDF file."""
    from corridor.files import load_corridor
    from corridor.sheet import timing_sheet
    from corridor.text import write_atomic
    from corridor.utdf import read_utdf, with_plans

    refuse_overwrite(output, corridor_file, utdf or corridor_file)
    corridor = load_corridor(corridor_file)
    if utdf:
        source = read_utdf(utdf, encoding)
        warn(source.warnings)
        write_atomic(output, with_plans(source, corridor))
    else:
        # Excel reads UTF-8 only behind a byte-order mark.
        write_atomic(output, timing_sheet(corridor).encode("utf-8-sig"))
    print(f"Wrote {output}.")


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(export)
