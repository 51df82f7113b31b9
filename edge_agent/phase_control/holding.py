"""What it costs to hold a green for each further second, given the vehicles known to be coming.

Holding spares the vehicles about to arrive a whole red, and makes everyone at a red wait longer. It also puts
off all later cycles, which is worth the signal's mean rate of delay for each second held.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corridor.capacity import END_GAIN_S, SNEAKERS_VEH, START_LOSS_S, permitted_flow_vps, stop_loss_s
from corridor.model import Signal
from edge_agent.observations import Outlook
from edge_agent.phase_control.fairness import SideStreetGuard
from edge_agent.phase_control.rings import Ending, RingWatch
from protocols.messages import PlanOrder

OUTLOOK_S = 40
HOLDS_S = np.arange(25)  # the holds that are compared
HORIZON_S = 200  # arrivals beyond the outlook come at the mean rate
PLATOON_S = 8  # arrivals this soon after a green begins still meet its queue
DELAY_RATE_MEMORY_S = 400.0
DELAY_RATE_SHARE = 0.8  # tuned: at 1, greens run too long
PEDESTRIAN_WEIGHT = 0.7  # a push-button call, in arterial vehicles
GAP_WAIT_S = 6.0  # of a permitted left turn, once the opposing queue has gone
USUAL_SHARE = 0.8  # of its usual green, that a phase in another ring is expected to use
RIGHT_ON_RED_WEIGHT = 0.6  # some of these vehicles need no green
YELLOW_S = END_GAIN_S


class _Group(NamedTuple):
    id: str
    major: bool
    weight: float
    stop_s: float
    phases: tuple[int, ...]  # in which it flows freely
    yielding: tuple[int, ...]  # in which it must find gaps
    lanes: int
    opposing: tuple[str, ...]


class HoldingCosts:
    def __init__(self, signal: Signal, watch: RingWatch) -> None:
        self._watch = watch
        self._groups = []
        for approach, group in signal.lane_groups():
            movement = group.main_movement
            opposing = tuple(each.id for each in signal.opposing_groups(approach))
            opposed = movement.turn in ("left", "u-turn") and bool(opposing)
            yielding = movement.permitted_phases if opposed else ()
            weight = RIGHT_ON_RED_WEIGHT if movement.turn == "right" and movement.right_on_red else 1.0
            phases = tuple(number for number in group.served_by if number not in yielding)
            if group.served_by:
                stop_s = stop_loss_s(approach.speed_mps)
                self._groups.append(
                    _Group(group.id, approach.major, weight, stop_s, phases, yielding, group.lanes, opposing)
                )
        self._rows = {
            number: [
                row for row, group in enumerate(self._groups) if number in (group.phases or group.yielding)
            ]
            for number in watch.phases
        }
        self._guard = SideStreetGuard(signal)
        self._weights: list[float] = []
        self._delay_rate_veh = 0.0
        self._observed_s = 0.0

    def observe(self, outlook: Mapping[str, Outlook], order: PlanOrder, elapsed_s: float) -> None:
        """Keep the mean rate at which delay builds up here."""
        greens = self._watch.green_since_s
        minor = self._guard.minor_weight(outlook, order.major_weight, order.minor_weight, elapsed_s)
        # As a share of the arterial's, so that a change of weight does not rescale the mean rate.
        self._weights = [g.weight * (1.0 if g.major else minor / order.major_weight) for g in self._groups]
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

    def costs_veh_s(
        self, ending: Ending, outlook: Mapping[str, Outlook], now_s: float
    ) -> NDArray[np.float64]:
        """The delay, less a constant, of ending these greens after each of `HOLDS_S`."""
        watch, seen = self._watch, [outlook[group.id] for group in self._groups]
        queues_veh = self._queues_veh(seen)

        def length_s(number: int, start_s: float) -> float:
            if not start_s and number in watch.green_since_s:
                return self._left_s(number, now_s, seen, queues_veh)
            return self._length_s(number, start_s, seen, queues_veh)

        starts_s, barrier_s, slack_s = watch.schedule(ending, length_s)
        rows, facts = [], []
        for row, group in enumerate(self._groups):
            greens = [number for number in group.phases if number in watch.green_since_s]
            if greens and any(number not in ending.phases for number in greens):
                continue  # This choice does not touch the group.
            green_s = min([starts_s.get(number, math.inf) for number in group.phases], default=math.inf)
            sat_vps = seen[row].sat_flow_vph / 3600
            flowing_vps = sat_vps if greens else 0.0
            if group.yielding:
                opposing = [outlook[name] for name in group.opposing]
                green_s = self._turn_s(group, queues_veh[row], seen[row], opposing, starts_s, green_s)
                if not (greens or set(group.yielding).isdisjoint(ending.phases)):
                    flowing_vps = group.lanes * _gaps_vps(opposing) * all(o.queue_veh < 1 for o in opposing)
            if green_s < math.inf:
                red_s = min(green_s + START_LOSS_S, HORIZON_S - len(HOLDS_S) - PLATOON_S)
                weight, free_s = self._weights[row], slack_s * (green_s >= barrier_s)
                rows.append(seen[row])
                facts.append((queues_veh[row], flowing_vps, sat_vps, red_s, group.stop_s, weight, free_s))
        walkers = sum(number in starts_s for number in watch.ped_called_since_s)
        per_s = PEDESTRIAN_WEIGHT * walkers - DELAY_RATE_SHARE * self._delay_rate_veh
        put_off_s = np.maximum(HOLDS_S - int(slack_s), 0)
        return per_s * put_off_s + (_red_delays_veh_s(rows, np.array(facts)) if rows else 0.0)

    def _turn_s(
        self,
        group: _Group,
        queue_veh: float,
        own: Outlook,
        opposing: list[Outlook],
        starts_s: Mapping[int, float],
        protected_s: float,
    ) -> float:
        """When a left turn can next expect to go: through gaps if they suffice, or else on its arrow."""
        number = min(group.yielding, key=lambda each: starts_s.get(each, math.inf))
        start_s = starts_s.get(number, math.inf)
        if start_s >= protected_s:
            return protected_s
        green_s = self._watch.usual_green_s[number]
        blocked_s = min(max(_clear_s(each, each.queue_veh, start_s) for each in opposing), green_s)
        room_veh = SNEAKERS_VEH + group.lanes * _gaps_vps(opposing) * (green_s - blocked_s)
        wanted_veh = queue_veh + own.flow_vph / 3600 * (start_s + green_s) + 1
        gap_s = start_s + blocked_s + GAP_WAIT_S
        if protected_s == math.inf:
            return gap_s
        return min(gap_s + max(1 - room_veh / wanted_veh, 0.0) * (protected_s - gap_s), protected_s)

    def _queues_veh(self, seen: list[Outlook]) -> list[float]:
        """A detector's call proves that somebody waits, whatever the estimate says."""
        queues_veh = [each.queue_veh for each in seen]
        watch = self._watch
        for number in watch.called_since_s:
            rows = self._rows[number]
            if rows and watch.phases[number].recall == "none" and number not in watch.ped_called_since_s:
                queues_veh[rows[0]] += max(0.0, 1 - sum(queues_veh[row] for row in rows))
        return queues_veh

    def _left_s(self, number: int, now_s: float, seen: list[Outlook], queues_veh: list[float]) -> float:
        watch = self._watch
        usual_end_s = watch.green_since_s[number] + USUAL_SHARE * watch.usual_green_s[number]
        clear_s = [_clear_s(seen[row], queues_veh[row], 0.0) for row in self._rows[number]]
        green_s = max(watch.earliest_end_s(number) - now_s, usual_end_s - now_s, 0.0, *clear_s)
        return green_s + watch.phases[number].clearance_s

    def _length_s(self, number: int, start_s: float, seen: list[Outlook], queues_veh: list[float]) -> float:
        watch, phase = self._watch, self._watch.phases[number]
        green_s, coming_veh = watch.usual_green_s[number], 0.0
        for row in self._rows[number]:
            coming_veh += seen[row].flow_vph / 3600 * start_s
            green_s = max(green_s, START_LOSS_S + _clear_s(seen[row], queues_veh[row], start_s))
        if phase.ped_recall or number in watch.ped_called_since_s:
            green_s = max(green_s, phase.ped_time_s)
        chance = 1.0 if number in watch.called_since_s else 1 - math.exp(-coming_veh)
        return chance * (green_s + phase.clearance_s)


