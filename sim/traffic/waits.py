"""How long drivers and pedestrians wait for their signal, from SUMO and the indications alone."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import libsumo

from corridor.plan import phase_mask
from sim.traffic.demand import PedCall
from sim.traffic.measures import CrossingResult, MovementResult
from sim.traffic.streets import Streets
from sim.wiring import Indications

PRESS_AGAIN_S = 60  # A controller that loses power forgets its calls.


@dataclass(slots=True)
class _Lane:
    id: str
    greens: int  # the phases that answer its call
    may_leave: bool  # in a permitted turn or on red, before that green
    results: list[MovementResult]
    head: str = ""  # the vehicle that waits
    since_s: int = 0


class RedWaits:
    """A call stands from when the first vehicle in a lane stops until its green, or until it finds a gap.

    A permitted green does not answer a call for the arrow: the driver may still be waiting when it ends.
    """

    def __init__(self, streets: Streets, results: Mapping[int, MovementResult], measured_from_s: int) -> None:
        self._measured_from_s = measured_from_s
        self._lanes: dict[int, list[_Lane]] = {}
        for road in streets.roads:
            last = road.sections[-1]
            for group in (each for each in road.approach.lane_groups if each.served_by):
                main = group.main_movement
                greens = phase_mask(main.phases or main.permitted_phases)
                may_leave = any(
                    each.right_on_red or not each.phases or each.permitted_phases for each in group.movements
                )
                own = [results[id(way)] for way in streets.ways if way.group is group]
                self._lanes.setdefault(road.signal.id, []).extend(
                    _Lane(last.edge.lane_id(place - last.first_lane), greens, may_leave, own)
                    for place in road.lanes_of(group)
                )

    def step(self, time_s: int, indications: Mapping[int, Indications]) -> None:
        halting, lane_of = libsumo.lane.getLastStepHaltingNumber, libsumo.vehicle.getLaneID
        for signal, shown in indications.items():
            green = shown.green
            for lane in self._lanes.get(signal, ()):
                if lane.head:
                    if green & lane.greens:
                        self._end(lane, time_s)
                    elif lane_of(lane.head) != lane.id:
                        self._follow(lane, time_s)
                elif not green & lane.greens and halting(lane.id):
                    lane.head, lane.since_s = libsumo.lane.getLastStepVehicleIDs(lane.id)[-1], time_s

    def _follow(self, lane: _Lane, time_s: int) -> None:
        """The first driver has left the lane. Where no gap allows that, the call stands while anyone still waits."""
        if lane.may_leave:
            self._end(lane, time_s)
        elif libsumo.vehicle.getRoadID(lane.head) != libsumo.lane.getEdgeID(lane.id):
            if behind := libsumo.lane.getLastStepVehicleIDs(lane.id):
                lane.head = behind[-1]
            else:
                self._end(lane, time_s)

    def _end(self, lane: _Lane, time_s: int) -> None:
        lane.head = ""
        for result in lane.results if time_s > self._measured_from_s else ():
            result.longest_red_s = max(result.longest_red_s, time_s - lane.since_s)

    def finish(self, time_s: int) -> None:
        for lane in (lane for lanes in self._lanes.values() for lane in lanes if lane.head):
            self._end(lane, time_s)


class Pedestrians:
    """They press the button and wait for the walk. They do not enter SUMO."""

    def __init__(self, calls: Iterable[PedCall], start_s: int, measured_from_s: int) -> None:
        self._calls, self._start_s, self._measured_from_s = deque(calls), start_s, measured_from_s
        self._waiting: dict[tuple[int, int], list[int]] = {}
        self._shown: Mapping[int, Indications] = {}
        self._results = {
            key: CrossingResult(signal=key[0], phase=key[1])
            for key in sorted({(call.signal, call.phase) for call in self._calls})
        }

    def press(self, time_s: int) -> dict[int, list[int]]:
        """The phases whose buttons are pressed now, by signal. Whoever finds the walk showing just crosses."""
        pressed: dict[int, list[int]] = {}
        for (signal, phase), since_s in self._waiting.items():
            if (time_s - since_s[0]) % PRESS_AGAIN_S == 0:
                pressed.setdefault(signal, []).append(phase)
        while self._calls and self._start_s + self._calls[0].time_s <= time_s:
            _, signal, phase = self._calls.popleft()
            self._waiting.setdefault((signal, phase), []).append(time_s)
            pressed.setdefault(signal, []).append(phase)
        if pressed:
            self.serve(time_s, self._shown)
        return pressed

    def serve(self, time_s: int, indications: Mapping[int, Indications]) -> None:
        self._shown = indications
        for signal, phase in list(self._waiting):
            if signal in indications and indications[signal].walk >> (phase - 1) & 1:
                self._end((signal, phase), time_s)

    def _end(self, key: tuple[int, int], time_s: int) -> None:
        result = self._results[key]
        for since_s in self._waiting.pop(key):
            if since_s >= self._measured_from_s:
                result.calls += 1
                result.wait_s += time_s - since_s
                result.longest_wait_s = max(result.longest_wait_s, time_s - since_s)

    def finish(self, time_s: int) -> list[CrossingResult]:
        """Those who still wait are counted with their wait so far."""
        for key in list(self._waiting):
            self._end(key, time_s)
        return list(self._results.values())
