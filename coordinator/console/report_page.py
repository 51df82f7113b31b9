"""A trial's report as one page that stands alone, to be saved, printed or mailed."""

import base64
import hashlib
from datetime import datetime, tzinfo
from html import escape

from coordinator.operations.comparison import Finding, Report
from coordinator.operations.trials import SETTLE_S
from corridor.model import Corridor

_STYLE = """
body { max-width: 860px; margin: 2em auto; padding: 0 1em; color: #17222e; font: 15px/1.5 system-ui, sans-serif; }
.conclusion { padding: 1em; border-left: 4px solid #1f6fd0; background: #f3f5f8; font-size: 17px; }
.wide { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 6px 12px 6px 0; border-bottom: 1px solid #ccd4dd; text-align: left; }
"""
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
POLICY = f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; frame-ancestors 'none'"
_METHOD = f"""
<h2>Method</h2>
<p>The two ways of timing the signals took turns, in pairs of periods. The order within a pair turned round from pair
to pair and from day to day, so both met the same traffic.
The first {SETTLE_S / 60:.0f} minutes of every period were left out.
Both were measured alike, from the same detectors and connected vehicles.</p>
<p>Delay is the time that a vehicle loses at one signal, estimated from its queue. Connected vehicles are also timed
directly, which gives a smaller sample that needs no estimate. Arrivals on green are counted by advance detectors. A
split failure is a green that ended before its queue had gone. Pedestrian wait runs from the first push of the button
to the walk signal.</p>
<p>The interval holds the true change in 95 trials of 100, as far as chance goes. It does not cover an error of the
detectors that differs between the two ways. Where it includes zero, the change may be chance.</p>
"""


def _row(finding: Finding) -> str:
    def amount(value: float | None) -> str:
        return "not measured" if value is None else f"{value:.1f} {finding.unit}"

    change = interval = ""
    if finding.change is not None and finding.change_ci95 is not None:
        change = f"{finding.change:+.1f} {finding.change_unit}"
        interval = (
            f"{finding.change - finding.change_ci95:+.1f} to {finding.change + finding.change_ci95:+.1f}"
        )
    counted = f"{finding.before_count:,} / {finding.after_count:,}"
    cells = amount(finding.before), amount(finding.after), change, interval, finding.verdict, counted
    return f'<tr><th scope="row">{finding.label}</th>{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def render(corridor: Corridor, report: Report, now: datetime, zone: tzinfo | None) -> str:
    trial, title = report.trial, escape(f"Before and after: {corridor.name or corridor.id}")
    began, ended = (
        f"{datetime.fromtimestamp(time_s, zone):%Y-%m-%d %H:%M}"
        for time_s in (trial.start_s, min(trial.end_s, now.timestamp()))
    )
    treated = "Adaptive control" if trial.treatment == "adaptive" else "Agency's plan again"
    head = "Measure", "Agency's plan", treated, "Change", "95% interval", "Finding", "Counted"
    facts = [
        f"From {began} to {ended}{', and still running' if report.running else ''}, "
        f"at {len(corridor.signals)} signals, in periods of {trial.period_minutes} minutes.",
        f"{report.pairs} of {report.pairs_over} pairs of periods gave data.",
        f"Missing data or another order left out {report.left_out_share:.0%} of the signals' pairs.",
    ]
    if trial.treatment != "adaptive":
        facts.append("This was a check of the method: the agency's plan ran in every period.")
    elif report.adaptive_share is not None:
        facts.append(
            f"The signals were under adaptive control for {report.adaptive_share:.0%} of its periods."
        )
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1>
<p class="conclusion">{escape(report.conclusion)}</p>
<p>{escape(" ".join(facts))}</p>
<div class="wide"><table><thead><tr>{"".join(f"<th>{cell}</th>" for cell in head)}</tr></thead>
<tbody>{"".join(map(_row, report.findings))}</tbody></table></div>
{_METHOD}</body></html>
"""
