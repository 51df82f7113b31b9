"""Keeps each movement's delay near what the agency's plan would give it.

The limit is a constraint, and each lane group's weight is its multiplier: it stays at the street's weight while
the group's recent delay is within the limit, and rises steeply beyond it, until the planner gives the group time.
"""

import math
from collections.abc import Mapping, Sequence

from corridor.model import Signal
from edge_agent.observations import Outlook
from edge_agent.planner.lane_groups import GroupService
from protocols.messages import PlanOrder

MEMORY_S = 600.0
MAX_STEP_S = 15.0
ALLOWED_S = 10.0  # more delay than under the agency's plan
# Near capacity, a small error in a flow is a large one in delay. So no more than this is put down to the agency's plan.
OVERFLOW_S = 15.0
E_FOLD_S = 7.0  # each further loss of this much multiplies the weight by e
# A left turn with no arrow has too few drivers for its mean delay to tell in time, so each long wait raises its
# weight too: from this multiple of the agency's mean, and by e for each further span.
LONE_WAIT_SHARE, LONE_E_FOLD_S = 1.2, 10.0
PRIOR_VEH = 4.0  # at the agency's delay, so that one unlucky driver does not turn the junction over
MOST_SHARE = 0.8  # of the weighted flow of the busiest group, which no multiplier lifts another above
LEAST_CAP = 2.0
STRAINED_S = (25.0, 55.0)  # between these mean waits, a lane group goes from coping to falling behind


def webster_delay_s(signal: Signal, row: GroupService, seen: Outlook) -> float:
    """Under the agency's splits, with even arrivals. It stands in where the coordinator sends no figure."""
    plan, phases = signal.plan, signal.phase_table()
    red_s = max(plan.cycle_s - sum(plan.splits_s[n] - phases[n].clearance_s for n in row.group.served_by), 0)
    ratio = min(seen.flow_vph / max(seen.sat_flow_vph, 1.0), 1 - red_s / plan.cycle_s, 0.9)
    return red_s**2 / (2 * plan.cycle_s * (1 - ratio)) + row.stop_s


class MovementGuard:
    def __init__(self, signal: Signal, lanes: Sequence[GroupService]) -> None:
        self._signal, self._lanes = signal, lanes
        self._excess_veh_s = [0.0] * len(lanes)  # waiting beyond the agency's, fading with time
        self._arrived_veh = [0.0] * len(lanes)
        self._last_s, self._seen_s = -math.inf, 0.0
        self.waiting_veh = 0.0  # the recent mean of all the queues, weighted
        self.strains = [0.0] * len(lanes)  # from 0, for a group that copes, to 1

    def weights(self, outlook: Mapping[str, Outlook], order: PlanOrder, now_s: float) -> list[float]:
        """For each lane group, what a second of its delay counts for. The arterial's usual weight is 1."""
        elapsed_s, self._last_s = min(now_s - self._last_s, MAX_STEP_S), now_s
        kept, minor = 1 - elapsed_s / MEMORY_S, order.minor_weight / order.major_weight
        seen = [outlook[row.group.id] for row in self._lanes]
        weights = [
            (1.0 if row.approach.major else minor) * order.group_weights.get(row.group.id, 1.0)
            for row in self._lanes
        ]
        most = MOST_SHARE * max(weight * each.flow_vph for weight, each in zip(weights, seen, strict=True))
        for at, (row, each) in enumerate(zip(self._lanes, seen, strict=True)):
            uniform_s = webster_delay_s(self._signal, row, each)
            agency_s = min(order.agency_delays_s.get(row.group.id) or uniform_s, uniform_s + OVERFLOW_S)
            flow_vps, waiting_s = each.flow_vph / 3600, max(agency_s - row.stop_s, agency_s / 2)
            self._excess_veh_s[at] = (
                kept * self._excess_veh_s[at] + (each.queue_veh - flow_vps * waiting_s) * elapsed_s
            )
            self._arrived_veh[at] = kept * self._arrived_veh[at] + flow_vps * elapsed_s
            loss_s = self._excess_veh_s[at] / (self._arrived_veh[at] + PRIOR_VEH) - ALLOWED_S
            coping_s, behind_s = STRAINED_S
            strain = (waiting_s + loss_s + ALLOWED_S - coping_s) / (behind_s - coping_s)
            self.strains[at] = min(max(strain, 0.0), 1.0)
            rise = max(loss_s, 0.0) / E_FOLD_S
            if row.yielding and not row.protected:
                rise += max(each.waiting_s - LONE_WAIT_SHARE * agency_s - ALLOWED_S, 0.0) / LONE_E_FOLD_S
            if rise:
                cap = max(most / (weights[at] * max(each.flow_vph, 20.0)), LEAST_CAP)
                weights[at] *= math.exp(min(rise, math.log(cap)))
        self._seen_s = kept * self._seen_s + elapsed_s
        waiting_veh = sum(weight * each.queue_veh for weight, each in zip(weights, seen, strict=True))
        self.waiting_veh += (waiting_veh - self.waiting_veh) * elapsed_s / self._seen_s
        return weights
