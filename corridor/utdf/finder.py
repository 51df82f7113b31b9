"""The coordinated corridors in a UTDF file."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from corridor.utdf.crossings import MAX_SPACING_M, cycles_agree
from corridor.utdf.importer import import_fault
from corridor.utdf.streets import Streets
from corridor.utdf.tables import Utdf
from corridor.utdf.timing import Warn, is_coordinated


class Found(NamedTuple):
    street: str
    first_cross_street: str
    last_cross_street: str
    cycle_s: float
    signals: tuple[int, ...]
    uncounted: int  # how many of them have no volumes


class _Stop(NamedTuple):
    node: int
    legs: tuple[int | None, int | None]  # in and out


def find_corridors(utdf: Utdf, warn: Warn = lambda _: None) -> list[Found]:
    """Each longest run of coordinated signals along one street that share a cycle, or run half of it.

    Whatever is listed can be imported. `warn` is told why a signal or a run is left out.
    """
    streets = Streets(utdf)

    def imports(*signals: int) -> bool:
        if fault := import_fault(streets, signals):
            warn(f"{fault}; so {','.join(map(str, signals))} is not listed")
        return not fault

    controllers = sorted(set(streets.controllers.values()))
    usable = {
        controller for controller in controllers if is_coordinated(utdf, controller) and imports(controller)
    }
    cycles_s = {
        node: utdf.records("Timeplans", controller).number("Cycle Length")
        for node, controller in streets.controllers.items()
        if controller in usable
    }
    seen: set[tuple[int, int | None]] = set()
    found = []
    for node in sorted(cycles_s):
        for leg in streets.neighbours[node]:
            if (node, leg) in seen:
                continue
            back = streets.onward(leg, node)
            seen.update(((node, leg), (node, back)))
            ahead = list(_walk(streets, cycles_s, seen, node, leg))
            stops = [
                *list(_walk(streets, cycles_s, seen, node, back))[::-1],
                _Stop(node, (back, leg)),
                *ahead,
            ]
            if stops[0].node > stops[-1].node:
                stops.reverse()
            signals = tuple(dict.fromkeys(streets.controllers[stop.node] for stop in stops))
            if len(signals) > 1:
                found.append(_describe(streets, stops, signals, max(cycles_s[stop.node] for stop in stops)))
    found = [each for each in dict.fromkeys(found) if imports(*each.signals)]
    return sorted(found, key=lambda each: (-len(each.signals), each.signals))


def _walk(
    streets: Streets,
    cycles_s: dict[int, float],
    seen: set[tuple[int, int | None]],
    node: int,
    leg: int | None,
) -> Iterator[_Stop]:
    while leg is not None and (reach := streets.reach(node, leg)) and (reach.node, reach.leg) not in seen:
        in_step = cycles_agree(cycles_s[node], cycles_s.get(reach.node, 0.0))
        if reach.length_m > MAX_SPACING_M or not in_step or reach.node not in cycles_s:
            return
        node, leg = reach.node, streets.onward(reach.leg, reach.node)
        seen.update(((node, reach.leg), (node, leg)))
        yield _Stop(node, (reach.leg, leg))


def _describe(streets: Streets, stops: list[_Stop], signals: tuple[int, ...], cycle_s: float) -> Found:
    def cross_street(stop: _Stop) -> str:
        names = (
            streets.name(stop.node, leg) for leg in streets.neighbours[stop.node] if leg not in stop.legs
        )
        return next(filter(None, names), f"INTID {stop.node}")

    def counted(signal: int) -> bool:
        lanes = streets.utdf.records("Lanes", signal)
        return any(lanes.number("Volume", column) for column in lanes.columns("Volume"))

    names = Counter(
        name
        for stop in stops
        for leg in stop.legs
        if leg is not None and (name := streets.name(stop.node, leg))
    )
    street = names.most_common(1)[0][0] if names else "(unnamed)"
    uncounted = sum(not counted(signal) for signal in signals)
    return Found(street, cross_street(stops[0]), cross_street(stops[-1]), cycle_s, signals, uncounted)
