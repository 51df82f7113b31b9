"""Max-pressure control (Varaiya, 2013) in the controller's own phase order, under its minimum times.

It is given every vehicle near the junction, which no field system has.
"""

from collections import Counter
from collections.abc import Sequence

import libsumo

from corridor.plan import phase_mask
from edge_agent.controller.polling import phase_groups
from edge_agent.observations import ControllerSample
from edge_agent.planner.rings import RingWatch
from protocols.ntcip import objects as ntcip
from sim.emulator import Controller
from sim.traffic.simulation import Traffic

DECISION_STEP_S = 2
NEAR_M = 150.0
# A change of green loses its clearance, so the waiting pressure must be this many times the served one.
# Of values from 1 to 8, this gave the least delay on the benchmark corridors.
SWITCH_BIAS = 2.7
MAX_WAIT_S = 150.0  # Pressure alone would never serve a lone vehicle or a pedestrian.


class MaxPressure:
    def __init__(self, traffic: Traffic, controllers: Sequence[Controller]) -> None:
        self._traffic = traffic
        self._watches = [(each, RingWatch(each.signal, {})) for each in controllers]

    def _pressures(self) -> Counter[tuple[int, int]]:
        """By signal and phase: saturation flow times the vehicles per lane before the line, less those after it."""
        streets, near, pressures = self._traffic.streets, Counter[int](), Counter[tuple[int, int]]()
        for road in streets.roads:
            ends_m = {section.edge.id: section.far_m for section in road.sections}
            for name, way in self._traffic.vehicles_on(road):
                far_m = ends_m.get(libsumo.vehicle.getRoadID(name), road.sections[0].far_m + NEAR_M)
                near[id(way)] += far_m <= NEAR_M or far_m - libsumo.vehicle.getLanePosition(name) <= NEAR_M
        for way in streets.ways:
            blocked = libsumo.edge.getLastStepHaltingNumber(way.exit.id) / way.exit.lanes
            weight = way.group.sat_flow_vph * max(near[id(way)] / way.group.lanes - blocked, 0.0)
            for number in way.movement.phases or way.movement.permitted_phases:
                pressures[way.road.signal.id, number] += round(weight)
        return pressures

    def step(self, time_s: int) -> None:
        pressures = self._pressures() if time_s % DECISION_STEP_S == 0 else None
        for controller, watch in self._watches:
            signal, rings = controller.signal, controller.rings
            sample = ControllerSample(
                time_s, rings.shown.green, rings.shown.yellow, rings.vehicle_calls, rings.ped_calls
            )
            watch.observe(sample, signal.plan.sequence, time_s)
            if pressures is None:
                continue
            overdue = time_s - min(watch.called_since_s.values(), default=time_s) > MAX_WAIT_S
            ended = 0
            for ending in watch.endings(time_s):
                ring_sets = [ring for group in watch.groups for ring in group]
                waiting = [
                    sum(
                        max((pressures[signal.id, n] for n in ring if n in watch.called_since_s), default=0)
                        for ring in group
                    )
                    for group in (
                        watch.groups
                        if ending.at_barrier
                        else [[r] for r in ring_sets if ending.phases[0] in r]
                    )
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
