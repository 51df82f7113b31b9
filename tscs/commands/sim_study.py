"""`tscs sim study`: the paper's table for a corridor."""

from pathlib import Path
from typing import Annotated

import typer

from corridor.errors import InputError
from sim.options import DEFAULT_DELIVERY
from tscs import bench
from tscs.terminal import CorridorFile, print_table, progress_bar, whole_numbers


def study(
    corridor_file: CorridorFile,
    out: bench.Out = Path("study"),
    seeds: bench.Seeds = "1-10",
    percents: Annotated[
        str, typer.Option(help="Shares of connected vehicles, in percent.")
    ] = "10,25,50,60,70",
    demand: bench.DemandOption = "steady",
    minutes: bench.Minutes = None,
    warmup_minutes: bench.Warmup = 15,
    conditions: bench.ConditionsOption = "street",
    scheme: bench.SchemeOption = None,
    detectors: bench.DetectorsOption = "with-loops",
    delivery: bench.DeliveryOption = DEFAULT_DELIVERY,
    tuning_file: bench.TuningFile = None,
    jobs: bench.Jobs = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None,
) -> None:
    """Compare the three optimizer variants at several penetrations, by default under the scheme plan.

    Run it again to resume.
    """
    from coordinator.optimizer.tuning import Tuning, load_tuning
    from corridor.files import load_corridor
    from sim import study as studies
    from sim.bench.spec import RunSpec
    from sim.scenario import Scenario

    corridor, numbers = load_corridor(corridor_file), whole_numbers(seeds, "--seeds")
    shares_pct = sorted(set(whole_numbers(percents, "--percents")))
    if shares_pct[-1] > 100:
        raise InputError(f"--percents: {shares_pct[-1]} is above 100")
    scenario = Scenario(
        corridor=corridor,
        demand=demand,
        conditions=conditions,
        minutes=minutes,
        warmup_minutes=warmup_minutes,
    )
    spec = RunSpec(scenario=scenario, tuning=load_tuning(tuning_file), detectors=detectors, delivery=delivery)
    chosen = spec.tuning.scheme or spec.tuning.chosen_scheme != Tuning().chosen_scheme
    spec = spec.with_scheme(scheme or (None if chosen else "plan"))
    with progress_bar("Studying") as progress:
        cells = studies.study(spec, numbers, shares_pct, out, progress, jobs, scheduler)
    bench.print_setting(cells[0].summary, connected=False)
    print_table(studies.HEAD, (cell.row() for cell in cells))
    print(f"\nSafety violations: {sum(cell.summary['safety_violations'] for cell in cells)}.")
    for cell in cells:
        bench.print_verdict(cell.summary, f" under {cell.variant} at {cell.share_pct}%")
    print(f"Report: {out / 'report.html'}")


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(study)
