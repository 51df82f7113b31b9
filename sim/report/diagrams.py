"""What one recorded run looked like: trajectories, queues and plans."""

from collections.abc import Callable, Sequence
from itertools import groupby
from xml.etree.ElementTree import Element

from corridor.arterial import stations_m
from corridor.model import Corridor
from protocols.messages import TimedPlan
from sim.bench.result import PlanChange, QueueReading, Trace
from sim.report.chart import Axis, Chart, Point, exact_axis, value_axis
from sim.report.page import columns, figure, legend, section, tag
from sim.scenario import Scenario

_COLOURS = {"G": "green", "y": "yellow", "r": "red"}
_MARGIN_M = 180
_STYLES = 8


def time_space(corridor: Corridor, trace: Trace) -> Element:
    stations = stations_m(corridor)
    far_m = max(stations.values()) + _MARGIN_M
    signals = Axis("Signal", -_MARGIN_M, far_m, [(at_m, str(key)) for key, at_m in stations.items()])
    chart = Chart("Time-space diagram", exact_axis("Time, s", 0, trace.length_s), signals, (1100, 440))
    for way, css in ((1, "s0"), (-1, "s1")):
        chart.lines((points for each, points in trace.trajectories if each == way), f"trail {css}")
    bands: dict[str, list[list[Point]]] = {colour: [] for colour in _COLOURS}
    for signal_id, both in trace.colours.items():
        for side, colours in zip((-1, 1), both, strict=True):
            at_m = stations[signal_id] + side * (far_m + _MARGIN_M) / 140
            for colour, run in groupby(range(len(colours)), key=colours.__getitem__):
                seconds = list(run)
                bands[colour].append([(seconds[0], at_m), (seconds[-1] + 1, at_m)])
    for colour, lines in bands.items():
        chart.lines(lines, f"band {_COLOURS[colour]}")
    return chart.svg


def queue_scatter(queues: Sequence[QueueReading]) -> Element:
    values = [value for each in queues for value in (each.true_veh, each.estimated_veh)]
    true = value_axis("True queue, vehicles per lane", values)
    chart = Chart("Estimated against true queues", true, true._replace(title="Estimated"))
    chart.lines([[(0, 0), (true.high, true.high)]], "thin dashed ink")
    chart.dots(((each.true_veh, round(each.estimated_veh, 1)) for each in queues), "adaptive faint", 2.5)
    note = (
        "Each dot is a lane group at the end of a red, on the first seed. A perfect estimate is on the line."
    )
    return section("Estimated against true queues", note, columns(figure("All signals", chart.svg)))


def plan_history(scenario: Scenario, changes: Sequence[PlanChange]) -> Element:
    end_min = (scenario.end_s - scenario.start_s) / 60

    def steps(signal_id: int, read: Callable[[TimedPlan], float]) -> list[Point]:
        own = [each for each in changes if each.signal == signal_id]
        times = [*((each.time_s - scenario.start_s) / 60 for each in own), end_min]
        return [(at, read(each.timing)) for i, each in enumerate(own) for at in times[i : i + 2]]

    def plot(caption: str, series: dict[str, list[Point]]) -> Element:
        seconds = value_axis("Seconds", (y + 1 for points in series.values() for _, y in points))
        chart = Chart(caption, exact_axis("Minutes, with the warm-up", 0, end_min), seconds)
        for place, points in enumerate(series.values()):
            chart.lines([points], f"s{place % _STYLES}")
        return figure(
            caption, legend(*((f"s{i % _STYLES}", name) for i, name in enumerate(series))), chart.svg
        )

    def split(phase: int) -> Callable[[TimedPlan], float]:
        return lambda timing: timing.plan.splits_s[phase]

    signals = scenario.corridor.signals
    splits = (
        plot(f"Signal {s.id}", {f"phase {n}": steps(s.id, split(n)) for n in sorted(s.plan.splits_s)})
        for s in signals
    )
    return section(
        "Plans over time",
        "The plans that each controller was seen to take up, on the first seed. Under phase control they are "
        "the targets from which greens depart.",
        columns(
            plot("Cycle", {str(s.id): steps(s.id, lambda t: t.plan.cycle_s) for s in signals}),
            plot("Offset", {str(s.id): steps(s.id, lambda t: t.plan.offset_s) for s in signals}),
        ),
        tag("details", tag("summary", "Splits"), columns(*splits)),
    )
