"""Every scheme on one corridor, and the choice between them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from corridor.text import write_atomic
from protocols.messages import Scheme
from sim.bench.harm import ONE_SEED_RISE_PCT, harms
from sim.bench.intervals import Estimate, estimate
from sim.bench.pool import Progress, run_many
from sim.bench.result import RunResult
from sim.bench.spec import RunSpec
from sim.bench.summary import STREETS, changes, delays_s, summarize
from sim.report import page as parts
from sim.report.run import details, facts
from sim.report.waits import HARM_NOTE, findings

FORMAT_VERSION = 1
BY_FREEDOM: tuple[Scheme, ...] = ("pattern", "plan", "in-step", "cycle-free")
# In the order shown: the paper's system, each further freedom, and then the scheme that every controller can run.
MEANINGS: dict[Scheme, str] = {
    "plan": "The paper's system: the coordinator's plan times every green",
    "in-step": "The coordinator's cycle and offsets; each edge trims its greens",
    "cycle-free": "No common cycle; the edges time the greens with their neighbours",
    "pattern": "Only stored patterns are written, which every controller allows",
}
WORTH_PCT = 3.0  # of the baseline's delay: the least for which a further freedom is worth its cost
HEAD = ("Scheme", "Who times the greens", "Major", "Minor", "Total", "Harm")

Results = Sequence[RunResult]


class Choice(NamedTuple):
    scheme: Scheme | None  # None: keep the agency's plan
    reasons: list[str]


class Ladder(NamedTuple):
    summaries: dict[Scheme, dict[str, Any]]
    changes_pct: dict[Scheme, dict[str, Estimate]]
    choice: Choice

    def rows(self) -> list[list[str]]:
        return [
            [
                scheme,
                MEANINGS[scheme],
                *(self.changes_pct[scheme][street].text("%", signed=True) for street in STREETS),
                "none" if summary["no_harm"] else "yes",
            ]
            for scheme, summary in self.summaries.items()
        ]


def choose(before: Results, after: Mapping[Scheme, Results]) -> Choice:
    """Of the schemes that do no harm, the one with the least freedom, unless a freer one is clearly better."""
    baseline_s = estimate(delays_s(before, None)).mean or 1.0
    chosen: Scheme | None = None
    reasons = []
    for scheme in (each for each in BY_FREEDOM if each in after):
        if found := harms(before, after[scheme]):
            more = f", and {len(found) - 1} more" if found[1:] else ""
            reasons.append(f"{scheme} does harm ({found[0].text}{more}).")
            continue
        rival, name = (after[chosen], chosen) if chosen else (before, "the agency's plan")
        pairs = zip(delays_s(rival, None), delays_s(after[scheme], None), strict=True)
        saving = estimate([100 * (old - new) / baseline_s for old, new in pairs])
        if saving.mean > max(WORTH_PCT, ONE_SEED_RISE_PCT if saving.ci95 is None else saving.ci95):
            reasons.append(
                f"{scheme} does no harm, and saves {saving.text('%')} of today's delay over {name}."
            )
            chosen = scheme
        else:
            reasons.append(
                f"{scheme} does no harm, but is not clearly better than {name} (saves {saving.text('%')})."
            )
    if len(before) < 2:
        reasons.append("One seed gives no intervals. Run several before you decide.")
    return Choice(chosen, reasons)


def choice_text(choice: Choice) -> str:
    return f"Choose {choice.scheme}" if choice.scheme else "Keep the agency's plan"


def ladder(
    spec: RunSpec,
    seeds: Sequence[int],
    out: Path,
    progress: Progress,
    jobs: int | None = None,
    cache: Path | None = None,
) -> Ladder:
    """Writes compare.json and report.html."""
    out.mkdir(parents=True, exist_ok=True)
    grid = {scheme: spec.with_scheme(scheme).on_seeds(seeds) for scheme in MEANINGS}
    baselines = [each.baseline() for each in spec.on_seeds(seeds)]
    specs = [*(each for own in grid.values() for each in own), *baselines]
    results = iter(run_many(specs, cache, jobs, progress=progress))
    after = {scheme: [next(results) for _ in own] for scheme, own in grid.items()}
    before = list(results)
    found = Ladder(
        {scheme: summarize(grid[scheme], before, own) for scheme, own in after.items()},
        {scheme: changes(before, own) for scheme, own in after.items()},
        choose(before, after),
    )
    document = {
        "format": FORMAT_VERSION,
        "choice": found.choice.scheme,
        "reasons": found.choice.reasons,
        "schemes": list(found.summaries.values()),
    }
    write_atomic(out / "compare.json", json.dumps(document, indent=2) + "\n")
    shown = found.choice.scheme or "plan"
    write_atomic(out / "report.html", _report(grid[shown][0], found, before, after[shown]))
    return found


def _report(spec: RunSpec, found: Ladder, before: Results, after: Results) -> str:
    corridor = spec.scenario.corridor
    rows: list[list[parts.Content]] = [
        [*row[:2], *(parts.change(change[street]) for street in STREETS), row[-1]]
        for row, change in zip(found.rows(), found.changes_pct.values(), strict=True)
    ]
    harmful = (
        parts.tag("div", parts.tag("h3", scheme), *findings(summary))
        for scheme, summary in found.summaries.items()
        if summary["harm"]
    )
    return parts.page(
        "Schemes compared",
        corridor.name or corridor.id,
        facts(spec, len(before)),
        parts.section(
            choice_text(found.choice),
            f"Change in control delay against the file's plan. The diagrams below show {spec.scheme}.",
            parts.table(HEAD, rows, 2),
            *(parts.tag("p", reason) for reason in found.choice.reasons),
        ),
        parts.section(
            "No harm" if all(each["no_harm"] for each in found.summaries.values()) else "Harm",
            HARM_NOTE,
            *harmful,
        ),
        *details(spec, before, after),
    )
