"""A corridor as a graph: which signals adjoin, and each arterial as a line of its own."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

from msgspec import structs

from corridor.arterial import direction
from corridor.model import FORMAT_VERSION, NETWORK_FORMAT, Arterial, Corridor, Signal

Key = tuple[int, str]  # a signal's id and one of its approaches'


def neighbours(signals: Sequence[Signal]) -> dict[int, set[int]]:
    """For each signal, the others among these that a street joins it to, in either direction."""
    owners = {node.id: signal.id for signal in signals for node in signal.nodes}
    joined: dict[int, set[int]] = {signal.id: set() for signal in signals}
    for signal in signals:
        for approach in signal.approaches:
            if approach.from_node in owners and (other := owners[approach.from_node]) != signal.id:
                joined[signal.id].add(other)
                joined[other].add(signal.id)
    return joined


def lines(corridor: Corridor) -> list[Corridor]:
    """Each arterial as a corridor: its name, its signals in order, and only its own approaches major.

    A line is for drawing and measuring. Its approaches may still name nodes that lie outside it.
    """
    if corridor.arterials is None:
        return [corridor]
    return [_line(corridor, arterial) for arterial in corridor.arterials]


def _line(corridor: Corridor, arterial: Arterial) -> Corridor:
    own = _along(corridor, arterial)
    signals = tuple(
        structs.replace(
            signal,
            approaches=tuple(structs.replace(a, major=(signal.id, a.id) in own) for a in signal.approaches),
        )
        for signal in map(corridor.signal, arterial.signals)
    )
    return structs.replace(corridor, name=arterial_name(arterial), arterials=None, signals=signals)


def arterial_name(arterial: Arterial) -> str:
    return arterial.name or f"{arterial.signals[0]} to {arterial.signals[-1]}"


def directions(corridor: Corridor) -> list[dict[Key, int]]:
    """For each of `lines`, its approaches: 1 for those that run in the order of its signals, -1 against it."""
    if corridor.arterials is None:
        return [
            {
                (s.id, a.id): direction(corridor, s, a)
                for s in corridor.signals
                for a in s.approaches
                if a.major
            }
        ]
    return [_along(corridor, arterial) for arterial in corridor.arterials]


def _along(corridor: Corridor, arterial: Arterial) -> dict[Key, int]:
    """The links between an arterial's signals, and whatever runs straight into or out of them there."""
    places = {signal_id: place for place, signal_id in enumerate(arterial.signals)}
    signals = [corridor.signal(signal_id) for signal_id in arterial.signals]
    node_places = {node.id: places[signal.id] for signal in signals for node in signal.nodes}
    links = {(a.from_node, s.node_of(a)): (s.id, a.id) for s in signals for a in s.approaches}
    steps = {
        key: node_places[end] - node_places[start]
        for (start, end), key in links.items()
        if start in node_places
    }
    ways = {key: step for key, step in steps.items() if abs(step) == 1}
    straight = [
        ((signal.id, approach.id), onward)
        for signal in signals
        for approach, group in signal.lane_groups()
        for move in group.movements
        if move.turn == "through" and move.to_node is not None
        if (onward := links.get((signal.node_of(approach), move.to_node))) and abs(steps[onward]) <= 1
    ]
    for _ in range(max(len(signal.nodes) for signal in signals)):
        for before, after in straight:
            if way := ways.get(before) or ways.get(after):
                ways = {before: way, after: way} | ways
    return ways


def with_format(corridor: Corridor) -> Corridor:
    """Marked with the oldest format that can hold it."""
    plain = corridor.arterials is None and all(
        signal.control == "adaptive"
        and not (signal.pretimed or signal.sumo)
        and all(each.in_step_with is None and not each.path_m for each in signal.approaches)
        for signal in corridor.signals
    )
    return structs.replace(corridor, format=FORMAT_VERSION if plain else NETWORK_FORMAT)


def network_faults(corridor: Corridor) -> Iterator[str]:
    joined = neighbours(corridor.signals)
    for arterial in corridor.arterials or ():
        faults = [f"there is no signal {each}" for each in arterial.signals if each not in joined]
        faults += [f"signal {each} is listed twice" for each, n in Counter(arterial.signals).items() if n > 1]
        faults = faults or [
            f"no approach joins signals {before} and {after}; list the signals in street order"
            for before, after in pairwise(arterial.signals)
            if after not in joined[before]
        ]
        yield from (f"arterial {arterial_name(arterial)}: {fault}" for fault in faults)
    for signal in corridor.signals:
        if signal.control == "pinned" and not signal.coordinated:
            yield f'signal {signal.id}: it runs free, so it has no cycle to pin; set control = "agency" to leave it'
    if all(signal.control == "agency" for signal in corridor.signals):
        yield 'every signal has control = "agency", which leaves none to time'


def network_doubts(corridor: Corridor) -> Iterator[str]:
    """Where timing a signal would break a coordination that is not ours."""
    theirs = {s.id: s.plan.cycle_s for s in corridor.signals if s.control == "agency" and s.coordinated}
    owners = corridor.node_owners()
    for signal in corridor.signals:
        if signal.control != "adaptive" or not signal.coordinated:
            continue
        streets: dict[str, list[int]] = {}
        for approach in signal.approaches:
            other = approach.in_step_with
            if approach.from_node is not None:
                upstream = owners[approach.from_node].id
                other = upstream if theirs.get(upstream) == signal.plan.cycle_s else None
            if other is not None:
                streets.setdefault(approach.street or "a street", []).append(other)
        for street, others in streets.items():
            yield (
                f"signal {signal.id}: {street} is coordinated with {' and '.join(map(str, sorted(others)))}, "
                "which tscs will not time; pin this signal to keep that coordination, or add the street"
            )
