"""What the commands of the test bench share: their options, and the result on the terminal."""

from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any

import typer

from corridor.errors import InputError
from corridor.text import printable
from protocols.messages import Scheme
from sim.options import ActiveDelivery, Conditions, Demand
from tscs.terminal import print_table, warn

Out = Annotated[Path, typer.Option(help="The folder for the results.")]
Seeds = Annotated[str, typer.Option(help="Random seeds, such as 1-3 or 1,4.")]
DemandOption = Annotated[Demand, typer.Option(help="How the file's volumes vary over the run.")]
Minutes = Annotated[
    int | None, typer.Option(min=1, max=1440, help="Measured time; by default 60, or 120 for peak.")
]
Warmup = Annotated[int, typer.Option(min=0, max=120, help="Time before measuring starts.")]
DeliveryOption = Annotated[ActiveDelivery, typer.Option(help="How plans reach the controllers.")]
SchemeOption = Annotated[
    Scheme | None, typer.Option(help="Who times the greens. It overrides the tuning file's scheme.")
]
ConditionsOption = Annotated[
    Conditions, typer.Option(help="Street: detectors err, links take time and the file is not quite right.")
]
TuningFile = Annotated[
    Path | None,
    typer.Option("--tuning", help="A TOML file of settings: cycle range, street weights and so on."),
]
Jobs = Annotated[int | None, typer.Option(min=1, max=256, help="Runs at once; by default one per core.")]

_MEASURES: dict[str, Callable[[dict[str, Any]], float | None]] = {
    "Delay per trip, s": itemgetter("trip_delay_s"),
    "End to end, forward, s": lambda arm: arm["travel_time_s"]["forward"],
    "End to end, backward, s": lambda arm: arm["travel_time_s"]["backward"],
    "Mean pedestrian wait, s": itemgetter("ped_wait_s"),
    "Longest pedestrian wait, s": itemgetter("longest_ped_wait_s"),
    "Longest red with a call, s": itemgetter("longest_red_s"),
    "Passages over 150 s": itemgetter("passages_over_150_s"),
    "Vehicles in a dilemma zone": itemgetter("dilemma_zone_vehicles"),
}


def _figure(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)


def print_verdict(summary: dict[str, Any], name: str = "") -> None:
    verdict = "No harm" if summary["no_harm"] else "Harm"
    print(f"{verdict}{name and ' under ' + name}{'.' if summary['no_harm'] else ':'}")
    for each in summary["harm"]:
        print(f"  - {printable(each['text'])}")


def print_summary(summary: dict[str, Any], out: Path) -> None:
    """Raises InputError after printing if the run was not safe."""
    before, after = summary["baseline"], summary["adaptive"]
    rows = []
    for street, change_pct in summary["change_pct"].items():
        interval, key = summary["change_ci95_pct"][street], f"{street}_delay_s"
        change = f"{change_pct:+.1f}%" + ("" if interval is None else f" ± {interval:.1f}")
        rows.append((street.capitalize(), f"{before[key]:.1f}", f"{after[key]:.1f}", change))
    print_table(("Control delay, s", "Baseline", summary["arm"].capitalize(), "Change"), rows)
    print()
    print_table(
        ("", "Baseline", summary["arm"].capitalize()),
        [(name, *(_figure(read(arm)) for arm in (before, after))) for name, read in _MEASURES.items()],
    )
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
    print_verdict(summary)
    print(f"Report: {out / 'report.html'}")
    if summary["safety_violations"]:
        warn(summary["first_violations"])
        raise InputError("the signals showed unsafe indications")
