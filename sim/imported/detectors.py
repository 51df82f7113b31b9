"""A signal's detectors: the scenario's, those that SUMO builds for a program, and stop-line zones where neither is."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import NamedTuple
from xml.etree.ElementTree import Element

from msgspec import structs

from corridor.model import Approach, Detector, LaneGroup, Movement
from corridor.plan import Phase
from sim.imported.approaches import Road
from sim.imported.config import Config, seconds
from sim.imported.nema import numbers
from sim.imported.network import Network
from sim.imported.programs import GREEN, InexpressibleError, Program, Timing

ZONE_M = 15.2  # 50 ft
# A lane that is shared with a left turn cannot tell who wants the arrow. A vehicle that stands at the line does.
WAITING_LOOP = Detector(channel=1, setback_m=1.0, length_m=2.0, extends=False, delay_s=3.0, assumed=True)
_POINT_M = 0.1
_MAX_ZONE_M, _MAX_SETBACK_M, _MAX_CHANNEL = 100.0, 1000.0, 255
# SUMO's defaults
_NEMA_ZONE_M = 20.0
_DETECTOR_GAP_S, _PASSING_S, _SPACING_M = 2.0, 1.9, 7.5


class Placed(NamedTuple):
    """One of the scenario's detectors, by its downstream end."""

    lane: str
    end_m: float  # along that lane
    length_m: float


def scenario_detectors(config: Config, network: Network) -> dict[str, Placed]:
    found = {}
    for element in config.additional:
        if element.tag in ("e1Detector", "inductionLoop", "e2Detector", "laneAreaDetector"):
            lanes = (element.get("lanes") or element.get("lane", "")).split()
            if lanes and all(map(network.has_lane, lanes)):
                found[element.get("id", "")] = _placed(element, lanes, network, config)
    return found


def _placed(element: Element, lanes: list[str], network: Network, config: Config) -> Placed:
    """A position below 0 counts from the lane's end."""

    def given_m(key: str, lane: str | None = None) -> float | None:
        if key not in element.attrib:
            return None
        value_m = seconds(element.get(key), 0.0, f"{config.path}: {key} of detector {element.get('id')}")
        return value_m + network.length_m(lane) if lane and value_m < 0 else value_m

    start_m, end_m, length_m = given_m("pos", lanes[0]), given_m("endPos", lanes[-1]), given_m("length")
    before_m = sum(map(network.length_m, lanes[:-1]))
    if end_m is None:
        end_m = (start_m or 0.0) + (length_m or 0.0) if not lanes[1:] else network.length_m(lanes[-1])
    if start_m is not None or length_m is None:
        length_m = before_m + end_m - (start_m or 0.0)
    return Placed(lanes[-1], end_m, max(length_m, _POINT_M))


