"""What one recorded run looked like: trajectories, queues and greens."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, pairwise, product
from xml.etree.ElementTree import Element

from coordinator.operations.timeline import planned_greens
from corridor.arterial import stations_m, through_phases
from corridor.model import Corridor, Signal
from corridor.plan import Phase, Plan
from sim.bench.result import PlanChange, QueueReading, RunResult, Trace
from sim.bench.spec import RunSpec
from sim.report.chart import Axis, Chart, Point, exact_axis, value_axis
from sim.report.page import columns, figure, legend, section, tag

_COLOURS = {"G": "green", "y": "yellow", "r": "red"}
_MARGIN_M = 180
_STYLES = 8


def planned_bars(
    corridor: Corridor, trace: Trace, plans: Sequence[PlanChange], aside_m: float
) -> list[list[Point]]:
    """When the plan of the moment gave the arterial green, each way at each signal."""
    stations, bars, from_s = stations_m(corridor), [], trace.start_s
    for signal, way in product(corridor.signals, (1, -1)):
        own = [(each.time_s, each.timing) for each in plans if each.signal == signal.id]
        phases, at_m = through_phases(corridor, signal, way), stations[signal.id] - way * aside_m
        spans = planned_greens(own, phases, signal.phase_table(), from_s, from_s + trace.length_s)
        bars += [[(time_s - from_s, at_m) for time_s in span] for span in spans]
    return bars


def time_space(corridor: Corridor, trace: Trace, plans: Sequence[PlanChange] = ()) -> Element:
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
    if plans:
        chart.lines(planned_bars(corridor, trace, plans, (far_m + _MARGIN_M) / 52), "dashed ink")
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


def shown_cycles_s(result: RunResult, signal: Signal) -> list[Point]:
    """When each green of the signal's first coordinated phase ended, and how long after the one before."""
    ends_s = [
        end_s for phase, _, end_s in result.greens[signal.id] if phase == signal.plan.coordinated_phases[0]
    ]
    return [(end_s, end_s - before_s) for before_s, end_s in pairwise(ends_s)]


def signal_history(spec: RunSpec, before: RunResult, after: RunResult) -> Element:
    scenario, signals = spec.scenario, spec.scenario.corridor.signals
    changes = after.control.plans if after.control else []

    def ordered(signal: Signal, read: Callable[[Plan], float]) -> list[Point]:
        own = [each for each in changes if each.signal == signal.id]
        times_s = [*(each.time_s for each in own), scenario.end_s]
        return [(at_s, read(each.timing.plan)) for i, each in enumerate(own) for at_s in times_s[i : i + 2]]

    def plot(caption: str, series: dict[str, list[Point]], dashed: Sequence[list[Point]] = ()) -> Element:
        seconds = value_axis("Seconds", (y + 1 for points in (*series.values(), *dashed) for _, y in points))
        minutes = exact_axis("Minutes, with the warm-up", 0, (scenario.end_s - scenario.start_s) / 60)
        chart = Chart(caption, minutes, seconds)
        for css, lines in (("", series.values()), (" thin dashed", dashed)):
            for place, points in enumerate(lines):
                chart.lines(
                    [[((at_s - scenario.start_s) / 60, y) for at_s, y in points]], f"s{place % _STYLES}{css}"
                )
        return figure(
            caption, legend(*((f"s{i % _STYLES}", name) for i, name in enumerate(series))), chart.svg
        )

    def greens(result: RunResult, signal: Signal) -> dict[str, list[Point]]:
        shown = result.greens[signal.id]
        return {
            f"phase {number}": [
                (end_s, end_s - start_s) for phase, start_s, end_s in shown if phase == number
            ]
            for number in sorted(signal.plan.splits_s)
        }

    def planned(result: RunResult, signal: Signal) -> list[list[Point]]:
        def green_s(phase: Phase, plan: Plan) -> float:
            return plan.splits_s[phase.number] - phase.yellow_s - phase.red_s

        phases = sorted(signal.phases, key=lambda phase: phase.number)
        return [ordered(signal, partial(green_s, phase)) for phase in phases] if result is after else []

    note = "From the signals' own indications, on the first seed. "
    note += "A cycle is the time between two ends of the coordinated green."
    if changes:
        guide = spec.scheme in ("in-step", "cycle-free")
        note += f" Dashed lines are the coordinator's plans{', which only guide the edges' if guide else ''}."
    arms = {"baseline": before, "adaptive": after}
    cycles = {name: {str(s.id): shown_cycles_s(result, s) for s in signals} for name, result in arms.items()}
    return section(
        "What the signals showed",
        note,
        columns(
            plot("Cycle, baseline", cycles["baseline"]),
            plot(
                "Cycle, adaptive",
                cycles["adaptive"],
                [ordered(s, lambda plan: plan.cycle_s) for s in signals],
            ),
        ),
        tag(
            "details",
            tag("summary", "Length of each green"),
            columns(
                *(
                    plot(f"Signal {s.id}, {name}", greens(r, s), planned(r, s))
                    for s in signals
                    for name, r in arms.items()
                )
            ),
        ),
    )
