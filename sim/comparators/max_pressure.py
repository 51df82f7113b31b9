"""Max-pressure control (Varaiya, 2013) in the controller's own phase order, under its minimum times.

It holds and forces off at no cost in latency, and keeps to the same wait limit as the edge's planner.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import libsumo

from corridor.model import Signal
from corridor.plan import phase_mask
from edge_agent.agent import EdgeAgent
from edge_agent.controller.polling import phase_groups
from edge_agent.observations import ControllerSample
from edge_agent.planner.limits import wait_limit_s
from edge_agent.planner.rings import RingWatch
from protocols.ntcip import objects as ntcip
from sim.emulator import Controller
from sim.traffic.simulation import Traffic

DECISION_STEP_S = 2
NEAR_M = 150.0
# A change of green loses its clearance, so the waiting pressure must be this many times the served one.
# Of values from 1 to 8, this gave the least delay on the benchmark corridors.
SWITCH_BIAS = 2.7

Pressures = Counter[tuple[int, int]]  # by signal and phase


def true_pressures(traffic: Traffic) -> Pressures:
    """Saturation flow times the vehicles per lane before the line, less those after it. No field system has these."""
    streets, near, pressures = traffic.streets, Counter[int](), Pressures()
    for road in streets.roads:
        ends_m = {section.edge.id: section.far_m for section in road.sections}
        for name, way in traffic.vehicles_on(road):
            far_m = ends_m.get(libsumo.vehicle.getRoadID(name), road.sections[0].far_m + NEAR_M)
            near[id(way)] += far_m <= NEAR_M or far_m - libsumo.vehicle.getLanePosition(name) <= NEAR_M
    for way in streets.ways:
        blocked = libsumo.edge.getLastStepHaltingNumber(way.exit.id) / way.exit.lanes
        weight = way.group.sat_flow_vph * max(near[id(way)] / way.group.lanes - blocked, 0.0)
        for number in way.movement.phases or way.movement.permitted_phases:
            pressures[way.road.signal.id, number] += round(weight)
    return pressures


def estimated_pressures(agents: Iterable[EdgeAgent], time_s: float) -> Pressures:
    """The same from the edges' estimates: each queue, and the arrivals that are already near."""
    pressures = Pressures()
    for agent in agents:
        signal = agent.view.signal
        outlooks = agent.estimator.outlook(
            time_s, round(NEAR_M / min(each.speed_mps for each in signal.approaches))
        )
        for approach, group in signal.lane_groups():
            outlook, main = outlooks[group.id], group.main_movement
            near_veh = outlook.queue_veh + sum(outlook.arrivals_veh[: round(NEAR_M / approach.speed_mps)])
            for number in main.phases or main.permitted_phases:
                pressures[signal.id, number] += round(outlook.sat_flow_vph * near_veh / group.lanes)
    return pressures


def _overdue(signal: Signal, watch: RingWatch, time_s: float) -> bool:
    """Whether the oldest call would pass the limit unless every green before it ran only its minimum."""
    if not watch.called_since_s:
        return False
    oldest = min(watch.called_since_s, key=watch.called_since_s.__getitem__)

    def needs_s(number: int) -> float:
        phase = watch.phases[number]
        if number in watch.green_since_s:
            return max(watch.earliest_end_s(number) - time_s, 0) + phase.clearance_s
        if number not in watch.called_since_s or number == oldest:
            return 0.0
        crossing = phase.ped_recall or number in watch.ped_called_since_s
        return max(phase.min_green_s, phase.ped_time_s * crossing) + phase.clearance_s

    ahead_s = sum(max(sum(map(needs_s, ring)) for ring in rings) for rings in watch.groups)
    return time_s + DECISION_STEP_S + ahead_s - watch.called_since_s[oldest] > wait_limit_s(signal)


class MaxPressure:
    def __init__(self, controllers: Sequence[Controller], pressures: Callable[[int], Pressures]) -> None:
        self._pressures = pressures
        self._watches = [(each, RingWatch(each.signal, {})) for each in controllers]

    def step(self, time_s: int) -> None:
        pressures = self._pressures(time_s) if time_s % DECISION_STEP_S == 0 else None
        for controller, watch in self._watches:
            signal, rings = controller.signal, controller.rings
            shown = rings.shown
            sample = ControllerSample(
                time_s,
                shown.green,
                shown.yellow,
                rings.vehicle_calls,
                rings.ped_calls,
                shown.walk,
                shown.ped_clear,
            )
            watch.observe(sample, signal.plan.sequence, time_s)
            if pressures is None:
                continue
            overdue, ended = _overdue(signal, watch, time_s), 0
            for ending in watch.endings(time_s):
                own = [[ring] for group in watch.groups for ring in group if ending.phases[0] in ring]
                waiting = [
                    sum(
                        max((pressures[signal.id, n] for n in ring if n in watch.called_since_s), default=0)
                        for ring in group
                    )
                    for group in (watch.groups if ending.at_barrier else own)
                ]
                served = sum(pressures[signal.id, number] for number in ending.phases)
                if overdue or max(waiting) > SWITCH_BIAS * served:
                    ended |= phase_mask(ending.phases)
            masks = {
                ntcip.PHASE_CONTROL_GROUP_HOLD: phase_mask(watch.phases) & ~ended,
                ntcip.PHASE_CONTROL_GROUP_FORCE_OFF: ended,
            }
            controller.set(
                [((*c, g), m >> 8 * (g - 1) & 0xFF) for c, m in masks.items() for g in phase_groups(signal)]
            )
