"""The report of `tscs sim run`: both arms side by side."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree.ElementTree import Element

from corridor.model import Corridor
from corridor.network import lines
from sim.bench.intervals import change_pct, estimate
from sim.bench.result import RunResult
from sim.bench.spec import RunSpec
from sim.bench.summary import STREETS, change_text, changes, delays_s, detectors_text
from sim.report import page as parts
from sim.report.chart import paired_bars
from sim.report.diagrams import queue_scatter, signal_history, time_space
from sim.report.network import network_section
from sim.report.page import amount, change, columns, figure, legend, section, table, tag
from sim.report.waits import findings, movements, verdict, waits
from sim.traffic.measures import MovementResult, mean_delay_s

Results = Sequence[RunResult]
STREET_NAMES = {"major": "Major street", "minor": "Minor streets", "total": "Total"}
_HEAD = ("Vehicles", "Baseline, s", "Adaptive, s", "Change")


def run_report(spec: RunSpec, before: Results, after: Results, summary: dict[str, Any]) -> str:
    corridor = spec.scenario.corridor
    built = summary.get("as_built")
    return parts.page(
        "Bench run",
        corridor.name or corridor.id,
        (spec.scheme if spec.arm == "adaptive" else spec.arm, *facts(spec, len(before))),
        _cards(before, after, summary),
        verdict(summary),
        *([_loops(summary, built)] if built else []),
        *details(spec, before, after),
    )


def facts(spec: RunSpec, seeds: int, connected: bool = True) -> Iterator[str]:
    scenario = spec.scenario
    if connected and spec.has_edges:
        yield f"{spec.penetration:.0%} connected"
    yield from (f"{scenario.conditions} conditions", detectors_text(spec.assumed_loops))
    yield from (f"{scenario.demand} demand", f"{scenario.measured_s // 60} min", f"seeds: {seeds}")
    if spec.fault:
        yield f"fault: {spec.fault}"


def _loops(summary: dict[str, Any], built: dict[str, Any]) -> Element:
    rows = (
        [name, *(change_text(each, street) for street in STREETS), "none" if each["no_harm"] else "yes"]
        for name, each in (("As built", built), ("With loops", summary))
    )
    return section(
        "What loops would buy",
        f"Change in control delay with the street's own detectors, and with {summary['assumed_loops']} advance "
        "loops added. The rest of this page is with loops.",
        table(("Detectors", *STREET_NAMES.values(), "Harm"), rows),
        *([tag("h3", "Harm as built"), *findings(built)] if built["harm"] else []),
    )


def details(spec: RunSpec, before: Results, after: Results) -> Iterator[Element]:
    """The diagrams show the first seed, which must have been recorded."""
    corridor, control = spec.scenario.corridor, after[0].control
    if corridor.arterials is not None:
        yield network_section(corridor, before, after)
    yield _delays(corridor, before, after)
    yield waits(before, after)
    yield movements(before, after)
    traces = [
        figure(
            arm if corridor.arterials is None else f"{line.name}, {arm.lower()}",
            time_space(line, runs[0].traces[place], runs[0].control.plans if runs[0].control else ()),
        )
        for place, line in enumerate(lines(corridor))
        for arm, runs in (("Baseline", before), ("Adaptive", after))
        if runs[0].traces
    ]
    yield section(
        "Time-space diagram",
        "Half of the arterial's vehicles on the first seed. A level line is a standing vehicle. "
        "The bands are what each signal showed; the lower faces traffic going up the page. "
        "A dashed line beside a band is that green in the coordinator's plan.",
        legend(("s0", "up the page"), ("s1", "down the page")),
        *traces,
    )
    if after[0].greens:
        yield signal_history(spec, before[0], after[0])
    if control:
        yield queue_scatter(control.queues)


def _cards(before: Results, after: Results, summary: dict[str, Any]) -> Element:
    cards = []
    for name, value in changes(before, after).items():
        old_s, new_s = (estimate(delays_s(arm, STREETS[name])).mean for arm in (before, after))
        detail = f"{old_s:.1f} s to {new_s:.1f} s per vehicle per signal"
        cards.append(parts.card(STREET_NAMES[name], parts.percent(value.mean), detail, parts.tone(value)))
    violations, teleports = summary["safety_violations"], summary["adaptive"]["teleports"]
    detail = f"in both arms; {teleports} teleports"
    cards.append(parts.card("Safety violations", str(violations), detail, "worse" if violations else ""))
    return tag("div", *cards, css="cards")


def _row(before: Results, after: Results, chosen: Callable[[MovementResult], bool]) -> list[Element | str]:
    old, new = ([[m for m in run.traffic.movements if chosen(m)] for run in arm] for arm in (before, after))
    old_s, new_s = ([mean_delay_s(run) for run in arm] for arm in (old, new))
    vehicles = sum(each.passages for run in old for each in run) / len(old)
    return [
        f"{vehicles:,.0f}",
        amount(estimate(old_s)),
        amount(estimate(new_s)),
        change(change_pct(old_s, new_s)),
    ]


def _delays(corridor: Corridor, before: Results, after: Results) -> Element:
    def of_street(major: bool | None) -> list[Element | str]:
        return _row(before, after, lambda each: major in (None, each.major))

    def of_signal(signal_id: int) -> list[Element | str]:
        return _row(before, after, lambda each: each.signal == signal_id)

    old_s, new_s = ([run.traffic.ped_wait_s for run in arm] for arm in (before, after))
    walks: list[Element | str] = [
        "Pedestrian wait",
        "",
        amount(estimate(old_s)),
        amount(estimate(new_s)),
        change(change_pct(old_s, new_s)),
    ]
    streets = [[STREET_NAMES[name], *of_street(major)] for name, major in STREETS.items()]
    bars = [
        (STREET_NAMES[name], estimate(delays_s(before, major)), estimate(delays_s(after, major)))
        for name, major in STREETS.items()
    ]
    return section(
        "Control delay",
        "Time lost against free flow, per vehicle per signal, with 95% intervals over the seeds. "
        "A change is coloured only where its interval leaves out zero.",
        columns(
            figure(
                "By street",
                legend(("baseline", "baseline"), ("adaptive", "adaptive")),
                paired_bars("Delay by street", "Delay, s", bars),
            ),
            table(("Street", *_HEAD), [*streets, *([walks] if after[0].traffic.ped_calls else [])]),
        ),
        table(("Signal", *_HEAD), ([f"{s.id} {s.name}", *of_signal(s.id)] for s in corridor.signals)),
    )
