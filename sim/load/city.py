"""A city of any size, made by repeating one corridor."""

import math
import random
from collections.abc import Callable

from msgspec import structs

from corridor.model import Approach, Corridor, LaneGroup, Signal
from corridor.plan import Plan

_ALONG_DEG = 45  # a leg this close to the corridor's direction continues it


def _rewired(
    signal: Signal,
    upstream: Callable[[Approach], int | None],
    downstream: Callable[[int | None, float], int | None],
) -> Signal:
    def group(old: LaneGroup) -> LaneGroup:
        moves = (structs.replace(m, to_node=downstream(m.to_node, m.exit_heading_deg)) for m in old.movements)
        return structs.replace(old, movements=tuple(moves))

    approaches = (
        structs.replace(each, from_node=upstream(each), lane_groups=tuple(map(group, each.lane_groups)))
        for each in signal.approaches
    )
    return structs.replace(signal, approaches=tuple(approaches))


def shortened(corridor: Corridor, count: int) -> Corridor:
    """Its first `count` signals."""
    nodes = {node.id for signal in corridor.signals[:count] for node in signal.nodes}

    def kept(node: int | None, _heading_deg: float = 0.0) -> int | None:
        return node if node in nodes else None

    signals = (_rewired(each, lambda a: kept(a.from_node), kept) for each in corridor.signals[:count])
    return structs.replace(corridor, signals=tuple(signals))


def doubled(corridor: Corridor) -> Corridor:
    """A straight corridor of plain signals, joined to a copy of itself. Signal n + k is a copy of signal k."""
    first, last = corridor.signals[0], corridor.signals[-1]
    shift = max(signal.id for signal in corridor.signals)
    stretch = len(corridor.signals) / (len(corridor.signals) - 1)
    east_m, north_m = (last.x_m - first.x_m) * stretch, (last.y_m - first.y_m) * stretch
    gap_m = math.hypot(east_m, north_m) / len(corridor.signals)
    onward_deg = math.degrees(math.atan2(east_m, north_m))

    def moved(node: int | None, _heading_deg: float = 0.0) -> int | None:
        return None if node is None else node + shift

    def joined(signal: Signal, other: Signal, towards_deg: float) -> Signal:
        def along(heading_deg: float) -> bool:
            return abs(math.remainder(heading_deg - towards_deg, 360)) < _ALONG_DEG

        signal = _rewired(
            signal,
            lambda approach: other.id if along(approach.heading_deg + 180) else approach.from_node,
            lambda node, heading_deg: other.id if along(heading_deg) else node,
        )
        approaches = (
            structs.replace(each, length_m=gap_m) if each.from_node == other.id else each
            for each in signal.approaches
        )
        return structs.replace(signal, approaches=tuple(approaches))

    copies = [
        structs.replace(
            _rewired(signal, lambda approach: moved(approach.from_node), moved),
            id=signal.id + shift,
            x_m=signal.x_m + east_m,
            y_m=signal.y_m + north_m,
        )
        for signal in corridor.signals
    ]
    seam = joined(last, copies[0], onward_deg), joined(copies[0], last, onward_deg + 180)
    return structs.replace(corridor, signals=(*corridor.signals[:-1], *seam, *copies[1:]))


def _later(corridor: Corridor, share: float) -> Corridor:
    """With every offset later by that share of its cycle."""

    def moved(plan: Plan) -> Plan:
        return structs.replace(plan, offset_s=round(plan.offset_s + share * plan.cycle_s) % plan.cycle_s)

    signals = (structs.replace(each, plan=moved(each.plan)) for each in corridor.signals)
    return structs.replace(corridor, signals=tuple(signals))


def city(corridor: Corridor, signals: int) -> list[Corridor]:
    """Copies under new names, the last cut short so that there are `signals` in all.

    Each has its greens at a random point of the cycle, as unrelated streets do. Their stages follow those greens.
    """
    size, chance = len(corridor.signals), random.Random(1)
    return [
        structs.replace(
            _later(shortened(corridor, min(size, signals - start)), chance.random()),
            id=f"load-{start // size + 1}",
        )
        for start in range(0, signals, size)
    ]
