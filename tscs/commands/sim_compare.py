"""`tscs sim compare`: every scheme on one corridor, and which to choose."""

from pathlib import Path

import typer

from sim.options import DEFAULT_PENETRATION
from tscs import bench
from tscs.terminal import CorridorFile, progress_bar, whole_numbers


def compare(
    corridor_file: CorridorFile,
    out: bench.Out = Path("compare"),
    penetration: bench.Penetration = DEFAULT_PENETRATION,
    seeds: bench.Seeds = "1-5",
    demand: bench.DemandOption = "steady",
    minutes: bench.Minutes = None,
    warmup_minutes: bench.OwnWarmup = None,
    conditions: bench.ConditionsOption = "street",
    detectors: bench.DetectorsOption = "with-loops",
    tuning_file: bench.TuningFile = None,
    jobs: bench.Jobs = None,
) -> None:
    """Run every scheme on a corridor, and say which to choose and why. Run it again to resume."""
    from coordinator.optimizer.tuning import load_tuning
    from corridor.files import load_corridor
    from sim.bench.spec import RunSpec
    from sim.ladder import ladder
    from sim.scenario import Scenario

    corridor, numbers = load_corridor(corridor_file), whole_numbers(seeds, "--seeds")
    scenario = Scenario(
        corridor=corridor,
        demand=demand,
        conditions=conditions,
        minutes=minutes,
        warmup_minutes=bench.warmup_minutes(corridor, warmup_minutes),
    )
    spec = RunSpec(
        scenario=scenario, tuning=load_tuning(tuning_file), detectors=detectors, penetration=penetration
    )
    with progress_bar("Comparing") as progress:
        found = ladder(spec, numbers, out, progress, jobs, out / "runs")
    bench.print_ladder(found, out)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(compare)
