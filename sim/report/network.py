"""A network in the report: its map, and the time that each arterial takes from end to end."""

from collections.abc import Sequence
from statistics import fmean
from xml.etree.ElementTree import Element

from corridor.model import Corridor
from corridor.network import neighbours
from sim.bench.intervals import Estimate, change_pct, estimate
from sim.bench.result import RunResult
from sim.report.page import (
    Content,
    amount,
    change,
    columns,
    figure,
    legend,
    section,
    table,
    tag,
    tone,
)
from sim.traffic.measures import mean_delay_s

Results = Sequence[RunResult]
_WIDTH, _MOST_HEIGHT, _MARGIN = 560, 560, 76
_STYLES = 8
_CONTROLS = {"adaptive": "", "pinned": " (pinned)", "agency": " (agency)"}


def network_section(corridor: Corridor, before: Results, after: Results) -> Element:
    names = [each.name for each in before[0].traffic.arterials]
    changes = {
        signal.id: change_pct(_signal_delays_s(before, signal.id), _signal_delays_s(after, signal.id))
        for signal in corridor.signals
    }
    key = legend(*((f"s{place % _STYLES}", name) for place, name in enumerate(names)))
    rows = [
        [f"{name}, {way}", *_end_to_end(before, after, place, way)]
        for place, name in enumerate(names)
        for way in ("forward", "backward")
    ]
    return section(
        "The network",
        "North is up. Each signal shows its id and its change in delay. End-to-end times are those of vehicles "
        "that drove the whole arterial; forward is the order in which the file lists its signals.",
        columns(
            figure("Map", key, network_map(corridor, changes)),
            *([table(("End to end", "Baseline, s", "Adaptive, s", "Change"), rows)] if rows else []),
        ),
    )


def _signal_delays_s(results: Results, signal_id: int) -> list[float]:
    return [mean_delay_s(m for m in each.traffic.movements if m.signal == signal_id) for each in results]


def _end_to_end(before: Results, after: Results, place: int, way: str) -> list[Content]:
    """Over the seeds on which somebody drove it in both arms."""
    pairs = (
        [run.traffic.arterials[place].times_s(way) for run in pair]
        for pair in zip(before, after, strict=True)
    )
    means_s = [(fmean(old), fmean(new)) for old, new in pairs if old and new]
    if not means_s:
        return ["unknown"] * 3
    old_s, new_s = zip(*means_s, strict=True)
    return [amount(estimate(old_s)), amount(estimate(new_s)), change(change_pct(old_s, new_s))]


def network_map(corridor: Corridor, changes: dict[int, Estimate]) -> Element:
    easts_m, norths_m = [s.x_m for s in corridor.signals], [s.y_m for s in corridor.signals]
    wide_m, high_m = max(easts_m) - min(easts_m), max(norths_m) - min(norths_m)
    scale = min((_WIDTH - 2 * _MARGIN) / max(wide_m, 1), (_MOST_HEIGHT - 2 * _MARGIN) / max(high_m, 1))
    left = (_WIDTH - wide_m * scale) / 2
    at = {
        s.id: (left + (s.x_m - min(easts_m)) * scale, _MARGIN + (max(norths_m) - s.y_m) * scale)
        for s in corridor.signals
    }

    def path(signals: Sequence[int]) -> str:
        return "M" + " ".join(f"{at[each][0]:.1f},{at[each][1]:.1f}" for each in signals)

    links = ((a, b) for a, others in neighbours(corridor.signals).items() for b in sorted(others) if a < b)
    svg = tag(
        "svg",
        tag("path", d="".join(map(path, links)), css="line thin baseline"),
        *(
            tag("path", d=path(each.signals), css=f"line band faint s{place % _STYLES}")
            for place, each in enumerate(corridor.arterials or ())
        ),
        viewBox=f"0 0 {_WIDTH} {high_m * scale + 2 * _MARGIN:.0f}",
        role="img",
        aria_label="Map of the network",
    )
    for signal in corridor.signals:
        (x, y), value = at[signal.id], changes[signal.id]
        colour = {"better": "green", "worse": "red"}.get(tone(value), "ink")
        change_text = f"{round(value.mean):+}%".replace("-", "\N{MINUS SIGN}")
        title = tag("title", f"{signal.id} {signal.name}")
        svg.append(tag("circle", title, cx=x, cy=y, r=5, css=f"area {colour}"))
        svg.append(
            tag("text", f"{signal.id}{_CONTROLS[signal.control]}", x=x + 6, y=y - 7, text_anchor="start")
        )
        svg.append(tag("text", change_text, x=x + 6, y=y + 16, text_anchor="start"))
    return svg
