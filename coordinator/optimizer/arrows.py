"""Keeps the optimizer from shaving a short left arrow.

The model serves traffic as a fluid, so a second less of an arrow seems to cost a little. On the street it may cost one
of three cars in every cycle, and the queue then never clears. So a short arrow keeps the agency's green, or as much of
it as a busy cycle's drivers need.

Example: 55 veh/h bring 2 drivers in a mean cycle of 130 s, and 3.8 in a busy one, who need 11 s. The agency's 7 s stay.
"""

import math

from coordinator.optimizer.calls import called_phase
from coordinator.optimizer.problem import SignalState
from corridor.capacity import START_LOSS_S

SHORT_S = 12.0  # Beyond this, one car more or less is a small part of a green.
BUSY_SPREADS = 1.3  # standard deviations above the mean, which one cycle in ten exceeds
STARVED_S = 1.5  # A smaller lack may be noise in the forecast.


def kept_splits_s(state: SignalState) -> dict[int, float]:
    """For each left arrow, the split below which it is not to go. An edge that trims greens lends it time itself."""
    plan, phases = (state.agency or state.signal).plan, state.signal.phase_table()
    kept_s: dict[int, float] = {}
    for _, group in () if state.early_end else state.signal.lane_groups():
        movement, demand, number = group.main_movement, state.demand[group.id], called_phase(group)
        if number and movement.turn in ("left", "u-turn") and movement.phases:
            mean_veh = demand.flow_vps * state.timing.plan.cycle_s
            needed_s = START_LOSS_S + (mean_veh + BUSY_SPREADS * math.sqrt(mean_veh)) / demand.sat_flow_vps
            split_s = min(min(needed_s, SHORT_S) + phases[number].clearance_s, plan.splits_s[number])
            kept_s[number] = max(split_s, kept_s.get(number, 0.0))
    return kept_s


def starved_splits_s(state: SignalState) -> dict[int, int]:
    """The splits that are needed by arrows to which the running plan gives clearly less."""
    now_s = state.timing.plan.splits_s
    return {
        number: round(kept_s)
        for number, kept_s in kept_splits_s(state).items()
        if kept_s - now_s[number] >= STARVED_S and not state.pinned
    }
