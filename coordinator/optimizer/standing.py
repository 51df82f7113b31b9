"""What the queue that stands now adds to the delay, where the next green cannot clear it.

The edge forecasts each lane group's queue and arrivals. The rest of the model describes a usual cycle, so this
file counts only the vehicles beyond the usual that the coming green would leave behind.

Example: 14 vehicles will stand at the start of green, where 8 are usual. A cycle brings 10 and can serve 12, so
4 are left. They wait one more cycle, and the last of them longer, since only 2 more are served in each.
"""

from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.service import Service
from coordinator.optimizer.tape import Term
from corridor.model import LaneGroup
from corridor.plan import phase_windows

LEAST_SURPLUS_VEH = 1.0


def standing_queue_veh_s(
    state: SignalState, group: LaneGroup, service: Service, cycle_s: Term, now_s: float
) -> Term | None:
    surplus_veh = _surplus_veh(state, group, now_s)
    if surplus_veh < LEAST_SURPLUS_VEH:
        return None
    spare_veh = (service.capacity_veh - cycle_s * state.demand[group.id].flow_vps).excess(1.0)
    left_veh = (surplus_veh - spare_veh).excess(surplus_veh**0.5)
    cycles = 0.5 + left_veh / (spare_veh * 2 + 0.2 * surplus_veh)
    return left_veh * cycles * cycle_s


def _surplus_veh(state: SignalState, group: LaneGroup, now_s: float) -> float:
    """How much longer than usual the queue will be when its next green begins, under the running plan."""
    demand, plan = state.demand[group.id], state.timing.plan
    if not group.served_by or not (demand.queue_veh or demand.arrivals_vps):
        return 0.0
    window = phase_windows(plan, state.signal.phase_table())[group.served_by[0]]
    red_s = plan.cycle_s - (window.yellow_s - window.green_s)
    wait_s = (state.timing.zero_s + window.green_s - now_s) % plan.cycle_s
    if wait_s > red_s:  # It is green now, and the rest of this green serves some of the queue.
        return demand.queue_veh - (wait_s - red_s) * (demand.sat_flow_vps - demand.flow_vps)
    forecast = demand.arrivals_vps[: round(wait_s)]
    return demand.queue_veh + sum(forecast) + (wait_s - len(forecast) - red_s) * demand.flow_vps
