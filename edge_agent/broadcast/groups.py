"""The intersection's MAP: its id, its lanes, and the phases behind each of its signal groups."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from corridor.model import Corridor, Movement, Signal
from edge_agent.radio import RadioSettings, Tracker
from edge_agent.radio.broadcast_settings import GroupSettings
from edge_agent.radio.lanes import Geometry, file_geometry, map_geometry
from edge_agent.radio.parts import MapParts
from protocols import j2735

_KNOWN_MAPS = 64
_NEW_MAPS_PER_S = 5  # Each takes milliseconds to decode.
_NO_GROUPS = (None, 0, 255)  # not given, not known, and always green


class SignalGroup(NamedTuple):
    """With neither phase, its state is not known."""

    number: int
    protected: int | None = None
    permitted: int | None = None


class SiteMap:
    def __init__(
        self, corridor: Corridor, signal: Signal, radio: RadioSettings, chosen: Mapping[int, GroupSettings]
    ) -> None:
        self.intersection: j2735.Intersection | None = None
        self.geometry = file_geometry(corridor, signal)
        self.groups: list[SignalGroup] = []
        self.lanes: dict[int, tuple[int, int]] = {}  # the approach and lane group of each inbound lane
        self._corridor, self._signal, self._chosen = corridor, signal, chosen
        self._is_ours = Tracker(corridor, signal.id, radio).is_ours
        self._known_id = signal.id if radio.intersection_id is None else radio.intersection_id
        self._parts, self._known = MapParts(), set[bytes]()
        self._second, self._allowance = 0, 0

    def on_map(self, body: bytes, now_s: float) -> None:
        """Raises MalformedError."""
        if body in self._known:
            return
        if int(now_s) != self._second:
            self._second, self._allowance = int(now_s), _NEW_MAPS_PER_S
        self._allowance -= 1
        if self._allowance < 0:
            return
        message = j2735.decode_map(body)
        self._known = {body, *self._known} if len(self._known) < _KNOWN_MAPS else {body}
        for part in filter(self._is_ours, j2735.intersections(message)):
            self.intersection = whole = self._parts.add(part, message.get("layerID"))
            drawn = map_geometry(self._corridor, self._signal, whole)
            self.geometry = drawn or self.geometry
            self.lanes = _inbound_lanes(drawn, file_geometry(self._corridor, self._signal))
            self.groups = [
                self._group(number, each) for number, each in sorted(self._movements(whole).items())
            ]

    def is_subject(self, spat: Mapping[str, Any]) -> bool:
        """Whether a SPaT is about this intersection."""
        ours = self.intersection.id if self.intersection else self._known_id
        return any(each["id"]["id"] == ours for each in spat["intersections"])

    def _movements(self, intersection: j2735.Intersection) -> dict[int, list[Movement | None]]:
        """For each signal group, the corridor file's movement for each connection. None where there is none."""
        found: dict[int, list[Movement | None]] = {}
        for lane in intersection.lanes:
            for connection in lane.connections:
                if connection.signal_group not in _NO_GROUPS and connection.signal_group:
                    turns = connection.turns or lane.turns
                    found.setdefault(connection.signal_group, []).extend(self._made_from(lane.id, turns))
        return found

    def _made_from(self, lane: int, turns: frozenset[str]) -> Iterator[Movement | None]:
        if lane not in self.lanes:
            yield None
            return
        approach, place = self.lanes[lane]
        groups = self._signal.approaches[approach].lane_groups
        own = [each for each in groups[place].movements if each.turn in turns]
        yield from (
            own
            or [each for group in groups for each in group.movements if each.turn in turns]
            or [groups[place].main_movement]
        )

    def _group(self, number: int, movements: list[Movement | None]) -> SignalGroup:
        """By custom a group has its phase's number. That is believed only where the corridor file bears it out."""
        if chosen := self._chosen.get(number):
            return SignalGroup(number, chosen.protected, chosen.permitted)
        known = [each for each in movements if each and (each.phases or each.permitted_phases)]
        if not known or any(number not in (*each.phases, *each.permitted_phases) for each in known):
            return SignalGroup(number)
        if any(each.turn == "through" and len(each.phases) > 1 for each in known):
            return SignalGroup(
                number
            )  # An overlap stays green between its phases, which no poll of ours shows.
        lefts = [each for each in known if each.turn in ("left", "u-turn")]
        if any(number not in each.phases for each in lefts) or all(
            number not in each.phases for each in known
        ):
            return SignalGroup(number, None, number)
        if len(lefts) < len(known):
            return SignalGroup(number, number)
        if len({each.permitted_phases for each in lefts}) > 1 or any(
            each.phases[1:] or each.permitted_phases[1:] for each in lefts
        ):
            return SignalGroup(number)
        return SignalGroup(number, number, next(iter(lefts[0].permitted_phases), None))


def _inbound_lanes(drawn: Geometry | None, filed: Geometry) -> dict[int, tuple[int, int]]:
    """An approach that the MAP lacks keeps the corridor file's lanes, whose numbers are not the MAP's."""
    return {
        lane.id: (place, lane.group)
        for place, (line, plain) in enumerate(zip(drawn.lines if drawn else (), filed.lines, strict=False))
        if (line.lanes, line.drawn_m) != (plain.lanes, plain.drawn_m)
        for lane in line.lanes
    }
