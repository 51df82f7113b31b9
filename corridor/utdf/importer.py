"""A corridor from a UTDF file. Whatever is changed or left out on the way is reported with its INTID."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import msgspec
from msgspec import structs

from corridor.checks import corridor_doubts, corridor_faults
from corridor.errors import InputError
from corridor.geometry import turn_deg
from corridor.model import FORMAT_VERSION, LANE_WIDTH_M, MAX_SIGNALS, Approach, Corridor, Node, Signal
from corridor.plan import Phase
from corridor.utdf.detectors import with_detectors
from corridor.utdf.lanes import TURNS, ApproachColumns
from corridor.utdf.layout import Layout
from corridor.utdf.remarks import lane_remarks, timing_remarks
from corridor.utdf.streets import Streets
from corridor.utdf.tables import Utdf
from corridor.utdf.timing import is_coordinated, out_of_range, read_phases, read_plan

MIN_ENTRY_M = 250.0  # Models often end a side street just behind the junction, but its queue does not.
_DEFAULT_SPEED_MPS = 13.4
_NODES_APART = 2  # A warning that holds for more nodes is given once, for all.
_CROSSWALK_M = 4.0
_MAX_STOP_LINE_M = 35.0
_COLUMN_TURNS_DEG = {"U": 180, "L2": -135, "L": -90, "T": 0, "R": 90, "R2": 135}


class Imported(NamedTuple):
    corridor: Corridor
    warnings: list[str]


def import_corridor(
    utdf: Utdf, signals: Sequence[int], *, name: str = "", advance_loops: bool = True
) -> Imported:
    """`signals` are INTIDs in street order. Raises InputError."""
    return _Importer(Streets(utdf), signals, advance_loops).imported(name)


def import_fault(streets: Streets, signals: Sequence[int]) -> str:
    """Why these signals cannot be imported; empty if they can."""
    try:
        _Importer(streets, signals, advance_loops=True).imported("")
    except InputError as error:
        return str(error)
    return ""


class _Importer:
    def __init__(self, streets: Streets, signals: Sequence[int], advance_loops: bool) -> None:
        self._utdf = utdf = streets.utdf
        self._streets, self._advance_loops = streets, advance_loops
        self._warnings: dict[str, dict[int, None]] = {}  # and the nodes that each is about
        if not 1 <= len(signals) <= MAX_SIGNALS:
            raise InputError(f"a corridor has 1 to {MAX_SIGNALS} signals, not {len(signals)}")
        for node in signals:
            if node not in streets.controllers:
                cause = (
                    "is not a signal with a timing plan"
                    if node in utdf.nodes("Nodes")
                    else "is not in the file"
                )
                raise InputError(f"{utdf.path}: INTID {node} {cause}; --list shows the corridors")
        if doubled := [node for node, count in Counter(signals).items() if count > 1]:
            raise InputError(f"INTID {doubled[0]} is listed twice")
        self._controllers = list(dict.fromkeys(streets.controllers[node] for node in signals))
        for controller in self._controllers:
            if controller not in streets.neighbours:
                raise InputError(f"{utdf.path}: INTID {controller}: no link leads to it")
        self._layout = Layout(streets, self._controllers, self._warn)

    def _warn(self, node: int, text: str) -> None:
        self._warnings.setdefault(text, {})[node] = None

    def _warning_lines(self) -> Iterator[str]:
        for text, nodes in self._warnings.items():
            if len(nodes) > _NODES_APART:
                yield f"INTID {', '.join(map(str, nodes))}: {text}"
            else:
                yield from (f"INTID {node}: {text}" for node in nodes)

    def imported(self, name: str) -> Imported:
        phases = {controller: read_phases(self._utdf, controller) for controller in self._controllers}
        approaches = {
            (node, approach.id): approach
            for controller in self._controllers
            for node, approach in self._approaches(controller, phases[controller])
        }
        for controller in self._controllers:
            if all(node not in self._streets.runs[controller] for node, _ in approaches):
                raise InputError(f"{self._utdf.path}: INTID {controller}: no link with lanes leads to it")
        approaches = _with_major(_without_dead_links(approaches), self._streets.controllers)
        signals = tuple(
            self._signal(
                c, phases[c], [a for (node, _), a in approaches.items() if node in self._streets.runs[c]]
            )
            for c in self._controllers
        )
        streets = Counter(a.street for a in approaches.values() if a.major and a.street)
        street = streets.most_common(1)[0][0] if streets else "Corridor"
        slug = re.sub(r"[^a-z0-9]+", "-", (name or street).lower()).strip("-")[:64] or "corridor"
        for signal in signals:
            try:
                msgspec.convert(msgspec.to_builtins(signal), Signal)
            except msgspec.ValidationError as error:
                raise InputError(f"{self._utdf.path}: INTID {signal.id}: {out_of_range(error)}") from error
        corridor = Corridor(format=FORMAT_VERSION, id=slug, name=street, signals=signals)
        if fault := next(corridor_faults(corridor), None):
            raise InputError(f"{self._utdf.path}: {fault.replace('signal', 'INTID', 1)}")
        doubts = (doubt.replace("signal", "INTID", 1) for doubt in corridor_doubts(corridor))
        return Imported(
            corridor, list(dict.fromkeys([*self._utdf.warnings, *self._warning_lines(), *doubts]))
        )

    def _approaches(self, controller: int, phases: Mapping[int, Phase]) -> Iterator[tuple[int, Approach]]:
        channels = itertools.count(1)
        for node in self._streets.runs[controller]:
            rows, warn = self._utdf.records("Lanes", node), partial(self._warn, node)
            directions = self._utdf.records("Links", node).columns("Up ID")
            for column in rows.columns("Volume"):
                if column[:2] not in directions and rows.number("Volume", column):
                    warn(f"{column} has a volume but no link; it is left out")
                elif column[2:] not in TURNS and rows.number("Volume", column):
                    warn(f"{column} is no known turn; its volume is left out")
            for remark in lane_remarks(self._utdf, node):
                warn(remark)
            bare = [each for direction in directions if (each := self._approach(node, direction, phases))]
            for approach in bare:
                approach = structs.replace(approach, stop_line_m=_stop_line_m(approach, bare))
                approach = with_detectors(approach, rows, phases, channels, self._advance_loops, warn)
                if node != controller:
                    groups = tuple(structs.replace(g, id=f"{node}-{g.id}") for g in approach.lane_groups)
                    approach = structs.replace(
                        approach, id=f"{node}-{approach.id}", node=node, lane_groups=groups
                    )
                yield node, approach

    def _approach(self, node: int, direction: str, phases: Mapping[int, Phase]) -> Approach | None:
        links, layout = self._utdf.records("Links", node), self._layout
        leg = links.whole("Up ID", direction)
        heading_deg = round((layout.heading_deg(node, leg) + 180) % 360, 2)
        columns = ApproachColumns(
            self._utdf.records("Lanes", node), direction, phases, partial(self._warn, node)
        )
        groups = columns.lane_groups(partial(self._exit, node, heading_deg))
        if not groups:
            return None
        link = layout.links.get((node, leg))
        length_m = link.length_m if link else self._streets.length_m(node, leg)
        if not links.number("Distance", direction):
            self._warn(node, f"{direction} has no Distance; it is taken from the nodes' positions")
        if not link and length_m < MIN_ENTRY_M:
            length_m = MIN_ENTRY_M
            self._warn(
                node,
                f"short links into the corridor are lengthened to {MIN_ENTRY_M:g} m, to hold their queues",
            )
        speed_mps = round(self._utdf.metres_per_s(links.number("Speed", direction)), 2)
        if not speed_mps:
            self._warn(node, f"{direction} has no Speed; it is taken as {_DEFAULT_SPEED_MPS} m/s")
        return Approach(
            id=direction,
            street=links.text("Name", direction),
            from_node=link.node if link else None,
            heading_deg=heading_deg,
            length_m=round(length_m, 1),
            speed_mps=speed_mps or _DEFAULT_SPEED_MPS,
            lane_groups=tuple(groups),
        )

    def _exit(self, node: int, heading_deg: float, column: str) -> tuple[float, int | None] | None:
        legs, layout = self._streets.neighbours[node], self._layout
        leg = self._utdf.records("Lanes", node).whole("Dest Node", column)
        if leg not in legs:
            wanted_deg = heading_deg + _COLUMN_TURNS_DEG[column[2:]]
            error_deg, leg = min(
                (abs(turn_deg(wanted_deg, layout.heading_deg(node, each))), each) for each in legs
            )
            if error_deg > 50:
                return None
            self._warn(
                node, f"{column} has no Dest Node among its neighbours; it is taken to lead to node {leg}"
            )
        link = layout.links.get((node, leg))
        return layout.heading_deg(node, leg), link.node if link else None

    def _signal(self, controller: int, phases: dict[int, Phase], approaches: list[Approach]) -> Signal:
        if not approaches:
            raise InputError(f"{self._utdf.path}: INTID {controller} has no lanes")
        warn = partial(self._warn, controller)
        groups = [group for approach in approaches for group in approach.lane_groups]
        called = {
            phase for group in groups for zone in group.detectors if zone.calls for phase in zone.phases
        }
        for move in (move for group in groups for move in group.movements):
            served = move.phases + move.permitted_phases
            if served and all(p not in called and phases[p].recall == "none" for p in served):
                warn(f"no detector calls phase {served[0]}; it is put on minimum recall")
                phases[served[0]] = structs.replace(phases[served[0]], recall="min")
        major = {
            phase
            for approach in approaches
            for group in approach.lane_groups
            if approach.major and group.main_movement.turn == "through"
            for phase in group.served_by
        }
        nodes = [
            Node(id=node, x_m=round(x_m, 1), y_m=round(y_m, 1))
            for node in self._streets.runs[controller]
            for x_m, y_m in [self._layout.positions_m[node]]
        ]
        plan = read_plan(self._utdf, controller, phases, major, warn)
        for remark in timing_remarks(self._utdf, controller, phases, plan):
            warn(remark)
        names = dict.fromkeys(a.street for a in sorted(approaches, key=lambda a: not a.major) if a.street)
        return Signal(
            id=controller,
            name=" & ".join(list(names)[:2]),
            x_m=nodes[0].x_m,
            y_m=nodes[0].y_m,
            other_nodes=tuple(nodes[1:]),
            coordinated=is_coordinated(self._utdf, controller),
            plan=plan,
            phases=tuple(phases.values()),
            approaches=tuple(approaches),
        )


def _stop_line_m(approach: Approach, siblings: Sequence[Approach]) -> float:
    """UTDF has no stop lines. Put each behind the lanes of the streets that cross."""
    clear_m = LANE_WIDTH_M
    for other in siblings:
        sine = abs(math.sin(math.radians(other.heading_deg - approach.heading_deg)))
        if sine > 0.3:
            lanes = sum(
                g.lanes / (2 if g.bay_lanes and g.main_movement.turn == "left" else 1)
                for g in other.lane_groups
            )
            clear_m = max(clear_m, lanes * LANE_WIDTH_M / sine)
    return round(min(clear_m + _CROSSWALK_M, _MAX_STOP_LINE_M, approach.length_m / 4), 1)


_Approaches = dict[tuple[int, str], Approach]


def _without_dead_links(approaches: _Approaches) -> _Approaches:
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


def _with_major(approaches: _Approaches, controllers: Mapping[int, int]) -> _Approaches:
    """The arterial is the links between signals, and whatever runs straight into or out of them."""
    major = {
        key
        for key, each in approaches.items()
        if each.from_node is not None and controllers[each.from_node] != controllers[key[0]]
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
        if move.turn == "through" and move.to_node is not None
    ]
    for _ in range(3):  # a controller runs up to three nodes in a row
        major = major.union(*(pair for pair in straight if pair & major))
    return {key: structs.replace(approach, major=key in major) for key, approach in approaches.items()}
