"""How long vehicles take to drive the whole of each arterial."""

from collections.abc import Sequence
from itertools import groupby
from typing import Protocol

from corridor.model import Corridor, Movement
from corridor.network import directions, lines
from sim.traffic.measures import ArterialResult
from sim.traffic.streets import Road


class Way(Protocol):
    @property
    def road(self) -> Road: ...

    @property
    def movement(self) -> Movement: ...


class EndToEnd:
    """In a network a vehicle may come from another street and go on to a third. Only its time on this one counts."""

    def __init__(self, corridor: Corridor) -> None:
        self._whole_trips = corridor.arterials is None
        self._lines = list(zip(lines(corridor), directions(corridor), strict=True))
        self.results = [ArterialResult(name=line.name) for line, _ in self._lines]

    def add(self, ways: Sequence[Way], gates_s: Sequence[int]) -> None:
        """`gates_s` holds when the trip began, and when it had passed each of its junctions."""
        for (line, own), result in zip(self._lines, self.results, strict=True):
            if len(ways) < len(line.signals):
                continue
            headings = [own.get((way.road.signal.id, way.road.approach.id), 0) for way in ways]
            for heading, run in groupby(range(len(ways)), key=headings.__getitem__):
                places = list(run)
                if (
                    heading
                    and len({ways[place].road.signal.id for place in places}) == len(line.signals)
                    and (len(places) == len(ways) or not self._whole_trips)
                    and _straight_on(ways[places[-1]])
                ):
                    times_s = result.forward_s if heading > 0 else result.backward_s
                    times_s.append(gates_s[places[-1] + 1] - gates_s[places[0]])


def _straight_on(way: Way) -> bool:
    turns = {each.turn for group in way.road.approach.lane_groups for each in group.movements}
    return way.movement.turn == "through" or "through" not in turns
