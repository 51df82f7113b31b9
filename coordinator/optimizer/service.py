"""When and how fast one lane group can discharge, and the delay that chance adds to its regular queue."""

from collections.abc import Mapping
from typing import NamedTuple

from coordinator.optimizer.greens import Green
from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.tape import Term
from corridor.capacity import END_GAIN_S, SNEAKERS_VEH, START_LOSS_S, permitted_flow_vps
from corridor.model import Approach, LaneGroup

HORIZON_S = 900.0  # a plan is judged over this long, whatever its cycle
RIGHT_ON_RED_VPS = 0.04  # per lane, averaged over the cycle
SNEAKER_WINDOW_S = 4.0
# The share of the time in which other phases leave no green over. Without it a plan would starve a phase
# and count on early return, which a burst of traffic or a stuck detector takes away.
BUSY_SHARE = 0.15


class Window(NamedTuple):
    start_s: Term
    end_s: Term
    rate_vps: float


class Service(NamedTuple):
    windows: list[Window]
    steady_vps: float  # discharge that needs no green
    served_share: Term  # of the demand; below 1 when the group is oversaturated
    spare_vps: Term  # capacity left for working off a queue
    random_veh: Term  # mean queue from chance and overflow


def group_service(
    state: SignalState, approach: Approach, group: LaneGroup, greens: Mapping[int, Green], cycle_s: Term
) -> Service:
    movement, demand = group.main_movement, state.demand[group.id]
    flow_vps = max(demand.flow_vps, 1e-5)
    steady_vps = RIGHT_ON_RED_VPS * group.lanes if movement.right_on_red and movement.turn == "right" else 0.0
    if not group.served_by:
        steady_vps = demand.sat_flow_vps
    opposing = [state.demand[other.id] for other in state.signal.opposing_groups(approach)]
    windows = []
    usual_veh = most_veh = sure_veh = cycle_s * steady_vps
    for number in group.served_by:
        green = greens[number]
        start_s, end_s = green.start_s + START_LOSS_S, green.yellow_s + END_GAIN_S
        rate_vps = demand.sat_flow_vps
        if number in movement.permitted_phases and movement.turn in ("left", "u-turn") and opposing:
            # No gap opens until the opposing queue has gone; a few more turn as the green ends.
            ratio = min(0.9, max(other.flow_vps / other.sat_flow_vps for other in opposing))
            start_s = start_s + (cycle_s - (end_s - start_s)) * (ratio / (1 - ratio))
            rate_vps = group.lanes * permitted_flow_vps(sum(other.flow_vps for other in opposing))
            windows.append(Window(end_s, end_s + SNEAKER_WINDOW_S, SNEAKERS_VEH / SNEAKER_WINDOW_S))
            usual_veh, most_veh, sure_veh = (
                count + SNEAKERS_VEH for count in (usual_veh, most_veh, sure_veh)
            )
        length_s = (end_s - start_s).at_least(0.5, 2.0)
        windows.append(Window(end_s - length_s, end_s, rate_vps))
        usual_veh = usual_veh + length_s * rate_vps
        lost_s = green.yellow_s - green.start_s - length_s
        most_veh = most_veh + (green.longest_s - lost_s).at_least(length_s, 1.0) * rate_vps
        sure_veh = sure_veh + (green.programmed_s - lost_s).at_least(0.5, 2.0) * rate_vps
    capacity_vps = most_veh / cycle_s
    # Arrivals metered by a signal upstream vary less than Poisson arrivals do (the HCM's I).
    chance = 0.5 * (1.0 if approach.from_node is None else 0.7)
    random_s = (1 - BUSY_SHARE) * random_delay_s(flow_vps, capacity_vps, chance)
    random_s = random_s + BUSY_SHARE * random_delay_s(flow_vps, sure_veh / cycle_s, chance)
    return Service(
        windows,
        steady_vps,
        served_share=(usual_veh / cycle_s / flow_vps).at_most(1.0, 0.05),
        spare_vps=(capacity_vps - flow_vps).at_least(0.0, 0.01),
        random_veh=flow_vps * random_s,
    )


def random_delay_s(flow_vps: float, capacity_vps: Term, chance: float) -> Term:
    """The HCM's incremental delay d2, with `chance` for its k times I. It is smooth through saturation."""
    degree = flow_vps / capacity_vps
    excess = degree - 1
    spread = degree / capacity_vps * (8 * chance / HORIZON_S)
    return (excess + (excess * excess + spread).sqrt()) * (HORIZON_S / 4)