class Wiring:
    """Gives channels out, approach by approach."""

    def __init__(
        self, network: Network, program: Program, timing: Timing, placed: Mapping[str, Placed]
    ) -> None:
        self._network, self._program, self._timing, self._placed = network, program, timing, placed
        self._channels = count(1)
        self._named = set(program.parameters.values())

    def wired(self, approach: Approach, road: Road) -> Approach:
        taken: set[str] = set()
        groups = {}
        for group in sorted(approach.lane_groups, key=lambda each: bool(each.bay_lanes)):
            found = [
                structs.replace(each, lane=place)
                for place, lane in enumerate(group.sumo_lanes)
                for each in self._of_lane(road, group, lane, taken)
            ]
            groups[group.id] = found
        wired = (
            structs.replace(group, detectors=tuple(map(self._numbered, groups[group.id])))
            for group in approach.lane_groups
        )
        return structs.replace(approach, lane_groups=tuple(wired))

    def _numbered(self, detector: Detector) -> Detector:
        if (channel := next(self._channels)) > _MAX_CHANNEL:
            raise InexpressibleError(f"it needs more than {_MAX_CHANNEL} detector channels")
        return structs.replace(detector, channel=channel)

    def _of_lane(self, road: Road, group: LaneGroup, lane: str, taken: set[str]) -> list[Detector]:
        program, found = self._program, list[Detector]()
        custom = program.parameters.get(lane, "")
        if custom != "NO_DETECTOR" and program.kind != "static":
            own = self._located(road, lane, custom) if custom else self._built(road, lane)
            if own is None:
                raise InexpressibleError(f"its detector {custom} does not lie on the way to lane {lane}")
            found += (
                self._nema(road, lane, own) if program.kind == "NEMA" else [self._actuated(road, lane, own)]
            )
        for name in self._placed:
            if name not in taken and name not in self._named and (other := self._located(road, lane, name)):
                taken.add(name)
                found.append(other)
        if program.kind == "static":
            found = self._calling(road, group, lane, found)
        return found

    def _located(self, road: Road, lane: str, name: str) -> Detector | None:
        placed = self._placed.get(name)
        for stretch in road.lanes[lane] if placed else ():
            assert placed is not None
            setback_m = max(stretch.start_m - placed.end_m, 0.0)
            if stretch.lane == placed.lane and setback_m <= _MAX_SETBACK_M:
                return _fitted(road, lane, setback_m, placed.length_m)
        return None

    def _built(self, road: Road, lane: str) -> Detector:
        """Where SUMO puts a program's own detector."""
        program, links = self._program, [link for link in road.links if link.lane == lane]
        if program.kind == "NEMA":
            key = "detector-length" + "-leftTurnLane" * ([link.turn for link in links] == ["left"])
            return _fitted(road, lane, 0.0, program.number(key, _NEMA_ZONE_M))
        least_s = min(
            (
                phase.min_green_s
                for phase, head in zip(self._timing.phases, self._timing.heads, strict=True)
                if phase.max_green_s > phase.min_green_s
                and any(head.green[link.place] in GREEN for link in links)
            ),
            default=0.0,
        )
        setback_m = min(
            program.number("detector-gap", _DETECTOR_GAP_S) * self._network.speed_mps(lane),
            (least_s / program.number("passing-time", _PASSING_S) + 0.5) * _SPACING_M,
        )
        length_m = max(program.number("detector-length", 0.0), _POINT_M)
        return _fitted(road, lane, max(setback_m - length_m, 0.0), length_m)

    def _nema(self, road: Road, lane: str, zone: Detector) -> Iterator[Detector]:
        """Under cross-phase switching the zone also extends another phase, on a channel of its own."""
        places, splits_s = (
            [link.place for link in road.links if link.lane == lane],
            self._timing.plan.splits_s,
        )
        heads = sorted(self._timing.heads, key=lambda head: -splits_s[head.phase])
        protected, permitted = (
            [head.phase for head in heads if any(head.green[place] == letter for place in places)]
            for letter in "Gg"
        )
        phases = protected or permitted
        yield structs.replace(zone, phase=next(iter(phases), None), other_phases=tuple(phases[1:]))
        for head in heads:
            if head.phase not in phases and {*numbers(self._program, f"crossPhaseSwitching:{head.phase}")} & {
                *phases
            }:
                yield structs.replace(zone, phase=head.phase, calls=False)

    def _actuated(self, road: Road, lane: str, loop: Detector) -> Detector:
        """SUMO lets a loop extend a stage only if nobody in its lane could be held up then."""
        heads, links = self._timing.heads, [link for link in road.links if link.lane == lane]

        def goes(green: str) -> bool:
            protected = any(green[link.place] == "G" for link in links)
            for link in links:
                never_protected = all(head.green[link.place] != "G" for head in heads)
                may_yield = len(road.lanes) == 1 or (protected and (never_protected or link.turn == "u-turn"))
                if not (green[link.place] == "G" or (green[link.place] == "g" and may_yield)):
                    return False
            return True

        phases = [head.phase for head in heads if goes(head.green)]
        return structs.replace(
            loop, phase=next(iter(phases), None), other_phases=tuple(phases[1:]), calls=False
        )

    def _calling(self, road: Road, group: LaneGroup, lane: str, found: list[Detector]) -> list[Detector]:
        """A fixed program heeds no detector. These call its stages once the controller runs free."""
        places = {link.place for link in road.links if link.lane == lane}
        moves = [each for each in group.movements if places.intersection(each.sumo_links) and _stages(each)]
        if not moves:
            return found
        own = _stages(max(moves, key=lambda each: (each.turn == "through", each.volume_vph)))[0]
        others = tuple(dict.fromkeys(_stages(each)[0] for each in moves if own not in _stages(each)))
        arrows = {
            each.phases[0]
            for each in moves
            if each.phases and each.volume_vph and own in each.permitted_phases
        }
        arrows -= {*others}
        at_line = [each for each in found if each.setback_m < 1 and each.length_m >= 5]
        zone = at_line[0] if at_line else structs.replace(_fitted(road, lane, 0.0, ZONE_M), assumed=True)
        calling = [structs.replace(zone, phase=own, other_phases=others)]
        if arrows and road.lanes[lane][-1].start_m > 5:
            calling.append(
                structs.replace(WAITING_LOOP, phase=min(arrows), other_phases=(*sorted(arrows)[1:],))
            )
        return calling + [each for each in found if each is not zone]


def _stages(movement: Movement) -> tuple[int, ...]:
    """The one to call comes first: a left turn's arrow, or else the longest green."""
    if movement.turn in ("left", "u-turn"):
        return movement.phases + movement.permitted_phases
    return movement.phases or movement.permitted_phases


def _fitted(road: Road, lane: str, setback_m: float, length_m: float) -> Detector:
    room_m = road.lanes[lane][-1].start_m
    length_m = max(min(length_m, _MAX_ZONE_M, room_m) * 10 // 1 / 10, _POINT_M)
    setback_m = max(min(setback_m, room_m - length_m - 0.1, _MAX_SETBACK_M), 0.0)
    return Detector(channel=1, setback_m=round(setback_m, 1), length_m=length_m)


def on_call(timing: Timing, approaches: Sequence[Approach], unseen: frozenset[int]) -> tuple[Phase, ...]:
    """A fixed program's phases, with no recall on those that may be left out while nobody calls them.

    `unseen` are the links whose users no detector sees. A stage is also kept where the one before it has a shorter
    clearance, which would then have to do for both.
    """
    groups = [group for approach in approaches for group in approach.lane_groups]
    called = {number for group in groups for each in group.detectors for number in each.phases}
    phases = []
    for at, (phase, head) in enumerate(zip(timing.phases, timing.heads, strict=True)):
        before, before_head = timing.phases[at - 1], timing.heads[at - 1]
        greens = {link for link, letter in enumerate(head.green) if letter in GREEN}
        only_here = {link for link in greens if before_head.green[link] not in GREEN}
        cleared = before.yellow_s >= phase.yellow_s and before.red_s >= phase.red_s
        needed = greens & unseen or (only_here and phase.number not in called)
        phases.append(phase if needed or not cleared else structs.replace(phase, recall="none"))
    return tuple(phases)
