"""What it costs to hold a green for each further second, given the vehicles known to be coming.

Holding spares the vehicles about to arrive a whole red, and makes everyone at a red wait longer. It also puts
off all later cycles, which is worth the signal's mean rate of delay for each second held.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corridor.capacity import END_GAIN_S, START_LOSS_S, stop_loss_s
from corridor.model import Signal
from edge_agent.observations import Outlook
from edge_agent.phase_control.rings import Ending, RingWatch
from protocols.messages import PlanOrder

OUTLOOK_S = 40
HOLDS_S = np.arange(25)  # the holds that are compared
HORIZON_S = 200  # arrivals beyond the outlook come at the mean rate
PLATOON_S = 8  # arrivals this soon after a green begins still meet its queue
DELAY_RATE_MEMORY_S = 400.0
DELAY_RATE_SHARE = 1.0
PEDESTRIAN_WEIGHT = 1.0  # a push-button call, in vehicles
PERMITTED_WAIT_S = 10.0  # for a gap, after the green of a permitted left turn begins
PERMITTED_SHARE = 0.5  # of saturation flow, for such a turn
RIGHT_ON_RED_WEIGHT = 0.6  # some of these vehicles need no green
STOP_WEIGHT = 1.0
YELLOW_S = END_GAIN_S


class _Group(NamedTuple):
    id: str
    major: bool
    weight: float
    stop_s: float
    phases: tuple[int, ...]  # in which it flows freely
    yielding: tuple[int, ...]  # in which it must find gaps


class HoldingCosts:
    def __init__(self, signal: Signal, watch: RingWatch) -> None:
        self._watch = watch
        self._groups = []
        for approach, group in signal.lane_groups():
            movement = group.main_movement
            opposed = movement.turn in ("left", "u-turn") and bool(signal.opposing_groups(approach))
            yielding = movement.permitted_phases if opposed else ()
            weight = RIGHT_ON_RED_WEIGHT if movement.turn == "right" and movement.right_on_red else 1.0
            phases = tuple(number for number in group.served_by if number not in yielding)
            if group.served_by:
                stop_s = STOP_WEIGHT * stop_loss_s(approach.speed_mps)
                self._groups.append(_Group(group.id, approach.major, weight, stop_s, phases, yielding))
        self._rows = {
            number: [
                row for row, group in enumerate(self._groups) if number in (group.phases or group.yielding)
            ]
            for number in watch.phases
        }
        self._weights: list[float] = []
        self._delay_rate_veh = 0.0
        self._observed_s = 0.0

    def observe(self, outlook: Mapping[str, Outlook], order: PlanOrder, elapsed_s: float) -> None:
        """Keep the mean rate at which delay builds up here."""
        greens = self._watch.green_since_s
        self._weights = [
            g.weight * (order.major_weight if g.major else order.minor_weight) for g in self._groups
        ]
        rate_veh = PEDESTRIAN_WEIGHT * len(self._watch.ped_called_since_s)
        for group, weight in zip(self._groups, self._weights, strict=True):
            seen = outlook[group.id]
            stopping = seen.queue_veh >= 1 or greens.keys().isdisjoint(group.phases + group.yielding)
            rate_veh += weight * (seen.queue_veh + (group.stop_s * seen.arrivals_veh[0] if stopping else 0.0))
        self._observed_s = min(self._observed_s + elapsed_s, DELAY_RATE_MEMORY_S)
        if self._observed_s > 0:
            self._delay_rate_veh += (rate_veh - self._delay_rate_veh) * elapsed_s / self._observed_s

    def queue_veh(self, number: int, outlook: Mapping[str, Outlook]) -> float:
        return sum(outlook[self._groups[row].id].queue_veh for row in self._rows[number])

    def costs_veh_s(self, ending: Ending, outlook: Mapping[str, Outlook]) -> NDArray[np.float64]:
        """The delay, less a constant, of ending these greens after each of `HOLDS_S`."""
        seen = [outlook[group.id] for group in self._groups]
        queues_veh = self._queues_veh(seen)
        starts_s = self._watch.starts_after_s(
            ending, lambda n, start_s: self._length_s(n, start_s, seen, queues_veh)
        )
        rows, facts = [], []
        for row, group in enumerate(self._groups):
            green_s = min(
                [starts_s.get(number, math.inf) for number in group.phases]
                + [starts_s.get(number, math.inf) + PERMITTED_WAIT_S for number in group.yielding]
            )
            greens = [number for number in group.phases if number in self._watch.green_since_s]
            if green_s == math.inf or any(number not in ending.phases for number in greens):
                continue  # This choice does not touch the group.
            sat_vps = seen[row].sat_flow_vph / 3600
            gaps = any(number in ending.phases for number in group.yielding)
            flowing_vps = sat_vps if greens else PERMITTED_SHARE * sat_vps if gaps else 0.0
            red_s = min(green_s + START_LOSS_S, HORIZON_S - len(HOLDS_S) - PLATOON_S)
            rows.append(seen[row])
            facts.append((queues_veh[row], flowing_vps, sat_vps, red_s, group.stop_s, self._weights[row]))
        walkers = sum(number in starts_s for number in self._watch.ped_called_since_s)
        per_s = PEDESTRIAN_WEIGHT * walkers - DELAY_RATE_SHARE * self._delay_rate_veh
        return per_s * HOLDS_S + (_red_delays_veh_s(rows, np.array(facts)) if rows else 0.0)

    def _queues_veh(self, seen: list[Outlook]) -> list[float]:
        """A detector's call proves that somebody waits, whatever the estimate says."""
        queues_veh = [group.queue_veh for group in seen]
        watch = self._watch
        for number in watch.called_since_s:
            rows = self._rows[number]
            if rows and watch.phases[number].recall == "none" and number not in watch.ped_called_since_s:
                queues_veh[rows[0]] += max(0.0, 1 - sum(queues_veh[row] for row in rows))
        return queues_veh

    def _length_s(self, number: int, start_s: float, seen: list[Outlook], queues_veh: list[float]) -> float:
        watch, phase = self._watch, self._watch.phases[number]
        green_s, coming_veh = watch.usual_green_s[number], 0.0
        for row in self._rows[number]:
            flow_vps, sat_vps = seen[row].flow_vph / 3600, seen[row].sat_flow_vph / 3600
            coming_veh += flow_vps * start_s
            clear_s = (queues_veh[row] + flow_vps * start_s) / max(sat_vps - flow_vps, 0.3 * sat_vps, 0.01)
            green_s = max(green_s, START_LOSS_S + clear_s)
        if phase.ped_recall or number in watch.ped_called_since_s:
            green_s = max(green_s, phase.ped_time_s)
        chance = 1.0 if number in watch.called_since_s else 1 - math.exp(-coming_veh)
        return chance * (green_s + phase.clearance_s)


