"""A corridor from a SUMO scenario."""

import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import structs

from corridor.checks import corridor_doubts, corridor_faults
from corridor.errors import InputError
from corridor.model import MAX_SIGNALS, NETWORK_FORMAT, Approach, Arterial, Corridor, Node, Signal
from corridor.sumo import SumoScenario, SumoSignal
from corridor.text import printable
from sim.imported.approaches import MIN_ENTRY_M, approach_of, compass, main_roads, roads_of, unique
from sim.imported.census import Census, take_census
from sim.imported.config import Config, read_config, read_xml
from sim.imported.detectors import Wiring, on_call, scenario_detectors
from sim.imported.nema import nema_timing
from sim.imported.network import Network
from sim.imported.programs import InexpressibleError, Program, Warn, running_programs
from sim.imported.stages import Links, stage_timing

_REFUSALS_SHOWN = 20


class Imported(NamedTuple):
    corridor: Corridor
    warnings: list[str]


def import_scenario(path: Path, name: str = "", leave: Collection[str] = ()) -> Imported:
    """The signals in `leave` stay SUMO's to run. Raises InputError, naming each signal that cannot be expressed."""
    name = name or re.sub(r"[^a-z0-9]+", "-", path.stem.lower()).strip("-")[:64] or "scenario"
    with tempfile.TemporaryDirectory() as folder:
        config = read_config(path, Path(folder))
        if read_xml(config.network).get("lefthand", "").lower() in ("true", "1"):
            raise InputError(
                f"{config.network}: traffic keeps left (lefthand), and tscs knows only the right"
            )
        network, programs = Network(config.network), running_programs(config)
        if unknown := sorted(set(leave) - programs.keys()):
            raise InputError(f"--leave: {path} has no signal {printable(unknown[0])}")
        programs = {key: each for key, each in sorted(programs.items()) if key not in leave}
        if not 1 <= len(programs) <= MAX_SIGNALS:
            raise InputError(
                f"{path}: it has {len(programs)} signals to import, and a file holds 1 to {MAX_SIGNALS}"
            )
        census = take_census(config, Path(folder))
    reader, warnings = _Reader(config, network, census, programs), list[str]()
    signals, refusals = [], {}
    for key, program in programs.items():
        told: list[str] = []
        try:
            signals.append(reader.signal(key, program, told.append))
        except InputError as error:
            refusals[key] = str(error)
        warnings += [f"signal {key}: {text}" for text in told]
    if refusals:
        lines = [printable(f"{path}: signal {key}: {cause}") for key, cause in refusals.items()][
            :_REFUSALS_SHOWN
        ]
        advice = printable(f"To leave such signals to SUMO, add --leave {','.join([*leave, *refusals])}")
        raise InputError("\n".join([*lines, advice]))
    signals = _joined(signals, network, reader.nodes)
    corridor = Corridor(
        format=NETWORK_FORMAT,
        id=name,
        name=path.stem,
        sumo=SumoScenario(config=str(path.absolute()), begin_s=census.begin_s, period_s=census.period_s),
        arterials=tuple(_arterials(signals)),
        signals=tuple(signals),
    )
    try:
        msgspec.json.decode(msgspec.json.encode(corridor), type=Corridor)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: a corridor file cannot hold it: {error}") from error
    if faults := list(corridor_faults(corridor)):
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults[:_REFUSALS_SHOWN]))
    # Counts come from whole routes, so where they do not balance, traffic does turn off between the signals.
    doubts = (each for each in corridor_doubts(corridor) if "sends it" not in each)
    return Imported(corridor, [*dict.fromkeys(warnings), *doubts])


