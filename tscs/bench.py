"""What the commands of the test bench share: their options, and the result on the terminal."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from corridor.errors import InputError
from corridor.text import printable
from protocols.messages import Scheme
from sim.options import ActiveDelivery, Conditions, Demand, Detection
from tscs.terminal import print_table, warn

if TYPE_CHECKING:
    from corridor.model import Corridor
    from sim.ladder import Ladder


def _share(value: float) -> float:
    if math.isnan(value):
        raise InputError("--penetration: give a share from 0 to 1")
    return value


Penetration = Annotated[
    float, typer.Option(min=0, max=1, callback=_share, help="The share of vehicles that are connected.")
]
Out = Annotated[Path, typer.Option(help="The folder for the results.")]
Seeds = Annotated[str, typer.Option(help="Random seeds, such as 1-3 or 1,4.")]
DemandOption = Annotated[Demand, typer.Option(help="How the file's volumes vary over the run.")]
Minutes = Annotated[
    int | None,
    typer.Option(min=1, max=1440, help="Measured time; by default 60, 120 for peak, or a scenario's own."),
]
Warmup = Annotated[int, typer.Option(min=0, max=120, help="Time before measuring starts.")]
OwnWarmup = Annotated[
    int | None,
    typer.Option(
        min=0, max=120, help="Time before measuring starts; by default 15, or 0 in a SUMO scenario."
    ),
]
DeliveryOption = Annotated[ActiveDelivery, typer.Option(help="How plans reach the controllers.")]
SchemeOption = Annotated[
    Scheme | None, typer.Option(help="Who times the greens. It overrides the tuning file's scheme.")
]
ConditionsOption = Annotated[
    Conditions, typer.Option(help="Street: detectors err, links take time and the file is not quite right.")
]
DetectorsOption = Annotated[
    Detection, typer.Option(help="Without or with the loops that the file marks as assumed.")
]
TuningFile = Annotated[
    Path | None,
    typer.Option("--tuning", help="A TOML file of settings: cycle range, street weights and so on."),
]
Jobs = Annotated[int | None, typer.Option(min=1, max=256, help="Runs at once; by default one per core.")]


def warmup_minutes(corridor: "Corridor", given: int | None) -> int:
    return given if given is not None else 0 if corridor.sumo else 15


def print_setting(summary: dict[str, Any], connected: bool = True) -> None:
    from sim.bench.summary import detectors_text

    share = f", {summary['penetration']:.0%} of vehicles connected" if connected and summary["scheme"] else ""
    print(
        f"{summary['conditions'].capitalize()} conditions, {detectors_text(summary['assumed_loops'])}{share}."
    )


def print_verdict(summary: dict[str, Any], of: str = "") -> None:
    print(f"No harm{of}." if summary["no_harm"] else f"Harm{of}:")
    for each in summary["harm"]:
        print(f"  - {printable(each['text'])}")


def _finish(summaries: Sequence[dict[str, Any]], out: Path) -> None:
    """Raises InputError if a run was not safe."""
    traps = sorted({name for each in summaries for name in each["file_yellow_traps"]})
    warn(f"{name}, in the file's own plan" for name in traps)
    print(f"Report: {out / 'report.html'}")
    if violations := [text for each in summaries for text in each["first_violations"]]:
        warn(violations)
        raise InputError("the signals showed unsafe indications")


def print_summary(summary: dict[str, Any], out: Path) -> None:
    """Raises InputError after printing if the run was not safe."""
    from sim.bench.summary import STREETS, change_text, figure_text, measures

    before, after, built = summary["baseline"], summary["adaptive"], summary.get("as_built")
    rows = []
    for street in STREETS:
        key = f"{street}_delay_s"
        rows.append([f"{street.capitalize()} delay, s", f"{before[key]:.1f}"])
        for each in filter(None, (summary, built)):
            rows[-1] += f"{each['adaptive'][key]:.1f}", change_text(each, street)
    for name, read in measures(before).items():
        rows.append([name, figure_text(read(before))])
        for each in filter(None, (summary, built)):
            rows[-1] += figure_text(read(each["adaptive"])), ""
    arms = ("With loops", "As built") if built else ((summary["scheme"] or summary["arm"]).capitalize(),)
    print_setting(summary)
    print_table(("", "Baseline", *(text for arm in arms for text in (arm, "Change"))), rows)
    signals = summary["plans_by_signal"]
    print(
        f"\nPlans taken up: {summary['plans_applied']}, at {sum(map(bool, signals.values()))} of {len(signals)} "
        f"signals. Safety violations: {summary['safety_violations']}. "
        f"Teleports: {before['teleports'] + after['teleports']}."
    )
    if "bus_delay_s" in before and "bus_delay_s" in after:
        print(
            f"A bus's delay per signal: {after['bus_delay_s']:.1f} s, against {before['bus_delay_s']:.1f} s."
        )
    if "spat_messages" in summary:
        print(f"SPaT messages: {summary['spat_messages']}. SPaT violations: {summary['spat_violations']}.")
        warn(summary["spat_first_violations"])
    for each in summary["faults"]:
        lost_s, back_s = each["agency_after_s"], each["adaptive_after_s"]
        lost = "control was kept" if lost_s is None else f"the agency's plan was called after {lost_s} s"
        back = "did not return" if back_s is None else f"ran {back_s} s after the repair"
        print(f"Fault {each['fault']}: {lost}; adaptive control {back}.")
    print_verdict(summary, " with loops" if built else "")
    if built:
        print_verdict(built, " as built")
    _finish([summary, built] if built else [summary], out)


def print_ladder(found: "Ladder", out: Path) -> None:
    """Raises InputError after printing if a run was not safe."""
    from sim.ladder import HEAD, choice_text

    summaries = list(found.summaries.values())
    print_setting(summaries[0])
    delays = (
        f"{summaries[0]['baseline'][f'{street}_delay_s']:.1f} s" for street in ("major", "minor", "total")
    )
    print_table(
        HEAD, [["baseline", "The file's plan; delay per vehicle per signal", *delays, ""], *found.rows()], 2
    )
    print(f"\nSafety violations: {sum(each['safety_violations'] for each in summaries)}.")
    for scheme, summary in found.summaries.items():
        print_verdict(summary, f" under {scheme}")
    print(f"\n{choice_text(found.choice)}.")
    for reason in found.choice.reasons:
        print(f"  - {printable(reason)}")
    _finish(summaries, out)
