"""`tscs sim calibrate`: how well the bench reproduces a corridor."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from corridor.text import printable
from tscs import bench
from tscs.terminal import CorridorFile, print_table, progress_bar, whole_numbers

if TYPE_CHECKING:
    from sim.calibration.checks import Finding


def calibrate(
    corridor_file: CorridorFile,
    utdf: Annotated[
        Path | None, typer.Option(help="The UTDF file that it came from, for phase times.")
    ] = None,
    seeds: bench.Seeds = "1-3",
    minutes: bench.Minutes = None,
) -> None:
    """Check the baseline against the file, SUMO's own controller and the HCM. Exits with 1 if a check fails."""
    from corridor.files import load_corridor
    from corridor.utdf import read_utdf
    from sim.calibration import checks
    from sim.scenario import Scenario

    scenario = Scenario(corridor=load_corridor(corridor_file), minutes=minutes)
    source, numbers = read_utdf(utdf) if utdf else None, whole_numbers(seeds, "--seeds")
    with progress_bar("Calibrating") as progress:
        findings = checks.calibrate(scenario, numbers, source, progress)
    print_findings({scenario.corridor.id: findings})
    raise typer.Exit(any(each.passed is False for each in findings))


def finding_rows(corridors: Mapping[str, Sequence["Finding"]]) -> Iterator[tuple[str, ...]]:
    return (
        (row[0].check, row[0].limit, *(each.measured + " FAILS" * (each.passed is False) for each in row))
        for row in zip(*corridors.values(), strict=True)
    )


def print_findings(corridors: Mapping[str, Sequence["Finding"]]) -> None:
    print_table(("Check", "Limit", *corridors), finding_rows(corridors))
    print()
    for name, findings in corridors.items():
        for each in findings:
            if each.remarks:
                print(printable(f"{name}. {each.check}: {'; '.join(each.remarks)}"))


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(calibrate)
