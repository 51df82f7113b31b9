"""The queues that each of many schedules would leave, and their cost.

A queue gains its arrivals, loses its capacity, and never falls below those who arrive on red. That is a recurrence,
but it has a closed form with no loop over time: the running sum of arrivals less capacity, plus the most capacity that
has gone unused so far (or the first queue, if that is more).

For example, with 3 waiting and 1 arriving in each step:

    capacity                0   3   3   3   0
    running sum             1  -1  -3  -5  -4
    unused, or 3            3   3   3   5   5
    queue                   4   2   0   0   1
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from corridor.capacity import GAP_USE, permitted_flow_vps
from edge_agent.observations import Outlook
from edge_agent.planner.crossings import USUAL_WEIGHT
from edge_agent.planner.dilemma import caught_price_veh_s
from edge_agent.planner.horizon import DISCOUNTS, EDGES, EDGES_S, STEPS_S, WAITS_S, Floats
from edge_agent.planner.lane_groups import GroupService

RIGHT_ON_RED_VPS = 0.05  # per lane
NO_GAPS_VPS = 0.6  # of opposing flow. Below it the gaps follow a square, a little under the HCM's curve.
GAP_DOUBT_S = 15.0  # a left turn that has found no gap for this long is taken to find half as many
SNEAKERS_VEH = 0.4  # permitted left turns that are sure to clear as a green ends
LONE_SNEAKERS_VEH = 1.2  # the same with no arrow, where that may be their only way out
AGEING_S = 110.0  # a queue that has stood this long counts double, so that none is starved
LEFT_BEHIND_S = 25.0  # for each vehicle that a green fails to serve, whatever its street
LOST_TIME_SHARE = 1.3  # of the junction's waiting, for each second of green that such a vehicle will need
CAUGHT_SHARE = 0.45  # of such vehicles that are moving and in their dilemma zone
EMPTY_VEH = 1e-3

_RUNNING_SUM = np.triu(np.ones((len(STEPS_S),) * 2, np.float32))


class Flows(NamedTuple):
    """By lane group, schedule and step."""

    green: Floats  # the share of the step
    queue_veh: Floats  # at its end
    leaving_veh: Floats


def _ending(green: Floats) -> Floats:
    """How much of a green ends between each step and the next."""
    ending: Floats = np.maximum(green[..., :-1] - green[..., 1:], 0)
    return ending


def _left_behind_s(row: GroupService, seen: Outlook, waiting_veh: float, strain: float) -> float:
    """The price of each vehicle that is still queued when its green ends, beyond its own waiting.

    A green that is cut short makes cycles shorter, and so loses more time to clearances. Everyone at a busy junction
    pays for that, but mostly beyond the horizon. Without this price, such a junction never catches up. A lane group
    that copes has no `strain`, and is spared it: there it would only keep cycles long.
    """
    if row.right_on_red:
        return 0.0
    lost_time_s = LOST_TIME_SHARE * waiting_veh * 3600 / max(seen.sat_flow_vph, 1000.0)
    caught_s = row.dilemma * CAUGHT_SHARE * caught_price_veh_s(waiting_veh)
    return strain * (LEFT_BEHIND_S * (1 + seen.waiting_s / AGEING_S) + lost_time_s) + caught_s


class QueueModel:
    """One outlook, with a weight for each lane group.

    `prices_s` is what a vehicle that leaves in each step will meet at the next signal. `waiting_veh` is the
    recent mean of all the queues, weighted. `strains` say how far each lane group is falling behind, from 0 to 1.
    `missed_s` say for how long each has waited for a gap in vain. `walker_weight` is that of a push-button call,
    and `dilemma_weight` that of a driver who meets a yellow at speed.
    """

    def __init__(
        self,
        lanes: Sequence[GroupService],
        outlook: Mapping[str, Outlook],
        weights: Sequence[float],
        prices_s: Floats,
        waiting_veh: float = 0.0,
        strains: Sequence[float] = (),
        missed_s: Sequence[float] = (),
        walker_weight: float = USUAL_WEIGHT,
        dilemma_weight: float = 1.0,
    ) -> None:
        self.walker_weight, self.waiting_veh = walker_weight, waiting_veh
        seen = [outlook[row.group.id] for row in lanes]
        self.caught_veh_s = dilemma_weight * caught_price_veh_s(waiting_veh)
        self._free = sum(not row.yielding for row in lanes)
        self._opposing = np.array(
            [
                [other.group.id in row.opposing for other in lanes[: self._free]]
                for row in lanes[self._free :]
            ],
            np.float32,
        )
        self._sneakers_veh = np.array(
            [SNEAKERS_VEH if row.protected else LONE_SNEAKERS_VEH for row in lanes[self._free :]], np.float32
        )[:, None, None]
        facts = [
            (
                each.queue_veh,
                each.sat_flow_vph / 3600,
                RIGHT_ON_RED_VPS * row.group.lanes * row.right_on_red,
                GAP_USE * permitted_flow_vps(0.0) * row.group.lanes / (1 + missed / GAP_DOUBT_S),
                weight * (1 + each.waiting_s / AGEING_S),
                row.stop_s,
                not row.group.served_by,
                _left_behind_s(row, each, waiting_veh, strain),
            )
            for row, each, weight, strain, missed in zip(
                lanes,
                seen,
                weights,
                strains or [1.0] * len(lanes),
                missed_s or [0.0] * len(lanes),
                strict=True,
            )
        ]
        self._queue_veh, sat_vps, red_vps, gaps_vps, weight, stop_s, self._unsignalled, self._behind_s = (
            np.array(facts, np.float32).T[:, :, None, None]
        )
        self.arrivals_veh = np.array([each.arrivals_veh for each in seen], np.float32)
        self._arriving_veh = np.add.reduceat(self.arrivals_veh, EDGES[:-1], axis=1)[:, None]
        self._red_veh, self._green_veh = red_vps * STEPS_S, (sat_vps - red_vps) * STEPS_S
        self._gaps_veh = gaps_vps[self._free :] * STEPS_S
        # A vehicle that waits through a step pays the next step's price, in place of this one's.
        self._prices_s = prices_s * DISCOUNTS
        self._waiting_s = weight[:, 0] * WAITS_S - self._prices_s
        self._waiting_s[:, :-1] += self._prices_s[:, 1:]
        self._stopping_s = (weight * stop_s)[:, 0] * DISCOUNTS

    def run(self, protected: Floats, permitted: Floats) -> Flows:
        """Takes the shares of effective green. `permitted` has rows only for the groups that yield."""
        free = self._free
        green = np.minimum(protected + self._unsignalled, 1)
        capacity_veh = green * self._green_veh + self._red_veh
        flows = Flows(green, np.empty_like(green), np.empty_like(green))
        self._serve(slice(free), capacity_veh, flows)
        if len(permitted):
            opposing_veh = (self._opposing @ flows.leaving_veh[:free].reshape(free, -1)).reshape(
                permitted.shape
            )
            gaps = np.maximum(1 - opposing_veh / (NO_GAPS_VPS * STEPS_S), 0)
            capacity_veh[free:] += permitted * gaps * gaps * self._gaps_veh
            capacity_veh[free:, :, 1:] += self._sneakers_veh * _ending(permitted)
            np.minimum(green[free:] + permitted, 1, out=green[free:])
            self._serve(slice(free, None), capacity_veh, flows)
        return flows

    def _serve(self, rows: slice, capacity_veh: Floats, flows: Flows) -> None:
        """queue = max(queue before + arrivals - capacity, arrivals in red), for all steps at once."""
        arriving_veh, first_veh = self._arriving_veh[rows], self._queue_veh[rows]
        change_veh = arriving_veh - capacity_veh[rows]
        balance_veh = change_veh @ _RUNNING_SUM
        unused_veh = np.maximum.accumulate(arriving_veh * (1 - flows.green[rows]) - balance_veh, axis=2)
        queue_veh = np.add(balance_veh, np.maximum(unused_veh, first_veh), out=flows.queue_veh[rows])
        leaving_veh = np.subtract(arriving_veh, queue_veh, out=flows.leaving_veh[rows])
        leaving_veh[..., 1:] += queue_veh[..., :-1]
        leaving_veh[..., :1] += first_veh

    def costs_veh_s(self, flows: Flows) -> Floats:
        """For each schedule: weighted waiting, stops, and prices at the signals downstream."""
        stopping_veh = np.minimum(flows.queue_veh, self._arriving_veh)
        costs = flows.queue_veh @ self._waiting_s[..., None] + stopping_veh @ self._stopping_s[..., None]
        total: Floats = costs.sum(axis=(0, 2))
        return total

    def cut_queues_veh_s(self, flows: Flows, barriers_s: Floats) -> Floats:
        """For each schedule: the price of those whom the greens before these barriers leave behind."""
        unserved_veh = flows.queue_veh - self._arriving_veh * (1 - flows.green)
        behind_veh = _ending(flows.green) * np.minimum(unserved_veh[..., :-1], unserved_veh[..., 1:])
        in_stage = EDGES_S[:-2] < barriers_s[:, None]
        total: Floats = (behind_veh * self._behind_s * in_stage).sum(axis=(0, 2))
        return total

    def arrival_prices_s(self, green: Floats, queue_veh: Floats) -> Floats:
        """Under one schedule, the cost of one more vehicle in each step. It lengthens the queue until that clears."""
        blocked = (queue_veh > EMPTY_VEH) | (green < 0.5)
        steps = len(STEPS_S)
        before_s = np.zeros((len(green), steps + 1), np.float32)
        before_s[:, 1:] = self._waiting_s @ _RUNNING_SUM
        clears = np.minimum.accumulate(np.where(blocked, steps, np.arange(steps))[:, ::-1], axis=1)[:, ::-1]
        waiting_s = before_s[np.arange(len(green))[:, None], clears] - before_s[:, :-1]
        prices_s: Floats = (waiting_s + blocked * self._stopping_s + self._prices_s) / DISCOUNTS
        return prices_s
