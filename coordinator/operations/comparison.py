"""What a trial shows: each measure under the agency's plan and under the treatment, with a 95% interval.

The two periods of a pair lie side by side, so they share their traffic, and the pair is the unit of sampling.
Each measure is a ratio of sums over all pairs. Its interval comes from the jackknife, which leaves out one pair
at a time, and Student's t.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from msgspec import Struct
from scipy.special import stdtrit

from coordinator.operations.totals import AMOUNTS, MEASURES, Amounts, Measure
from coordinator.operations.trials import SETTLE_S, Trial

REPORT_FORMAT = 1
MIN_PAIRS = 4
MIN_COUNT = 50  # vehicles, greens or pedestrian calls on each side
MIN_SEEN_SHARE = 0.8
MAX_OVERRULED_SHARE = 0.05
MIN_ADAPTIVE_SHARE = 0.5

Verdict = Literal["better", "worse", "no clear change", "too few data"]
Pair = tuple[Amounts, Amounts]  # under the agency's plan, and under the treatment


class Finding(Struct, frozen=True, kw_only=True):
    measure: str
    label: str
    unit: str
    before: float | None
    after: float | None
    before_count: int
    after_count: int
    pairs: int
    change: float | None = None
    change_unit: Literal["%", "points"] = "%"  # a share changes by percentage points
    change_ci95: float | None = None  # half the width of the interval
    verdict: Verdict = "too few data"


class Report(Struct, frozen=True, kw_only=True):
    format: int = REPORT_FORMAT
    trial: Trial
    running: bool
    pairs: int  # with data
    pairs_over: int
    left_out_share: float  # of the signals' pairs, for missing data or another order
    adaptive_share: float | None  # of the treated time, in which the signals were under our control
    findings: list[Finding]
    conclusion: str


def _added(parts: Iterable[Amounts]) -> dict[str, float]:
    total = dict.fromkeys(AMOUNTS, 0.0)
    for part in parts:
        for name in AMOUNTS:
            total[name] += part.get(name, 0.0)
    return total


def _change(measure: Measure, before: Amounts, after: Amounts) -> float | None:
    old, new = measure.value(before), measure.value(after)
    if old is None or new is None:
        return None
    return new - old if measure.unit == "%" else 100 * (new / old - 1) if old else None


def _finding(name: str, measure: Measure, all_pairs: Sequence[Pair]) -> Finding:
    pairs = [pair for pair in all_pairs if any(map(measure.sample, pair))]
    before, after = (_added(pair[side] for pair in pairs) for side in (0, 1))
    change, half_width, count = _change(measure, before, after), None, len(pairs)
    verdict: Verdict = "too few data"
    if change is not None and count >= MIN_PAIRS and min(map(measure.sample, (before, after))) >= MIN_COUNT:
        names = measure.above + measure.below
        each_left_out = (
            _change(measure, {n: before[n] - old[n] for n in names}, {n: after[n] - new[n] for n in names})
            for old, new in pairs
        )
        changes = [each for each in each_left_out if each is not None]
        if len(changes) == count:
            mean = sum(changes) / count
            error = math.sqrt((count - 1) / count * sum((each - mean) ** 2 for each in changes))
            half_width = float(stdtrit(count - 1, 0.975)) * error
            better = (change < 0) == measure.lower_is_better
            verdict = "no clear change" if abs(change) <= half_width else "better" if better else "worse"
    return Finding(
        measure=name,
        label=measure.label,
        unit=measure.unit,
        before=measure.value(before),
        after=measure.value(after),
        before_count=round(measure.sample(before)),
        after_count=round(measure.sample(after)),
        pairs=count,
        change=None if half_width is None else change,
        change_unit="points" if measure.unit == "%" else "%",
        change_ci95=half_width,
        verdict=verdict,
    )


def _conclusion(trial: Trial, findings: Sequence[Finding], adaptive_share: float | None) -> str:
    total, subject = findings[0], "adaptive control" if trial.treatment == "adaptive" else "the check periods"
    if total.change is None or total.change_ci95 is None:
        return (
            f"The data are too few to say. It takes at least {MIN_PAIRS} pairs of periods in which delay was "
            f"measured, and {MIN_COUNT} vehicles on each side; so far there are {total.pairs} pairs."
        )
    interval = (
        f"95% interval {total.change - total.change_ci95:+.1f}% to {total.change + total.change_ci95:+.1f}%"
    )
    if total.verdict == "no clear change":
        text = f"No gain or loss is shown: delay differed by {total.change:+.1f}% ({interval}), which may be chance."
    else:
        way = "lower" if total.change < 0 else "higher"
        text = f"Delay was {abs(total.change):.1f}% {way} under {subject} than under the agency's plan ({interval})."
    if worse := [each.label.lower() for each in findings[1:] if each.verdict == "worse"]:
        text += f" These were worse: {'; '.join(worse)}."
    if trial.treatment == "adaptive" and (adaptive_share or 0) < MIN_ADAPTIVE_SHARE:
        text += (
            f" But the signals were under adaptive control for only {adaptive_share or 0:.0%} of its periods,"
            " so this says little about it."
        )
    return text


def compare(trial: Trial, periods: Mapping[tuple[int, int], Amounts], signals: int, now_s: float) -> Report:
    """`periods` holds the amounts by period and signal.

    A signal counts in a pair only if both periods are usable. A period in which it fell back still counts as
    adaptive, as leaving it out would hide what control costs when it fails.
    """
    over = int(max(min(now_s, trial.end_s) - trial.start_s, 0) // (2 * trial.period_s))
    enough_s = MIN_SEEN_SHARE * (trial.period_s - SETTLE_S)
    usable = {
        key: each
        for key, each in periods.items()
        if each["seen_s"] >= enough_s and each["overruled_s"] <= MAX_OVERRULED_SHARE * each["seen_s"]
    }
    matched: defaultdict[int, list[Pair]] = defaultdict(list)
    for (period, signal_id), treated in usable.items():
        untreated = usable.get((period ^ 1, signal_id))
        if untreated and trial.treated(period) and period // 2 < over:
            matched[period // 2].append((untreated, treated))
    pairs = [(_added(old for old, _ in each), _added(new for _, new in each)) for each in matched.values()]
    after = _added(new for _, new in pairs)
    adaptive_share = after["adaptive_s"] / after["seen_s"] if pairs else None
    findings = [_finding(name, measure, pairs) for name, measure in MEASURES.items()]
    return Report(
        trial=trial,
        running=now_s < trial.end_s,
        pairs=len(pairs),
        pairs_over=over,
        left_out_share=max(1 - sum(map(len, matched.values())) / (over * signals), 0.0) if over else 0.0,
        adaptive_share=adaptive_share,
        findings=findings,
        conclusion=_conclusion(trial, findings, adaptive_share),
    )
