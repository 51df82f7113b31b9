"""`tscs optimize`: a one-off retiming."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tscs.bench import TuningFile
from tscs.terminal import CorridorFile, refuse_overwrite

if TYPE_CHECKING:
    from coordinator.optimizer.retime import Retiming
    from corridor.model import Corridor


def optimize(
    corridor_file: CorridorFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write a corridor file with the new plans.")
    ] = None,
    tuning_file: TuningFile = None,
) -> None:
    """Find a new cycle, offsets and splits for the volumes in a corridor file, which make nobody worse off."""
    from coordinator.optimizer.retime import has_counts, retime
    from coordinator.optimizer.tuning import load_tuning
    from coordinator.stages.job import warm_up
    from corridor.errors import InputError
    from corridor.files import load_corridor, save_corridor

    if output:
        refuse_overwrite(output, corridor_file)
    corridor = load_corridor(corridor_file)
    tuning = load_tuning(tuning_file)
    if not any(map(has_counts, corridor.signals)):
        raise InputError(f"{corridor_file}: every volume is 0, and a plan cannot be timed without counts")
    warm_up()
    retiming = retime(corridor, tuning)
    if output:
        save_corridor(retiming.corridor, output)
    if as_json:
        _print_json(retiming)
    else:
        _print_table(corridor, retiming)


def _print_json(retiming: "Retiming") -> None:
    from msgspec import structs

    signals = retiming.corridor.signals
    answer = {
        "format": 1,
        "cycle_s": max(signal.plan.cycle_s for signal in signals),
        "model_delay_s": {
            "before": round(retiming.delay_before_s, 2),
            "after": round(retiming.delay_after_s, 2),
        },
        "solve_s": round(retiming.solve_s, 3),
        "groups": retiming.groups,
        "note": retiming.note,
        "signals": [{"id": signal.id, **structs.asdict(signal.plan)} for signal in signals],
    }
    print(json.dumps(answer))


def _print_table(corridor: "Corridor", retiming: "Retiming") -> None:
    from rich.console import Console
    from rich.table import Table

    from corridor.plan import sequence_phases

    table = Table("Signal", "Cycle, s", "Offset, s", "Splits in running order (phase: s)", box=None)
    for old, new in zip(corridor.signals, retiming.corridor.signals, strict=True):
        for label, plan in ((f"{old.id} now", old.plan), (f"{old.id} new", new.plan)):
            splits = " ".join(f"{phase}:{plan.splits_s[phase]}" for phase in sequence_phases(plan.sequence))
            table.add_row(
                label, str(plan.cycle_s), str(plan.offset_s), splits, style="dim" if plan is old.plan else ""
            )
    Console(emoji=False).print(table)
    print(
        f"\nModel delay per vehicle per signal: {retiming.delay_before_s:.1f} s now, "
        f"{retiming.delay_after_s:.1f} s with the new plan. Solved in {retiming.solve_s:.2f} s."
    )
    for members in retiming.groups if len(retiming.groups) > 1 else ():
        cycle_s = max(retiming.corridor.signal(each).plan.cycle_s for each in members)
        print(f"One group, on a cycle of {cycle_s} s: {', '.join(map(str, members))}.")
    if retiming.note:
        print(retiming.note)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    app.command()(optimize)