def _red_delays_veh_s(groups: list[Outlook], facts: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each hold, the weighted delay of these groups until the queue of their next green has gone."""
    queue_veh, flowing_vps, sat_vps, red_s, stop_s, weight = facts.T[:, :, None]
    arrivals = np.zeros((len(groups), HORIZON_S + 1))
    for row, group in zip(arrivals, groups, strict=True):
        known = len(group.arrivals_veh)
        row[1 : known + 1] = group.arrivals_veh
        row[known + 1 :] = group.flow_vph / 3600
    arrived = arrivals.cumsum(axis=1)
    area = arrived.cumsum(axis=1)
    # The queue while the green lasts: input less output, reflected at zero.
    yellow_s = round(YELLOW_S)
    seconds = np.arange(len(HOLDS_S) + yellow_s)
    backlog = queue_veh + arrived[:, : len(seconds)] - flowing_vps * seconds
    queue = backlog - np.minimum(np.minimum.accumulate(backlog, axis=1), 0.0)
    stop_at = slice(yellow_s, len(seconds))
    left_veh = queue[:, stop_at] - arrived[:, stop_at]  # add what has arrived, to get the queue in red
    rows, go_at = np.arange(len(groups))[:, None], HOLDS_S + red_s.astype(np.int64)
    arrived_by_green = arrived[rows, go_at]
    waiting_veh = left_veh + arrived_by_green
    joining_vps = (arrived[rows, go_at + PLATOON_S] - arrived_by_green) / PLATOON_S
    clear_s = waiting_veh / np.maximum(sat_vps - joining_vps, 0.3 * sat_vps + 0.01)
    in_green = queue.cumsum(axis=1)[:, stop_at]
    in_red = left_veh * (go_at - seconds[stop_at]) + area[rows, go_at] - area[:, stop_at]
    delays: NDArray[np.float64] = in_green + in_red + clear_s * (waiting_veh / 2 + sat_vps * stop_s)
    total: NDArray[np.float64] = (weight * delays).sum(axis=0)
    return total
