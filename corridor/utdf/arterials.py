"""Which imported approaches are links, and which belong to an arterial."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from msgspec import structs

from corridor.model import Approach, Arterial, Corridor
from corridor.network import directions

_Approaches = dict[tuple[int, str], Approach]


def without_dead_links(approaches: _Approaches) -> _Approaches:
    """Traffic that is sent up a link with no lanes at its far end leaves the corridor."""
    links = {(approach.from_node, node) for (node, _), approach in approaches.items()}

    def mended(node: int, approach: Approach) -> Approach:
        groups = (
            structs.replace(
                group,
                movements=tuple(
                    move if (node, move.to_node) in links else structs.replace(move, to_node=None)
                    for move in group.movements
                ),
            )
            for group in approach.lane_groups
        )
        return structs.replace(approach, lane_groups=tuple(groups))

    return {key: mended(key[0], approach) for key, approach in approaches.items()}


def of_arterial(approaches: _Approaches, controllers: Mapping[int, int], signals: list[int]) -> _Approaches:
    return {key: approach for key, approach in approaches.items() if controllers[key[0]] in signals}


def street_name(approaches: _Approaches) -> str:
    streets = Counter(each.street for each in approaches.values() if each.major and each.street)
    return streets.most_common(1)[0][0] if streets else ""


def as_network(corridor: Corridor, names: Sequence[str], arterials: Sequence[Sequence[int]]) -> Corridor:
    """With the approaches of every arterial major."""
    listed = (Arterial(name=name, signals=tuple(each)) for name, each in zip(names, arterials, strict=True))
    corridor = structs.replace(corridor, arterials=tuple(listed))
    major = set().union(*directions(corridor))
    signals = (
        structs.replace(
            s, approaches=tuple(structs.replace(a, major=(s.id, a.id) in major) for a in s.approaches)
        )
        for s in corridor.signals
    )
    return structs.replace(corridor, signals=tuple(signals))


def with_major(approaches: _Approaches, controllers: Mapping[int, int]) -> _Approaches:
    """The arterial is the links between signals, and whatever runs straight into or out of them."""
    nodes = {node for node, _ in approaches}
    major = {
        key
        for key, each in approaches.items()
        if each.from_node in nodes and controllers[each.from_node] != controllers[key[0]]
    }
    if not major:
        node, name = max(approaches, key=lambda key: approaches[key].volume_vph)
        heading_deg = approaches[node, name].heading_deg
        major = {
            k for k, a in approaches.items() if abs(math.remainder(a.heading_deg - heading_deg, 180)) < 30
        }
    links = {(each.from_node, key[0]): key for key, each in approaches.items()}
    straight = [
        {key, links[key[0], move.to_node]}
        for key, approach in approaches.items()
        for group in approach.lane_groups
        for move in group.movements
        if move.turn == "through" and move.to_node in nodes
    ]
    for _ in range(3):  # a controller runs up to three nodes in a row
        major = major.union(*(pair for pair in straight if pair & major))
    return {key: structs.replace(approach, major=key in major) for key, approach in approaches.items()}
