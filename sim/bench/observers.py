"""What the bench reads from SUMO for its own measures. None of it reaches the system under test."""

import math
from collections.abc import Iterator, Mapping

import libsumo

from corridor.arterial import direction, forward_deg, stations_m, through_phases
from corridor.model import Corridor, LaneGroup
from corridor.plan import phase_mask
from sim.bench.result import Trace
from sim.imported.traffic import ImportedTraffic
from sim.scenario import Scenario
from sim.traffic.simulation import Traffic
from sim.traffic.streets import Road
from sim.wiring import Indications

TRACE_S = 330
_TRACE_STEP_S = 2
_TRACED_ONE_IN = 2


class RedEnds:
    """Finds the lane groups whose red has just ended, and the queue that truly stands in each."""

    def __init__(self, traffic: Traffic | ImportedTraffic) -> None:
        self._traffic = traffic
        self._greens: dict[int, int] = {}
        self._groups: dict[int, list[tuple[Road, LaneGroup, int]]] = {}
        for road in traffic.roads:
            self._groups.setdefault(road.signal.id, []).extend(
                (road, group, phase_mask(group.served_by)) for group in road.approach.lane_groups
            )

    def step(self, shown: Mapping[int, Indications]) -> Iterator[tuple[int, list[tuple[LaneGroup, int]]]]:
        for signal_id, groups in self._groups.items():
            before, now = self._greens.get(signal_id, -1), shown[signal_id].green
            self._greens[signal_id] = now
            if now & ~before:
                begun = [(road, group) for road, group, mask in groups if now & mask and not before & mask]
                queues = {
                    id(road): self._traffic.true_queues_veh(road)
                    for road in {id(r): r for r, _ in begun}.values()
                }
                if begun:
                    yield signal_id, [(group, queues[id(road)][group.id]) for road, group in begun]


class Tracer:
    """Records one arterial, as `corridor.network.lines` gives it, in the middle of the measured time."""

    def __init__(self, scenario: Scenario, traffic: Traffic | ImportedTraffic, corridor: Corridor) -> None:
        length_s = min(TRACE_S, scenario.measured_s)
        start_s = scenario.measured_from_s + (scenario.measured_s - length_s) // 2
        self._trace = Trace(start_s=start_s, length_s=length_s)
        self._traffic, self._stations_m = traffic, stations_m(corridor)
        self._masks = {
            s.id: [phase_mask(through_phases(corridor, s, way)) for way in (1, -1)] for s in corridor.signals
        }
        roads = {(road.signal.id, road.approach.id): road for road in traffic.roads}
        self._roads = [
            (roads[s.id, each.id], direction(corridor, s, each), math.radians(forward_deg(corridor, s)))
            for s in corridor.signals
            for each in s.approaches
            if each.major
        ]
        self._points: dict[tuple[str, int], list[tuple[int, float]]] = {}

    def step(self, time_s: int, shown: Mapping[int, Indications]) -> None:
        trace, elapsed_s = self._trace, time_s - self._trace.start_s
        if not 0 <= elapsed_s < trace.length_s:
            return
        for signal_id, masks in self._masks.items():
            now = shown[signal_id]
            forward, backward = ("G" if now.green & m else "y" if now.yellow & m else "r" for m in masks)
            so_far = trace.colours.get(signal_id, ("", ""))
            trace.colours[signal_id] = so_far[0] + forward, so_far[1] + backward
        for road, way, angle in self._roads if elapsed_s % _TRACE_STEP_S == 0 else ():
            signal = road.signal
            for name, _ in self._traffic.vehicles_on(road):
                if sum(name.encode()) % _TRACED_ONE_IN == 0:
                    x_m, y_m = libsumo.vehicle.getPosition(name)
                    along_m = (x_m - signal.x_m) * math.sin(angle) + (y_m - signal.y_m) * math.cos(angle)
                    point = elapsed_s, round(self._stations_m[signal.id] + along_m, 1)
                    self._points.setdefault((name, way), []).append(point)

    def trace(self) -> Trace:
        self._trace.trajectories = [
            (way, points) for (_, way), points in self._points.items() if len(points) > 2
        ]
        return self._trace
