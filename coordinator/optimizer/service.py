"""When and how fast one lane group can discharge, and the delay that its flow profile cannot show.

The profile (network.py) treats traffic as an even fluid that meets the mean green. This file adds what comes
from chance and from giving way: cycles in which the queue does not clear, reds of unequal length, the wait
for a gap, and turns on red.

Example: a lane gets 9 vehicles a cycle and its longest green serves 10. The fluid always clears, yet in three
cycles of ten more than 10 arrive. `overflow_veh` puts the mean queue that is left over at about 2 vehicles,
which costs each driver some 20 s on a 90 s cycle. The variance that it is given is larger than that of the
arrivals alone, so the model's figure is higher still.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from coordinator.optimizer.blocking import starved_veh
from coordinator.optimizer.calls import called_phase, turn_on_red
from coordinator.optimizer.greens import Green
from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.tape import Number, Term
from coordinator.optimizer.turners import OPEN_ROAD_PER_S
from corridor.capacity import permitted_flow_vps
from corridor.model import Approach, LaneGroup, Movement
from corridor.plan import may_run_together

START_LOSS_S = 0.17  # a green's capacity begins this long after it does
END_GAIN_S = 2.4  # and lasts this far into the yellow
GREEN_GAIN_S = END_GAIN_S - START_LOSS_S  # by which an effective green is longer than the one shown
FULL_FLOW = 1.05  # of the saturation flow, which a lane carries with a queue all through its green
RED_VARIANCE = 0.77  # how much of the variance of a green's start and end is that of its red
# Overflow
OVERFLOW_PERIOD_S = 1800.0  # a queue that outgrows its green is taken to do so for this long
OVERFLOW_BASE = 0.025  # the HCM's k, far from saturation
OVERFLOW_NEAR = 0.4  # what is added to it at saturation
OVERFLOW_FADE = 1.2  # how fast that fades, for each standard deviation of spare capacity
VARIANCE = 2.0  # of arrivals less capacity, against Poisson arrivals alone: discharge and lane use vary too
DOUBT_SHIFT = 0.4  # standard deviations of the error in a forecast flow, and in its saturation flow
CAPACITY_DOUBT = 0.06
TRIMMED_VARIANCE = 0.35  # what is left of the variance where the edge lends green from phase to phase
# Permitted left turns
OPPOSING_QUEUE = 0.44  # how much of the opposing queue's discharge is closed to them outright
GAP_USE = 0.41  # of the HCM's rate through the gaps in the rest of the green, against a heavy flow
LIGHT_OPPOSING_VPS = 0.085  # well below this, they have all of that rate
RANDOM_CROWDING = 1.13  # multiplies the opposing flow in that rate
PLATOON_CROWDING = 0.74  # platoons leave longer gaps than a random stream does
SNEAKERS_VEH = 0.25  # more that clear as each green ends
SNEAKER_WINDOW_S = 4.0
# Right turns on red
RED_TURN_VPS = 0.36  # per lane, while the cross street has no queue to discharge
RED_TURN_BLOCKED = 1.6  # how long the cross street blocks them, as a multiple of its queue's discharge
RED_TURN_SHARE = 0.88  # the most of the wait for green that they can save
RED_TURN_STOP_S = 8.2  # lost in stopping and looking
RED_TURN_HELD = 0.64  # in a shared lane: how much each through vehicle of a red holds back


class Window(NamedTuple):
    start_s: Term
    end_s: Term
    rate_vps: float
    spread_s: Term | None = None  # the start is this much earlier in one cycle, and later in the next


class Service(NamedTuple):
    windows: list[Window]
    red_s: Term
    capacity_veh: Term  # the most that a cycle can serve
    green_s: Term  # the effective green in which it serves that many
    served_share: Term  # of the demand; below 1 when the group is oversaturated
    on_red_share: Number  # of the demand, which turns on red and joins no queue
    overflow_veh: Term  # the mean queue that a green leaves behind
    other_s: Number  # further delay for each vehicle
    gap_scale: float  # above 0 for a left turn with no arrow across the arterial; see turners.py


def group_service(
    state: SignalState, approach: Approach, group: LaneGroup, greens: Mapping[int, Green], cycle_s: Term
) -> Service:
    movement, demand = group.main_movement, state.demand[group.id]
    flow_vps = max(demand.flow_vps, 1e-5)
    sat_vps = demand.sat_flow_vps * FULL_FLOW
    zero = cycle_s.tape.term(0.0)
    windows = [] if group.served_by else [Window(zero, cycle_s, sat_vps)]
    open_s: Number = 0.0 if group.served_by else cycle_s
    usual_veh = most_veh = open_s * sat_vps
    other_s: Number = 0.0
    red_s2: Number = 0.0
    gap_scale, green_s = 0.0, zero
    for number in group.served_by:
        green, rate_vps = greens[number], sat_vps
        start_s, end_s = green.start.mean_s + START_LOSS_S, green.yellow.mean_s + END_GAIN_S
        permitted = number in movement.permitted_phases and movement.turn in ("left", "u-turn")
        gaps = _gaps(state, approach, number, greens, cycle_s) if permitted else None
        if gaps:
            learned = min(
                demand.sat_flow_vps * 3600 / group.sat_flow_vph, 1.0
            )  # A correction holds for gaps too.
            start_s = start_s.at_least(gaps[0], 2.0)
            rate_vps = min(group.lanes * gaps[1] * learned, sat_vps)
            windows.append(Window(end_s, end_s + SNEAKER_WINDOW_S, SNEAKERS_VEH / SNEAKER_WINDOW_S))
            usual_veh, most_veh = usual_veh + SNEAKERS_VEH, most_veh + SNEAKERS_VEH
        length_s = (end_s - start_s).at_least(0.5, 2.0)
        if gaps and approach.major and len(group.served_by) == 1:
            gap_scale = OPEN_ROAD_PER_S / gaps[1]
        elif gaps:
            other_s = other_s + group.lanes / rate_vps - group.lanes / sat_vps  # the wait for a gap
        unused_s: Number = 0.0
        if not green.on_schedule:
            unused_s = (green.start.mean_s + green.longest_s - green.yellow.mean_s).excess(0.5)
        green_s = green_s + (green.yellow.mean_s - green.start.mean_s + unused_s + GREEN_GAIN_S)
        if number != called_phase(group) and movement.turn == "right":
            length_s, unused_s = length_s * green.chance, 0.0  # The arrow is called and timed by others.
        usual_veh = length_s * rate_vps + usual_veh
        most_veh = (length_s + unused_s) * rate_vps + most_veh
        open_s = length_s + open_s
        start_s2, spread_s = green.start.variance_s2, None
        if green.on_schedule and start_s2:
            spread_s = (length_s * 0.9).at_most((zero + start_s2 + 0.1).sqrt(), 1.0)
        elif len(group.served_by) == 1:
            red_s2 = start_s2 + green.yellow.variance_s2
        windows.append(Window(end_s - length_s, end_s + green.idle_s, rate_vps, spread_s))
    red_s = (cycle_s - open_s).at_least(1.0, 1.0)
    if red_s2:
        # More drivers meet a long red than a short one.
        other_s = red_s2 / cycle_s * (RED_VARIANCE / 2 / max(1 - flow_vps / sat_vps, 0.3)) + other_s
    most_veh = most_veh - starved_veh(approach, group, zero + most_veh)
    on_red_share, on_red_veh = _turns_on_red(state, approach, group, red_s, cycle_s)
    arriving_veh = cycle_s * flow_vps
    queuing_veh = arriving_veh * (1 - on_red_share)
    if on_red_share:
        other_s = on_red_share * red_s / cycle_s * RED_TURN_STOP_S + other_s
        most_veh = most_veh + on_red_veh
    # Overflow grows ever faster with the flow, so the mean over a doubtful flow is that of a higher one.
    arriving_veh *= 1 + DOUBT_SHIFT * math.hypot(demand.doubt, CAPACITY_DOUBT) if demand.doubt else 1.0
    variance_veh2 = arriving_veh * (VARIANCE * (TRIMMED_VARIANCE if state.early_end else 1.0))
    return Service(
        windows,
        red_s,
        zero + most_veh,
        green_s,
        served_share=(usual_veh / queuing_veh).at_most(1.0, 0.05),
        on_red_share=on_red_share,
        overflow_veh=overflow_veh(arriving_veh, variance_veh2, most_veh, cycle_s),
        other_s=other_s,
        gap_scale=gap_scale,
    )


def overflow_veh(arriving_veh: Term, variance_veh2: Term, capacity_veh: Number, cycle_s: Term) -> Term:
    """The mean queue left at the ends of greens, from one cycle's arrivals, their variance and its capacity.

    It has the form of the HCM's incremental delay, which is smooth through saturation. The HCM's factor k is
    made to fade as the spare capacity grows, counted in standard deviations, as in Miller's overflow queue.
    """
    spare_veh = capacity_veh - arriving_veh
    fading = ((spare_veh / variance_veh2.sqrt()).excess(0.3) * -OVERFLOW_FADE).exp()
    cycles = OVERFLOW_PERIOD_S / cycle_s
    growth_veh = -spare_veh * cycles
    chance_veh2 = (fading * (8 * OVERFLOW_NEAR) + 8 * OVERFLOW_BASE) * variance_veh2 * cycles
    return (growth_veh + (growth_veh * growth_veh + chance_veh2).sqrt()) * (arriving_veh / capacity_veh) / 4


def _gaps(
    state: SignalState, approach: Approach, number: int, greens: Mapping[int, Green], cycle_s: Term
) -> tuple[Term, float] | None:
    """For a permitted left turn: when the opposing queue has gone, and how many a lane can then turn."""
    sequence = state.timing.plan.sequence
    opposing = [
        (state.demand[group.id], phase)
        for group in state.signal.opposing_groups(approach)
        for phase in group.served_by[:1]
        if phase == number or may_run_together(sequence, phase, number)
    ]
    if not opposing:
        return None
    ratio, phase = max((min(demand.flow_vps / demand.sat_flow_vps, 0.9), phase) for demand, phase in opposing)
    start_s = greens[phase].start.mean_s
    red_s = cycle_s - (greens[phase].yellow.mean_s - start_s)
    clear_s = start_s + START_LOSS_S + red_s * (OPPOSING_QUEUE * ratio / (1 - ratio))
    platooned = any(
        other.from_node is not None and other is not approach for other in state.signal.approaches
    )
    crowding = PLATOON_CROWDING if platooned and approach.major else RANDOM_CROWDING
    opposing_vps = sum(demand.flow_vps for demand, _ in opposing)
    use = GAP_USE + (1 - GAP_USE) * math.exp(-((opposing_vps / LIGHT_OPPOSING_VPS) ** 2))
    return clear_s, use * permitted_flow_vps(crowding * opposing_vps)


def _turns_on_red(
    state: SignalState, approach: Approach, group: LaneGroup, red_s: Term, cycle_s: Term
) -> tuple[Number, Number]:
    """The share of the group's traffic that is spared the red, and how many more a cycle can serve for that."""
    flow_vps = max(state.demand[group.id].flow_vps, 1e-5)
    turn, share = turn_on_red(group)
    if turn is None or not group.served_by:
        return 0.0, 0.0
    # In a shared lane the first driver who goes straight on holds back all the rest.
    holding_vps = flow_vps * max(1 / group.lanes - share, 0.0) if len(group.movements) > 1 else 0.0
    if share < 0.05 or holding_vps > 0.06:
        return 0.0, 0.0
    crossing = _crossing_ratio(state, approach, turn)
    blocked = (cycle_s / red_s * (RED_TURN_BLOCKED * crossing)).at_most(0.95, 0.2)
    capacity_veh = (1 - blocked) * red_s * (RED_TURN_VPS * (group.lanes if len(group.movements) == 1 else 1))
    load = red_s * (flow_vps * share) / capacity_veh
    spared = (1 - blocked * blocked) / (load * load + 1).sqrt() * (RED_TURN_SHARE * share)
    if len(group.movements) == 1:
        return spared, capacity_veh
    spared = spared / (red_s * (RED_TURN_HELD * holding_vps) + 1)
    return spared, spared * red_s * flow_vps


def _crossing_ratio(state: SignalState, approach: Approach, turn: Movement) -> float:
    """The flow ratio of the through traffic that a turn on red must give way to."""
    signal = state.signal
    return sum(
        state.demand[other.id].flow_vps / state.demand[other.id].sat_flow_vps
        for source, other in signal.lane_groups()
        if source is not approach
        and other.main_movement.exit_heading_deg == turn.exit_heading_deg
        and other.main_movement.turn == "through"
        and signal.node_of(source) == signal.node_of(approach)
    )
