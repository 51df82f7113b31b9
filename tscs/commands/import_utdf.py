"""`tscs import-utdf`: a corridor file from a Synchro export."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from corridor.errors import InputError
from tscs.terminal import print_table, refuse_overwrite, warn, whole_numbers

if TYPE_CHECKING:
    from corridor.model import Control


def import_utdf(
    file: Annotated[Path, typer.Argument(help="Synchro's combined UTDF file (CSV).")],
    signals: Annotated[
        list[str] | None,
        typer.Option(
            help="INTIDs in street order, such as 1,2,3. For a network, give it once for each arterial."
        ),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The corridor file to write.")] = Path(
        "corridor.toml"
    ),
    list_corridors: Annotated[
        bool, typer.Option("--list", help="List the file's coordinated corridors.")
    ] = False,
    corridor_id: Annotated[
        str, typer.Option("--id", help="The corridor's name in MQTT topics; by default its street's.")
    ] = "",
    advance_loops: Annotated[
        bool, typer.Option(help="Add a counting loop in each lane, about 8 s before the stop line.")
    ] = True,
    encoding: Annotated[str | None, typer.Option(help="The file's code page, such as cp1250.")] = None,
    pin: Annotated[
        list[str] | None, typer.Option(help="INTIDs that keep the agency's cycle and offset.")
    ] = None,
    agency: Annotated[
        list[str] | None,
        typer.Option(help="INTIDs that get no edge agent, and stay under the agency's plan."),
    ] = None,
) -> None:
    """Make a corridor file from a Synchro UTDF export, or list the corridors in one."""
    from corridor.checks import assumed_loops_note
    from corridor.files import save_corridor
    from corridor.utdf import find_corridors, import_network, read_utdf

    if list_corridors == (signals is not None):
        raise InputError("give either --list, to see the corridors, or --signals, to import one")
    if signals is None:
        utdf = read_utdf(file, encoding)
        warn(utdf.warnings)
        found = find_corridors(utdf, lambda text: warn([text]))
        rows = (
            (
                *(
                    each.street,
                    each.first_cross_street,
                    each.last_cross_street,
                    f"{each.cycle_s:g}",
                    each.uncounted,
                ),
                ",".join(map(str, each.signals)),
            )
            for each in found
        )
        print_table(("Street", "From", "To", "Cycle, s", "Uncounted", "--signals"), rows, labels=6)
        print(f"\nCoordinated corridors: {len(found)}. Any unbroken part of one can be imported.")
        return
    refuse_overwrite(output, file)
    arterials, controls = [whole_numbers(each, "--signals") for each in signals], _controls(pin, agency)
    corridor, warnings = import_network(
        read_utdf(file, encoding), arterials, name=corridor_id, advance_loops=advance_loops, controls=controls
    )
    warn(warnings)
    save_corridor(corridor, output)
    print(f"Wrote {output}: corridor {corridor.id}, {len(corridor.signals)} signals.")
    print(
        "UTDF has no detector channels, stop lines or latitude. Those written are assumed; edit them to fit."
    )
    if note := assumed_loops_note(corridor):
        print(note)


def _controls(pin: list[str] | None, agency: list[str] | None) -> dict[int, "Control"]:
    pinned, left = (
        {number for text in texts or () for number in whole_numbers(text, option)}
        for texts, option in ((pin, "--pin"), (agency, "--agency"))
    )
    if both := pinned & left:
        raise InputError(f"INTID {min(both)} is given to both --pin and --agency")
    return {number: "pinned" if number in pinned else "agency" for number in sorted(pinned | left)}


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(import_utdf)
