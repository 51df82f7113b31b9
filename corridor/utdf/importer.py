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
from corridor.model import (
    FORMAT_VERSION,
    LANE_WIDTH_M,
    MAX_SIGNALS,
    Approach,
    Control,
    Corridor,
    Node,
    Signal,
)
from corridor.network import with_format
from corridor.plan import Phase
from corridor.utdf.arterials import as_network, of_arterial, street_name, with_major, without_dead_links
from corridor.utdf.crossings import partner
from corridor.utdf.detectors import with_detectors
from corridor.utdf.grid import GridLayout
from corridor.utdf.lanes import TURNS, ApproachColumns
from corridor.utdf.layout import LineLayout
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
    return import_network(utdf, [signals], name=name, advance_loops=advance_loops)


def import_network(
    utdf: Utdf,
    arterials: Sequence[Sequence[int]],
    *,
    name: str = "",
    advance_loops: bool = True,
    controls: Mapping[int, Control] | None = None,
) -> Imported:
    """Each arterial is INTIDs in street order; one that ends where it began is a loop. Raises InputError.

    `controls` names the signals that are pinned, or left to the agency.
    """
    return _Importer(Streets(utdf), arterials, advance_loops).imported(name, controls or {})


def import_fault(streets: Streets, signals: Sequence[int]) -> str:
    """Why these signals cannot be imported; empty if they can."""
    try:
        _Importer(streets, [signals], advance_loops=True).imported("", {})
    except InputError as error:
        return str(error)
    return ""


class _Importer:
    def __init__(self, streets: Streets, arterials: Sequence[Sequence[int]], advance_loops: bool) -> None:
        self._utdf = streets.utdf
        self._streets, self._advance_loops = streets, advance_loops
        self._warnings: dict[str, dict[int, None]] = {}  # and the nodes that each is about
        if not 1 <= len(arterials) <= MAX_SIGNALS:
            raise InputError(f"a network has 1 to {MAX_SIGNALS} arterials, not {len(arterials)}")
        closed = [len(each) > 3 and each[0] == each[-1] for each in arterials]
        self._arterials = [
            self._checked(each[:-1] if loop else each) for each, loop in zip(arterials, closed, strict=True)
        ]
        self._controllers = list(dict.fromkeys(itertools.chain(*self._arterials)))
        self._is_network = len(arterials) > 1 or closed[0]
        if len(self._controllers) > MAX_SIGNALS:
            raise InputError(f"a corridor has 1 to {MAX_SIGNALS} signals, not {len(self._controllers)}")
        if self._is_network and (lone := next((each for each in self._arterials if len(each) < 2), None)):
            raise InputError(
                f"INTID {lone[0]} is alone in its list; an arterial of a network needs two signals"
            )
        routes = [each + each[:loop] for each, loop in zip(self._arterials, closed, strict=True)]
        self._layout = (
            GridLayout(streets, routes, self._warn)
            if self._is_network
            else LineLayout(streets, self._controllers, self._warn)
        )

    def _checked(self, signals: Sequence[int]) -> list[int]:
        """The controllers of one arterial."""
        utdf, streets = self._utdf, self._streets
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
        controllers = list(dict.fromkeys(streets.controllers[node] for node in signals))
        for controller in controllers:
            if controller not in streets.neighbours:
                raise InputError(f"{utdf.path}: INTID {controller}: no link leads to it")
        return controllers

    def _warn(self, node: int, text: str) -> None:
        self._warnings.setdefault(text, {})[node] = None

    def _warning_lines(self) -> Iterator[str]:
        for text, nodes in self._warnings.items():
            if len(nodes) > _NODES_APART:
                yield f"INTID {', '.join(map(str, nodes))}: {text}"
            else:
                yield from (f"INTID {node}: {text}" for node in nodes)

    def imported(self, name: str, controls: Mapping[int, Control]) -> Imported:
        phases = {controller: read_phases(self._utdf, controller) for controller in self._controllers}
        approaches = {
            (node, approach.id): approach
            for controller in self._controllers
            for node, approach in self._approaches(controller, phases[controller])
        }
        for controller in self._controllers:
            if all(node not in self._streets.runs[controller] for node, _ in approaches):
                raise InputError(f"{self._utdf.path}: INTID {controller}: no link with lanes leads to it")
        approaches, owners = without_dead_links(approaches), self._streets.controllers
        lines = [with_major(of_arterial(approaches, owners, each), owners) for each in self._arterials]
        # Where two arterials cross, the first one names the signal, and is coordinated if the file does not say.
        own = {key: approach for line in reversed(lines) for key, approach in line.items()}
        signals = tuple(
            self._signal(c, phases[c], [own[key] for key in approaches if key[0] in self._streets.runs[c]])
            for c in self._controllers
        )
        names = [street_name(line) for line in lines]
        street = ", ".join(dict.fromkeys(filter(None, names))) or "Corridor"
        slug = re.sub(r"[^a-z0-9]+", "-", (name or street).lower()).strip("-")[:64] or "corridor"
        for signal in signals:
            try:
                msgspec.convert(msgspec.to_builtins(signal), Signal)
            except msgspec.ValidationError as error:
                raise InputError(f"{self._utdf.path}: INTID {signal.id}: {out_of_range(error)}") from error
        corridor = Corridor(format=FORMAT_VERSION, id=slug, name=street, signals=signals)
        if self._is_network:
            corridor = as_network(corridor, names, self._arterials)
        corridor = with_format(self._with_crossings(self._with_controls(corridor, controls)))
        if fault := next(corridor_faults(corridor), None):
            raise InputError(f"{self._utdf.path}: {fault.replace('signal', 'INTID', 1)}")
        doubts = (doubt.replace("signal", "INTID", 1) for doubt in corridor_doubts(corridor))
        return Imported(
            corridor, list(dict.fromkeys([*self._utdf.warnings, *self._warning_lines(), *doubts]))
        )

    def _with_controls(self, corridor: Corridor, controls: Mapping[int, Control]) -> Corridor:
        owners = self._streets.controllers
        for node in controls:
            if owners.get(node) not in self._controllers:
                raise InputError(
                    f"INTID {node} is to be pinned or left to the agency, but is in no list of signals"
                )
        chosen = {owners[node]: control for node, control in controls.items()}
        signals = (structs.replace(s, control=chosen.get(s.id, s.control)) for s in corridor.signals)
        return structs.replace(corridor, signals=tuple(signals))

    def _with_crossings(self, corridor: Corridor) -> Corridor:
        """Note each side street that the agency coordinates with a signal that is not imported."""

        def noted(signal: Signal, approach: Approach) -> Approach:
            if approach.major or approach.from_node is not None:
                return approach
            node = signal.node_of(approach)
            leg = self._utdf.records("Links", node).whole("Up ID", approach.id.removeprefix(f"{node}-"))
            other = partner(self._streets, node, self._streets.reach(node, leg))
            return approach if other in self._controllers else structs.replace(approach, in_step_with=other)

        signals = (
            structs.replace(signal, approaches=tuple(noted(signal, each) for each in signal.approaches))
            for signal in corridor.signals
        )
        return structs.replace(corridor, signals=tuple(signals))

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
