"""Corrects each lane group's capacity and volume by what its edge has measured.

A green that ends with a queue still standing shows the group's true capacity, whatever limits it: a blocked
lane, a full link beyond, rain. It also shows that demand is more than was served, which a stop-bar detector
cannot count. A green that serves more than the model allows shows that the model is too cautious.

An edge that times its own greens may end one on purpose with a queue left, or run it past the plan. So there the
model is held only to what it would serve in the green that was really shown.
"""

import math
from collections.abc import Mapping

from coordinator.optimizer.harm import GroupKey, Rating
from coordinator.optimizer.problem import GroupDemand, SignalState
from coordinator.optimizer.service import GREEN_GAIN_S
from coordinator.stages.measures import Tally

LEARNING_S = 250.0  # the time in which a correction goes most of the way, while greens do not clear
RAISING_S = 900.0  # and while they do
FORGETTING_S = 3600.0
CAPACITY_RANGE = (0.6, 1.2)
SATURATED_SHARE = 0.6  # of its greens end with a queue
UNEXPLAINED_S = 10.0  # and its delay is this much above the prediction
LEAST_DEGREE = 0.8  # of saturation, below which there is little overflow
FULL_OVERFLOW_S = (
    20.0  # the HCM's overflow delay in a full lane group with a capacity of one vehicle a second
)
HIDDEN_DEMAND = 1.05  # a saturated group's demand is at least this multiple of what it serves
LEAST_CYCLES, LEAST_VEH = 1.8, 5.0  # that are gathered before anything is learned
OVERSTATED = 1.5  # a prediction this many times the measured delay shows that a correction went too far


class Corrections:
    def __init__(self) -> None:
        self.capacity_factors: dict[GroupKey, float] = {}
        self._least_flows_vps: dict[GroupKey, float] = {}
        self._gathered: dict[GroupKey, Tally] = {}
        self._renewed_s: dict[GroupKey, float] = {}

    def expire(self, now_s: float) -> None:
        """A correction fades only while its group is measured. One that nothing renews must not stand for ever."""
        for key in [key for key, when_s in self._renewed_s.items() if abs(now_s - when_s) > FORGETTING_S]:
            del self._renewed_s[key], self.capacity_factors[key], self._least_flows_vps[key]

    def corrected(self, signal_id: int, demand: Mapping[str, GroupDemand]) -> dict[str, GroupDemand]:
        return {
            group_id: each._replace(
                flow_vps=max(each.flow_vps, self._least_flows_vps.get((signal_id, group_id), 0.0)),
                sat_flow_vps=each.sat_flow_vps * self.capacity_factors.get((signal_id, group_id), 1.0),
            )
            for group_id, each in demand.items()
        }

    def learn(
        self, state: SignalState, tallies: Mapping[str, Tally], predicted: Rating[float], now_s: float
    ) -> None:
        """`tallies` were taken under the plan that `predicted` rates."""
        for _, group in state.signal.lane_groups():
            # A right turn goes on red too, so what its greens leave says little.
            if group.id not in tallies or not group.served_by or group.main_movement.turn == "right":
                continue
            key = state.signal.id, group.id
            tally = Tally(*map(sum, zip(self._gathered.pop(key, Tally()), tallies[group.id], strict=True)))
            blocked = tally.uncleared >= LEAST_VEH  # so nearly nothing may be served
            enough = tally.greens >= 2 and (tally.served_veh >= LEAST_VEH or blocked)
            enough = enough and (tally.green_s > 0 or not state.early_end)
            if not enough or tally.observed_s < LEAST_CYCLES * state.timing.plan.cycle_s:
                self._gathered[key] = tally
                continue
            factor = self.capacity_factors.get(key, 1.0) ** math.exp(-tally.observed_s / FORGETTING_S)
            capacity_vps = predicted.capacities_vps[key]
            if state.early_end:
                green_share = (tally.green_s + GREEN_GAIN_S * tally.greens) / tally.observed_s
                capacity_vps *= green_share / predicted.green_shares[key]
            ratio = tally.served_veh / tally.observed_s / capacity_vps
            degree = _saturation(tally, predicted.delays_s[key], capacity_vps)
            if ratio > 1:
                factor *= ratio ** -math.expm1(-tally.observed_s / RAISING_S)
            elif degree:
                factor *= min(ratio / degree, 1.0) ** -math.expm1(-tally.observed_s / LEARNING_S)
            elif factor < 1 and predicted.delays_s[key] * tally.served_veh > OVERSTATED * tally.delay_veh_s:
                factor **= math.exp(-tally.observed_s / RAISING_S)
            self.capacity_factors[key] = min(max(factor, CAPACITY_RANGE[0]), CAPACITY_RANGE[1])
            served_vps = min(tally.served_veh / tally.observed_s, group.sat_flow_vph / 3600)
            self._least_flows_vps[key] = HIDDEN_DEMAND * served_vps if degree == 1 else 0.0
            self._renewed_s[key] = now_s


def _saturation(tally: Tally, predicted_s: float, capacity_vps: float) -> float:
    """About the degree of saturation that would explain the measured delay; 0 if the greens clear.

    A small lane group has much overflow well before it is full, and a large one hardly any.
    """
    if tally.served_veh <= 0 or tally.uncleared < SATURATED_SHARE * tally.greens:
        return 0.0
    more_s = tally.delay_veh_s / tally.served_veh - predicted_s
    full_s = FULL_OVERFLOW_S / math.sqrt(capacity_vps)
    return min(LEAST_DEGREE + (1 - LEAST_DEGREE) * more_s / full_s, 1.0) if more_s > UNEXPLAINED_S else 0.0
