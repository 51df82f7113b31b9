"""Word of a vehicle with priority, passed from signal to signal ahead of it.

A bus asks only the next signal, and on a short link that leaves a few seconds, too few to finish a crossing. So each
planner tells the signal downstream when such a vehicle will leave, and that one weighs it until it asks for itself.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from corridor.model import Signal
from edge_agent.observations import Outlook
from edge_agent.planner.horizon import OUTLOOK_S
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.search import Schedule
from edge_agent.planner.terms import Terms, WeightedArrival, departure_s
from protocols.messages.discharge import MAX_WEIGHTED, Intent, WeightedDeparture

PASSED_ON = 0.85  # of the weight, since the vehicle may turn off or be late
LEAST_WEIGHT = 5.0  # Word of a vehicle goes no further once it counts for less.
MOST_ON_A_LINK = 2
LEAVING_S = 5.0  # A vehicle that was due to leave this soon, and is no longer named, has left.
PULL_AWAY_S = 2.0


class _Entry(NamedTuple):
    """Where a link from a neighbour ends."""

    source: int
    approach: str
    group: str
    travel_s: float


class _Coming(NamedTuple):
    leaves_s: float  # an instant
    weight: float


class Foretold:
    def __init__(self, signal: Signal, owners: Mapping[int, int]) -> None:
        """`owners` gives the signal of each node that is not ours."""
        self.departures: tuple[WeightedDeparture, ...] = ()  # under the latest schedule
        self._exits = {
            row.group.id: (at, signal.node_of(row.approach), to_node)
            for at, row in enumerate(signal_lanes(signal))
            if (to_node := row.group.main_movement.to_node) in owners and to_node is not None
        }
        self._entries = {
            (each.from_node, signal.node_of(each)): _Entry(
                owners[each.from_node],
                each.id,
                max(each.lane_groups, key=lambda g: (g.main_movement.turn == "through", g.volume_vph)).id,
                each.length_m / each.speed_mps + PULL_AWAY_S,
            )
            for each in signal.approaches
            if each.from_node in owners and each.from_node is not None
        }
        self._coming: dict[_Entry, list[_Coming]] = {}

    def tell(
        self, arrivals: Sequence[WeightedArrival], outlook: Mapping[str, Outlook], plan: Schedule
    ) -> None:
        found = []
        for arrival in arrivals:
            if arrival.group in self._exits and (weight := PASSED_ON * arrival.weight) >= LEAST_WEIGHT:
                at, from_node, to_node = self._exits[arrival.group]
                after_s = departure_s(arrival, outlook[arrival.group], plan.green[at], plan.leaving_veh[at])
                if after_s is not None:
                    found.append(
                        WeightedDeparture(
                            from_node=from_node,
                            to_node=to_node,
                            after_s=round(after_s),
                            weight=round(weight, 1),
                        )
                    )
        self.departures = tuple(found[:MAX_WEIGHTED])

    def on_intent(self, source: int, intent: Intent) -> None:
        for link, entry in self._entries.items():
            if entry.source != source:
                continue
            named = [
                _Coming(intent.start_s + each.after_s, each.weight)
                for each in intent.weighted
                if (each.from_node, each.to_node) == link
            ]
            left = [
                each
                for each in self._coming.get(entry, ())
                if -entry.travel_s < each.leaves_s - intent.start_s <= LEAVING_S
            ]
            self._coming[entry] = named[:MOST_ON_A_LINK] or left

    def added_to(self, terms: Terms, now_s: float) -> Terms:
        """With those that neighbours have named, on approaches that have priority and no request of their own."""
        if not terms.heeded:
            return terms
        asking = {arrival.group for arrival in terms.arrivals}
        more = [
            WeightedArrival(entry.group, arrival_s, math.inf, min(each.weight, terms.heeded[entry.approach]))
            for entry, coming in self._coming.items()
            if entry.approach in terms.heeded and entry.group not in asking
            for each in coming
            if 0 < (arrival_s := each.leaves_s + entry.travel_s - now_s) < OUTLOOK_S
        ]
        return terms._replace(arrivals=[*terms.arrivals, *more])
