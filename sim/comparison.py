"""Both arms on the same seeds, and the files that tell of it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msgspec import structs

from corridor.text import write_atomic
from sim.bench.pool import Progress, run_many
from sim.bench.spec import RunSpec
from sim.bench.summary import summarize
from sim.report.run import run_report


def compare(
    spec: RunSpec,
    seeds: Sequence[int],
    out: Path,
    progress: Progress,
    jobs: int | None = None,
    as_built_too: bool = False,
) -> dict[str, Any]:
    """Runs `spec` against the baseline. Writes summary.json and report.html, and returns the summary.

    With `as_built_too`, its key `as_built` holds the summary of the same runs without the assumed loops.
    """
    out.mkdir(parents=True, exist_ok=True)

    def logged(each: RunSpec) -> RunSpec:
        arm = each.arm + "-as-built" * (as_built_too and each.detectors == "as-built")
        folder = each.event_folder and str(Path(each.event_folder) / f"{arm}-seed-{each.scenario.seed}")
        return structs.replace(each, event_folder=folder)

    specs = spec.on_seeds(seeds)
    built = [structs.replace(each, detectors="as-built") for each in specs if as_built_too]
    every = [logged(each) for each in (*specs, *built, *(each.baseline() for each in specs))]
    results = run_many(every, jobs=1 if spec.hardware else jobs, progress=progress)
    after, before = results[: len(specs)], results[-len(specs) :]
    summary = summarize(specs, before, after)
    if built:
        summary["as_built"] = summarize(built, before, results[len(specs) : -len(specs)])
    write_summary(summary, out)
    write_atomic(out / "report.html", run_report(spec, before, after, summary))
    return summary


def write_summary(summary: dict[str, Any], out: Path) -> None:
    write_atomic(out / "summary.json", json.dumps(summary, indent=2) + "\n")