def _clear_s(group: Outlook, queue_veh: float, start_s: float) -> float:
    """How long a queue takes to clear, if its green begins after `start_s`."""
    flow_vps, sat_vps = group.flow_vph / 3600, group.sat_flow_vph / 3600
    return (queue_veh + flow_vps * start_s) / max(sat_vps - flow_vps, 0.3 * sat_vps, 0.01)


def _gaps_vps(opposing: list[Outlook]) -> float:
    return permitted_flow_vps(sum(each.flow_vph for each in opposing) / 3600)


def _red_delays_veh_s(groups: list[Outlook], facts: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each hold, the weighted delay of these groups until the queue of their next green has gone."""
    queue_veh, flowing_vps, sat_vps, red_s, stop_s, weight, free_s = facts.T[:, :, None]
    arrivals = np.zeros((len(groups), HORIZON_S + 1))
    known = len(groups[0].arrivals_veh)
    arrivals[:, 1 : known + 1] = [group.arrivals_veh for group in groups]
    arrivals[:, known + 1 :] = [[group.flow_vph / 3600] for group in groups]
    arrived = arrivals.cumsum(axis=1)
    area = arrived.cumsum(axis=1)
    # The queue while the green lasts: input less output, reflected at zero.
    yellow_s = round(YELLOW_S)
    seconds = np.arange(len(HOLDS_S) + yellow_s)
    backlog = queue_veh + arrived[:, : len(seconds)] - flowing_vps * seconds
    queue = backlog - np.minimum(np.minimum.accumulate(backlog, axis=1), 0.0)
    stop_at = slice(yellow_s, len(seconds))
    left_veh = queue[:, stop_at] - arrived[:, stop_at]  # add what has arrived, to get the queue in red
    rows = np.arange(len(groups))[:, None]
    go_at = np.maximum(HOLDS_S - free_s.astype(np.int64), 0) + red_s.astype(np.int64)
    arrived_by_green = arrived[rows, go_at]
    waiting_veh = left_veh + arrived_by_green
    joining_vps = (arrived[rows, go_at + PLATOON_S] - arrived_by_green) / PLATOON_S
    clear_s = waiting_veh / np.maximum(sat_vps - joining_vps, 0.3 * sat_vps + 0.01)
    in_green = queue.cumsum(axis=1)[:, stop_at]
    in_red = left_veh * (go_at - seconds[stop_at]) + area[rows, go_at] - area[:, stop_at]
    delays: NDArray[np.float64] = in_green + in_red + clear_s * (waiting_veh / 2 + sat_vps * stop_s)
    total: NDArray[np.float64] = (weight * delays).sum(axis=0)
    return total