class _Reader:
    def __init__(
        self, config: Config, network: Network, census: Census, programs: Mapping[str, Program]
    ) -> None:
        self._network, self._census = network, census
        self._placed = scenario_detectors(config, network)
        self._switched = {each.get("junctionID") for each in config.additional if each.tag == "wautJunction"}
        self.nodes: dict[str, int] = {}  # by junction
        # A signal keeps its id where that is a number which a corridor file can hold.
        kept = {
            key: int(key) for key in programs if re.fullmatch(r"0|[1-9][0-9]{0,9}", key) and int(key) < 2**31
        }
        spare = (number for number in count(1) if number not in kept.values())
        for key in programs:
            junctions = dict.fromkeys(
                network.ends(link.edge)[1] for link in sorted(network.links.get(key, ())) if link.motor
            )
            for place, junction in enumerate(junctions):
                self.nodes[junction] = kept[key] if key in kept and not place else next(spare)

    def signal(self, key: str, program: Program, warn: Warn) -> Signal:
        network, flows = self._network, self._census.turns_vph
        links = network.links.get(key, [])
        roads = roads_of(network, links, flows, self.nodes)
        self._check(key, program, bool(roads))
        main = main_roads(network, roads)
        vehicles = frozenset(link.place for link in links)
        if program.kind == "NEMA":
            timing = nema_timing(program, warn)
        else:
            through_vph = {
                link.place: flows.get((link.edge, link.to_edge), 0.0) + 1
                for road in main
                for link in road.links
                if link.turn == "through"
            }
            rights = frozenset(link.place for link in links if link.turn == "right")
            timing = stage_timing(program, Links(vehicles, through_vph, rights, self._census.people), warn)
        wiring, names = Wiring(network, program, timing, self._placed), Counter[str]()
        junctions = list(dict.fromkeys(network.ends(road.edges[0])[1] for road in roads))
        approaches = []
        for road in roads:
            found = approach_of(
                network, road, unique(compass(road.heading_deg), names), timing.heads, timing.plan, flows
            )
            junction = network.ends(road.edges[0])[1]
            node = None if junction == junctions[0] else self.nodes[junction]
            approaches.append(wiring.wired(structs.replace(found, major=road in main, node=node), road))
        unseen = {link.place for link in links if not link.motor and (link.edge, link.to_edge) in flows}
        unseen |= set(range(len(timing.heads[0].green))) - vehicles if self._census.people else set()
        centres = [(self.nodes[each], *network.centre(each)) for each in junctions]
        own, *others = (Node(id=number, x_m=round(x_m, 1), y_m=round(y_m, 1)) for number, x_m, y_m in centres)
        pretimed = program.kind == "static"
        return Signal(
            id=own.id,
            name=key,
            x_m=own.x_m,
            y_m=own.y_m,
            other_nodes=tuple(others),
            coordinated=timing.coordinated,
            pretimed=pretimed,
            plan=timing.plan,
            phases=on_call(timing, approaches, frozenset(unseen)) if pretimed else timing.phases,
            approaches=tuple(approaches),
            sumo=SumoSignal(id=key, heads=timing.heads),
        )

    def _check(self, key: str, program: Program, has_roads: bool) -> None:
        if key in self._switched:
            raise InexpressibleError(
                "a WAUT changes its program during the run, and a corridor file holds one plan"
            )
        if program.element.get("programID") == "off" or program.element.find("phase") is None:
            raise InexpressibleError("it is switched off")
        if program.kind not in ("static", "actuated", "NEMA"):
            raise InexpressibleError(
                f"its program is of type {program.kind}; tscs reads static, actuated and NEMA"
            )
        if not has_roads:
            raise InexpressibleError("it controls no lane for motor vehicles")


def _joined(signals: Sequence[Signal], network: Network, nodes: Mapping[str, int]) -> list[Signal]:
    """With the links between them. Of two streets that join the same two nodes, the busier is the link."""
    links: dict[tuple[int, int], Approach] = {}
    pairs = ((signal, approach) for signal in signals for approach in signal.approaches)
    for signal, approach in sorted(pairs, key=lambda pair: pair[1].volume_vph):
        start = nodes.get(network.ends(approach.sumo_edges[-1])[0])
        if start is not None and start != signal.node_of(approach):
            links[start, signal.node_of(approach)] = approach
    starts = {id(approach): start for (start, _), approach in links.items()}
    onward = {approach.sumo_edges[-1]: end for (_, end), approach in links.items()}

    def linked(approach: Approach) -> Approach:
        groups = (
            structs.replace(
                group,
                movements=tuple(
                    structs.replace(m, to_node=onward.get(m.sumo_to_edge)) for m in group.movements
                ),
            )
            for group in approach.lane_groups
        )
        start = starts.get(id(approach))
        length_m = approach.length_m if start is not None else max(approach.length_m, MIN_ENTRY_M)
        return structs.replace(approach, from_node=start, length_m=length_m, lane_groups=tuple(groups))

    return [structs.replace(each, approaches=tuple(map(linked, each.approaches))) for each in signals]


def _arterials(signals: Sequence[Signal]) -> Iterator[Arterial]:
    """Chains of signals whose links are the main street at both ends."""
    owners = {node.id: signal.id for signal in signals for node in signal.nodes}
    majors: dict[frozenset[int], list[bool]] = {}
    for signal in signals:
        for approach in signal.approaches:
            if approach.from_node is not None and owners[approach.from_node] != signal.id:
                majors.setdefault(frozenset((signal.id, owners[approach.from_node])), []).append(
                    approach.major
                )
    chains = [[signal.id] for signal in signals]
    for first, second in (sorted(pair) for pair, flags in majors.items() if all(flags)):
        one, other = (next(chain for chain in chains if each in chain) for each in (first, second))
        if one is not other and first in (one[0], one[-1]) and second in (other[0], other[-1]):
            chains.remove(other)
            one[:] = one[:: 1 if one[-1] == first else -1] + other[:: 1 if other[0] == second else -1]
    by_id = {signal.id: signal for signal in signals}
    for chain in (each for each in chains if each[1:]):
        streets = Counter(a.street for each in chain for a in by_id[each].approaches if a.major and a.street)
        yield Arterial(name=max(streets, key=streets.__getitem__, default=""), signals=tuple(chain))
