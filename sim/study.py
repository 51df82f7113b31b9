"""The paper's Table 2 for any corridor: three variants, by the share of vehicles that are connected."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from msgspec import structs

from coordinator.optimizer.tuning import Variant
from corridor.text import write_atomic
from sim.bench.intervals import Estimate
from sim.bench.pool import Progress, run_many
from sim.bench.result import RunResult
from sim.bench.spec import RunSpec
from sim.bench.summary import changes, summarize
from sim.report import page as parts
from sim.report.chart import Chart, exact_axis, extent, value_axis
from sim.report.page import change, columns, figure, legend, section, table
from sim.report.run import STREET_NAMES, details, facts
from sim.report.waits import HARM_NOTE, findings

FORMAT_VERSION = 1
PAPER_SHARES_PCT = (10, 25, 50, 60, 70)
# Change in control delay, major street then minor, from Table 2 of Zhang and Zhang (2024).
PAPER_PCT: dict[Variant, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "two-stage": ((-21.82, -25.62, -29.54, -32.26, -33.30), (-7.43, -9.54, -10.81, -11.63, -12.27)),
    "two-stage-unlimited": (
        (-23.33, -27.48, -31.08, -34.05, -34.95),
        (-8.37, -10.61, -11.83, -12.68, -13.32),
    ),
    "centralized": ((-26.68, -31.25, -39.45, -42.80, -44.88), (-10.35, -11.48, -14.92, -15.83, -16.75)),
}
_STREETS = ("major", "minor")
HEAD = (
    "Variant",
    "Connected",
    "Major",
    "Paper",
    "Minor",
    "Paper",
    "Uplink, B/s",
    "Mean solve, s",
    "Longest, s",
    "Harm",
)


class Cell(NamedTuple):
    variant: Variant
    share_pct: int
    change_pct: dict[str, Estimate]
    mean_solve_s: float
    summary: dict[str, Any]

    def paper(self, street: str) -> str:
        found = dict(zip(PAPER_SHARES_PCT, PAPER_PCT[self.variant][_STREETS.index(street)], strict=True))
        return f"{found[self.share_pct]:+.1f}%" if self.share_pct in found else ""

    def row(self) -> list[str]:
        return [
            self.variant,
            f"{self.share_pct}%",
            *(text for s in _STREETS for text in (self.change_pct[s].text("%", signed=True), self.paper(s))),
            f"{self.summary['uplink_bytes_per_s']:,.0f}",
            f"{self.mean_solve_s:.3f}",
            f"{self.summary['longest_solve_s']:.3f}",
            "none" if self.summary["no_harm"] else "yes",
        ]


def study(
    spec: RunSpec,
    seeds: Sequence[int],
    shares_pct: Sequence[int],
    out: Path,
    progress: Progress,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> list[Cell]:
    """Writes study.json and report.html. Each finished run is kept under `out`, and is not made again."""
    grid = {
        (variant, share): structs.replace(
            spec, penetration=share / 100, tuning=structs.replace(spec.tuning, variant=variant)
        ).on_seeds(seeds)
        for variant in PAPER_PCT
        for share in shares_pct
    }
    first = next(iter(grid.values()))
    specs = [*(each.baseline() for each in first), *(each for cell in grid.values() for each in cell)]
    results = dict(zip(specs, _run(specs, out / "runs", jobs, scheduler, progress), strict=True))
    before, cells = [results[each.baseline()] for each in first], []
    for (variant, share), own in grid.items():
        after = [results[each] for each in own]
        solves_s = [solve_s for each in after if each.control for solve_s in each.control.solves_s]
        cells.append(
            Cell(
                variant,
                share,
                changes(before, after),
                fmean(solves_s or [0.0]),
                summarize(own, before, after),
            )
        )
    listed = [{"variant": c.variant, "mean_solve_s": round(c.mean_solve_s, 3), **c.summary} for c in cells]
    write_atomic(out / "study.json", json.dumps({"format": FORMAT_VERSION, "cells": listed}, indent=2) + "\n")
    write_atomic(out / "report.html", _report(first[0], cells, before, [results[each] for each in first]))
    return cells


def _run(
    specs: Sequence[RunSpec], cache: Path, jobs: int | None, scheduler: str | None, progress: Progress
) -> list[RunResult]:
    """A run in which no stage met the time limit is, step for step, the run without one. It is not made twice."""
    unlimited = [
        each for each in specs if each.arm == "adaptive" and each.tuning.variant == "two-stage-unlimited"
    ]
    first = [each for each in specs if each not in unlimited]
    results = dict(zip(first, run_many(first, cache, jobs, scheduler, progress), strict=True))
    for each in unlimited:
        twin = results[structs.replace(each, tuning=structs.replace(each.tuning, variant="two-stage"))]
        if twin.control and not twin.control.timed_out:
            results[each] = twin
    if rest := [each for each in unlimited if each not in results]:
        results.update(zip(rest, run_many(rest, cache, jobs, scheduler, progress), strict=True))
    return [results[each] for each in specs]


def _report(
    spec: RunSpec, cells: Sequence[Cell], before: Sequence[RunResult], after: Sequence[RunResult]
) -> str:
    figures = []
    for place, street in enumerate(_STREETS):
        values = extent(cell.change_pct[street] for cell in cells)
        values += [value for both in PAPER_PCT.values() for value in both[place]]
        chart = Chart(
            street, exact_axis("Connected vehicles, %", 0, 100), value_axis("Change in delay, %", values)
        )
        for index, (variant, paper) in enumerate(PAPER_PCT.items()):
            own = [(c.share_pct, c.change_pct[street]) for c in cells if c.variant == variant]
            chart.lines([list(zip(PAPER_SHARES_PCT, paper[place], strict=True))], f"thin dashed s{index}")
            chart.lines([[(share, value.mean) for share, value in own]], f"s{index}")
            chart.dots(((share, value.mean) for share, value in own), f"s{index}")
            for share, value in own:
                chart.whisker(share, value, f"s{index}")
        figures.append(figure(STREET_NAMES[street], chart.svg))
    rows: list[list[parts.Content]] = [list(cell.row()) for cell in cells]
    for row, cell in zip(rows, cells, strict=True):
        row[2], row[4] = (change(cell.change_pct[street]) for street in _STREETS)
    corridor = spec.scenario.corridor
    return parts.page(
        "Study",
        corridor.name or corridor.id,
        (spec.scheme, *facts(spec, len(before), connected=False)),
        section(
            "Change in control delay",
            "Against the corridor file's plan, with 95% intervals. Dashed lines are the figures of Zhang and Zhang "
            f"(2024), from another corridor. The sections below show the two-stage variant at {spec.penetration:.0%}.",
            legend(*((f"s{index}", variant) for index, variant in enumerate(PAPER_PCT))),
            columns(*figures),
            table(HEAD, rows),
        ),
        section(
            "No harm" if all(cell.summary["no_harm"] for cell in cells) else "Harm",
            HARM_NOTE,
            *(
                parts.tag(
                    "div", parts.tag("h3", f"{cell.variant}, {cell.share_pct}%"), *findings(cell.summary)
                )
                for cell in cells
                if cell.summary["harm"]
            ),
        ),
        *details(spec, before, after),
    )
