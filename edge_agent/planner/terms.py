"""What vehicles have been told, and what they have asked for: the terms that a plan must keep or weigh.

Times count from now. With no SPaT and no priority there are no terms, and the planner is as it would be without them.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edge_agent.observations import Outlook
from edge_agent.planner.delay import Flows
from edge_agent.planner.horizon import DISCOUNTS, EDGES_S, STEPS_S, WAITS_S, Floats
from edge_agent.planner.lane_groups import GroupService
from edge_agent.planner.phase_times import Rotation, Times
from edge_agent.planner.rings import Ending

STEADY_S = (
    11.5  # A green with notice ends no sooner, unless that was forecast, and a forecast this near is kept
)
LEEWAY_S = 2.0  # to within this much earlier, and is moved only for a gain:
MOVE_VEH_S = 12.0  # this is the price of each second.
_LATE_S, _LATE_SHARE = 2.5, 0.15  # A vehicle may well come this much later than expected.


class WeightedArrival(NamedTuple):
    """One vehicle whose delay counts for more than another's."""

    group: str
    arrival_s: float  # at the stop line, had it no queue to join
    room_veh: float  # the most that can be between it and the stop line
    weight: float  # in arterial vehicles


class Terms(NamedTuple):
    notice_s: Mapping[int, float] = {}  # for greens that end only this long after the decision
    fixed_s: Mapping[int, float] = {}  # ends that have been promised
    latest_s: Mapping[int, float] = {}  # beyond these, a green's maximum may end it without notice
    likely_s: Mapping[int, float] = {}  # ends that have been forecast
    arrivals: Sequence[WeightedArrival] = ()
    heeded: Mapping[str, float] = {}  # by approach: the most that a vehicle counts for on a neighbour's word

    def notice_for_s(self, phases: Iterable[int]) -> float:
        """Greens that end together share the longest notice."""
        return max(self.notice_s.get(number, 0.0) for number in phases) if self.notice_s else 0.0

    def steady_s(self, phases: Iterable[int]) -> float:
        """The soonest end of these greens that would not take back a forecast."""
        return max(
            min(self.likely_s.get(number, math.inf), self.latest_s.get(number, math.inf), STEADY_S)
            for number in phases
            if number in self.notice_s
        )

    def bounds_s(self, now_s: float) -> dict[int, tuple[float, float]]:
        """The instants between which each bound green ends."""
        bounds_s = {}
        for number, notice_s in self.notice_s.items():
            soonest_s = self.steady_s([number]) - LEEWAY_S * (self.likely_s.get(number, math.inf) < STEADY_S)
            bounds_s[number] = now_s + max(notice_s, soonest_s), now_s + self.latest_s.get(number, math.inf)
        return bounds_s | {number: (now_s + end_s,) * 2 for number, end_s in self.fixed_s.items()}

    def compel(self, ending: Ending) -> str:
        """Why notice must be given now, whatever the plan says; empty if it need not."""
        if not self.fixed_s.keys().isdisjoint(ending.phases):
            return "its end was promised"
        latest_s = (max if ending.at_barrier else min)(self.latest_s.get(n, math.inf) for n in ending.phases)
        return "its maximum green" if latest_s < self.notice_for_s(ending.phases) + 1 else ""

    def costs_veh_s(
        self, rotation: Rotation, outlook: Mapping[str, Outlook], times: Times, flows: Flows
    ) -> Floats:
        """For each schedule: forecasts that it would move, and the weighted arrivals' delay."""
        costs_veh_s = np.zeros(len(times.barriers_s), np.float32)
        for number in self.notice_s.keys() - self.fixed_s.keys():
            if (likely_s := self.likely_s.get(number, math.inf)) < STEADY_S:
                yellows_s = times.yellows_s[:, 0][:, rotation.numbers[0] == number].sum(axis=1)
                costs_veh_s += MOVE_VEH_S * np.abs(yellows_s - likely_s)
        for arrival in self.arrivals:
            at = next(at for at, row in enumerate(rotation.lanes) if row.group.id == arrival.group)
            costs_veh_s += arrival.weight * _delays_s(
                arrival, rotation.lanes[at], outlook[arrival.group], flows.green[at], flows.leaving_veh[at]
            )
        return costs_veh_s


NO_TERMS = Terms()


def departure_s(arrival: WeightedArrival, seen: Outlook, green: Floats, leaving_veh: Floats) -> float | None:
    """When the vehicle will cross the stop line under one schedule; None if not within the horizon."""
    going = (_free(arrival, seen, green[None], leaving_veh[None])[0] > 0.5) & (
        EDGES_S[1:] > arrival.arrival_s
    )
    return max(arrival.arrival_s, EDGES_S.item(int(going.argmax()))) if going.any() else None


def _free(arrival: WeightedArrival, seen: Outlook, green: Floats, leaving_veh: Floats) -> Floats:
    """By schedule and step: how far it is green, with those ahead of the vehicle gone."""
    before_veh = seen.queue_veh + float(sum(seen.arrivals_veh[: max(int(arrival.arrival_s) - 1, 0)]))
    free: Floats = green * (leaving_veh.cumsum(axis=1) + 1 - min(before_veh, arrival.room_veh)).clip(0, 1)
    return free


def _delays_s(
    arrival: WeightedArrival, row: GroupService, seen: Outlook, green: Floats, leaving_veh: Floats
) -> Floats:
    """For each schedule. The vehicle goes in the first green in which those ahead of it have gone."""
    free = _free(arrival, seen, green, leaving_veh)
    delays_s = np.zeros(len(green), np.float32)
    for arrival_s in (arrival.arrival_s, arrival.arrival_s * (1 + _LATE_SHARE) + _LATE_S):
        first = min(int(EDGES_S.searchsorted(arrival_s, "right")), len(STEPS_S)) - 1
        waiting = (1 - free[:, first:]).cumprod(axis=1)
        delays_s += (waiting @ WAITS_S[first:] + waiting[:, 0] * row.stop_s * DISCOUNTS[first]) / 2
    return delays_s
