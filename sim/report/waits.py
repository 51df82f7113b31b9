"""The report's account of who waits: the verdict on harm, each movement and crossing, and the spread of delays."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any
from xml.etree.ElementTree import Element

from sim.bench.harm import MOVEMENT_FLOW_VPH, MOVEMENT_LOSS_S, harms
from sim.bench.result import RunResult
from sim.bench.summary import arm_summary, figure_text, measures
from sim.report.chart import Chart, exact_axis, value_axis
from sim.report.page import Content, columns, figure, legend, section, table, tag
from sim.traffic.measures import LONG_WAIT_S, SPREAD_STEP_S, SPREAD_STEPS, by_movement, mean_delay_s

Results = Sequence[RunResult]
HARM_NOTE = (
    "No harm means that neither street nor the pedestrians wait significantly longer; that no movement of "
    f"{MOVEMENT_FLOW_VPH} vehicles an hour loses over {MOVEMENT_LOSS_S} s; that no more passages lose over "
    f"{LONG_WAIT_S} s; that no call waits over {LONG_WAIT_S} s, or the baseline's longest wait; that no more "
    "vehicles meet a yellow in the dilemma zone; and that the signals showed nothing unsafe."
)


def findings(summary: dict[str, Any]) -> list[Element]:
    return [tag("p", each["text"], css="finding") for each in summary["harm"]]


def verdict(summary: dict[str, Any]) -> Element:
    traps = (tag("p", f"The file's own plan has this trap: {each}") for each in summary["file_yellow_traps"])
    return section("No harm" if summary["no_harm"] else "Harm", HARM_NOTE, *findings(summary), *traps)


def waits(before: Results, after: Results) -> Element:
    arms = [arm_summary(each) for each in (before, after)]
    rows = ([name, *(figure_text(read(arm)) for arm in arms)] for name, read in measures(arms[0]).items())
    return section(
        "Waits and travel times",
        "A passage is one vehicle at one signal. Counts are totals over the seeds. End-to-end times are those "
        "of vehicles that drove the whole arterial; forward is the order in which the file lists the signals.",
        columns(
            figure(
                "Spread of delays",
                legend(("baseline", "baseline"), ("adaptive", "adaptive")),
                _spread(before, after),
            ),
            table(("Measure", "Baseline", "Adaptive"), rows),
        ),
    )


def _spread(before: Results, after: Results) -> Element:
    end_s = SPREAD_STEP_S * (SPREAD_STEPS - 1)
    curves = {}
    for css, arm in (("baseline", before), ("adaptive", after)):
        counts = [sum(same) for same in zip(*(each.traffic.spread for each in arm), strict=True)]
        longer = list(accumulate(reversed(counts)))[::-1]
        curves[css] = [
            (SPREAD_STEP_S * at, 100 * longer[at] / max(longer[0], 1)) for at in range(1, SPREAD_STEPS)
        ]
    shares = value_axis("Passages with more delay, %", (y for points in curves.values() for _, y in points))
    chart = Chart("Spread of delays", exact_axis("Delay, s", 0, end_s), shares)
    for css, points in curves.items():
        chart.lines([points], css)
    return chart.svg


def movements(before: Results, after: Results) -> Element:
    losers = {each.who for each in harms(before, after) if each.rule == "movement"}
    old, new = (by_movement(each.traffic for each in arm) for arm in (before, after))
    hours = sum(each.traffic.measured_s for each in before) / 3600
    rows: list[list[Content]] = []
    for signal, name in sorted(old, key=lambda key: mean_delay_s(old[key]) - mean_delay_s(new[key])):
        both = old[signal, name], new[signal, name]
        if passages := sum(each.passages for each in both[0]):
            was_s, now_s = map(mean_delay_s, both)
            css = "worse" if f"signal {signal} {name}" in losers else "level"
            rows.append(
                [
                    *(str(signal), name, f"{passages / hours:,.0f}", f"{was_s:.1f}", f"{now_s:.1f}"),
                    tag("b", f"{now_s - was_s:+.1f}", css=css),
                    " / ".join(f"{max(each.longest_delay_s for each in arm):.0f}" for arm in both),
                    " / ".join(str(sum(each.long_passages for each in arm)) for arm in both),
                ]
            )
    head = (
        "Signal",
        "Movement",
        "Veh/h",
        "Baseline, s",
        "Adaptive, s",
        "Change, s",
        "Longest, s",
        f"Over {LONG_WAIT_S} s",
    )
    return section(
        "Movements",
        "Mean control delay over all seeds, with those that lose most first. A pair is baseline / adaptive.",
        table(head, rows[:10], 2),
        *(
            [tag("details", tag("summary", "The other movements"), table(head, rows[10:], 2))]
            if rows[10:]
            else []
        ),
        *_crossings(before, after),
    )


def _crossings(before: Results, after: Results) -> list[Element]:
    def cells(arm: Results, key: tuple[int, int]) -> tuple[str, str]:
        own = [each for run in arm for each in run.traffic.crossings if (each.signal, each.phase) == key]
        calls = sum(each.calls for each in own)
        if not calls:
            return "unknown", "unknown"
        return f"{sum(each.wait_s for each in own) / calls:.0f}", str(
            max(each.longest_wait_s for each in own)
        )

    keys = sorted(
        {(each.signal, each.phase) for run in before for each in run.traffic.crossings if each.calls}
    )
    rows = [
        [*map(str, key), *map(" / ".join, zip(cells(before, key), cells(after, key), strict=True))]
        for key in keys
    ]
    head = ("Signal", "Phase", "Mean wait, s", "Longest wait, s")
    return [tag("details", tag("summary", "Pedestrian crossings"), table(head, rows, 2))] if rows else []
