"""How often traffic calls each phase, and how much green it then needs before a gap ends the phase.

Example: 180 veh/h in one lane of 1,800 veh/h call a phase in 99% of 90 s cycles. Their 4.5 vehicles take 9 s
to discharge. A passage time of 2 s and the wait for a gap add 3 s, so it needs 12 s, give or take 4 s.
"""

import math
from typing import NamedTuple

from coordinator.optimizer.problem import SignalState
from corridor.capacity import permitted_flow_vps
from corridor.model import Approach, LaneGroup, Movement
from corridor.plan import Phase

RIGHTS_CALLING = 0.72  # of those who may turn on red, the share that calls the phase all the same
RIGHTS_QUEUING = 0.35  # and the share that needs its green
LEFTS_LEFT_OVER = 0.78  # of left turns that are also permitted, the share that waits for the arrow
BUNCHING = 0.7  # how much more a gap is put off than it would be by vehicles that come at random
BUNCHED_OCCUPANCY = 0.6  # of the detectors, up to which that holds
CAR_LENGTH_M = 5.0


class PhaseLoad(NamedTuple):
    flow_ratio: float  # flow over saturation flow, of its busiest lane groups
    calls_per_s: float  # by vehicles
    headway_s: float  # the green that one more vehicle needs
    gap_s: float  # the green that it needs beyond the queue's discharge


def called_phase(group: LaneGroup) -> int | None:
    """A right turn calls its own street's green, not the overlapping arrow."""
    movement = group.main_movement
    numbers = (movement.turn == "right" and movement.permitted_phases) or group.served_by
    return numbers[0] if numbers else None


def phase_loads(state: SignalState) -> dict[int, PhaseLoad]:
    callers: dict[int | None, list[tuple[Approach, LaneGroup]]] = {}
    for approach, group in state.signal.lane_groups():
        callers.setdefault(called_phase(group), []).append((approach, group))
    return {phase.number: _load(state, phase, callers.get(phase.number, [])) for phase in state.signal.phases}


def _load(state: SignalState, phase: Phase, callers: list[tuple[Approach, LaneGroup]]) -> PhaseLoad:
    calls_per_s = passing_vps = occupancy = 0.0
    ratios = [(1e-4, 2.0)]
    for approach, group in callers:
        movement, demand = group.main_movement, state.demand[group.id]
        flow_vps, rate_vps = demand.flow_vps, demand.sat_flow_vps
        on_red = turn_on_red(group)[1]
        if movement.turn in ("left", "u-turn") and movement.permitted_phases:
            if movement.phases:
                flow_vps *= LEFTS_LEFT_OVER
            else:
                opposing = state.signal.opposing_groups(approach)
                gaps_vps = permitted_flow_vps(sum(state.demand[each.id].flow_vps for each in opposing))
                rate_vps = min(rate_vps, group.lanes * gaps_vps)
        calls_per_s += flow_vps * (1 - on_red * (1 - RIGHTS_CALLING))
        ratios.append((flow_vps * (1 - on_red * on_red * (1 - RIGHTS_QUEUING)) / rate_vps, 1 / rate_vps))
        zone_m = max((each.length_m for each in group.detectors if each.phase and each.extends), default=0.0)
        passing_vps += demand.flow_vps
        occupancy += demand.flow_vps * (phase.passage_s + (zone_m + CAR_LENGTH_M) / approach.speed_mps)
    # The wait for a gap in a random stream, beyond the gap itself (Adams' delay).
    exponent = min(occupancy + BUNCHING * min(occupancy, BUNCHED_OCCUPANCY), 4.0)
    waiting_s = (math.expm1(exponent) - exponent) / max(passing_vps, 1e-6)
    # Of several queues the longest counts, and that is not always the busiest group's.
    flow_ratio = sum(ratio**3 for ratio, _ in ratios) ** (1 / 3)
    return PhaseLoad(flow_ratio, calls_per_s, max(ratios)[1], phase.passage_s + waiting_s)


def turn_on_red(group: LaneGroup) -> tuple[Movement | None, float]:
    """The group's right turn, if that may go on red, and its share of the group's traffic."""
    for each in group.movements:
        if each.right_on_red and each.turn == "right":
            return each, (each.volume_vph + 1e-6) / (group.volume_vph + 1e-6 * len(group.movements))
    return None, 0.0
