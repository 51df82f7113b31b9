"""What the commands of the test bench share: their options, and the result on the terminal."""

from pathlib import Path
from typing import Annotated, Any

import typer

from corridor.errors import InputError
from sim.options import ActiveDelivery, Demand
from tscs.terminal import print_table, warn

Out = Annotated[Path, typer.Option(help="The folder for the results.")]
Seeds = Annotated[str, typer.Option(help="Random seeds, such as 1-3 or 1,4.")]
DemandOption = Annotated[Demand, typer.Option(help="How the file's volumes vary over the run.")]
Minutes = Annotated[
    int | None, typer.Option(min=1, max=1440, help="Measured time; by default 60, or 120 for peak.")
]
Warmup = Annotated[int, typer.Option(min=0, max=120, help="Time before measuring starts.")]
DeliveryOption = Annotated[ActiveDelivery, typer.Option(help="How plans reach the controllers.")]
TuningFile = Annotated[
    Path | None,
    typer.Option("--tuning", help="A TOML file of settings: cycle range, street weights and so on."),
]
Jobs = Annotated[int | None, typer.Option(min=1, max=256, help="Runs at once; by default one per core.")]


def print_summary(summary: dict[str, Any], out: Path) -> None:
    """Raises InputError after printing if the run was not safe."""
    before, after = summary["baseline"], summary["adaptive"]
    rows = []
    for street, change_pct in summary["change_pct"].items():
        interval, key = summary["change_ci95_pct"][street], f"{street}_delay_s"
        change = f"{change_pct:+.1f}%" + ("" if interval is None else f" ± {interval:.1f}")
        rows.append((street.capitalize(), f"{before[key]:.1f}", f"{after[key]:.1f}", change))
    rows.append(("Pedestrian wait", f"{before['ped_wait_s']:.1f}", f"{after['ped_wait_s']:.1f}", ""))
    print_table(("Control delay, s", "Baseline", summary["arm"].capitalize(), "Change"), rows)
    signals = summary["plans_by_signal"]
    print(
        f"\nPlans confirmed: {summary['plans_applied']}, at {sum(map(bool, signals.values()))} of {len(signals)} "
        f"signals. Safety violations: {summary['safety_violations']}. "
        f"Teleports: {before['teleports'] + after['teleports']}."
    )
    for each in summary["faults"]:
        lost_s, back_s = each["agency_after_s"], each["adaptive_after_s"]
        lost = "control was kept" if lost_s is None else f"the agency's plan was called after {lost_s} s"
        back = "did not return" if back_s is None else f"ran {back_s} s after the repair"
        print(f"Fault {each['fault']}: {lost}; adaptive control {back}.")
    print(f"Report: {out / 'report.html'}")
    if summary["safety_violations"]:
        warn(summary["first_violations"])
        raise InputError("the signals showed unsafe indications")
