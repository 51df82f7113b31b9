"""Max-pressure and greedy control as the research on shared scenarios runs them: any stage may follow any other.

They see every vehicle and the turn that it will make, and act at once. They keep each phase's minimum green and
clearance, and nothing else: no maximum, no limit on a wait, and no care for a yellow trap.
"""

from collections import Counter
from typing import NamedTuple

import libsumo

from corridor.model import Signal
from corridor.plan import mask_members
from sim.imported.programs import GREEN
from sim.imported.traffic import ImportedTraffic
from sim.traffic.heads import every_green
from sim.wiring import Indications


class Rule(NamedTuple):
    downstream: bool  # vehicles that stand beyond the junction count against a movement
    reach_m: float  # Vehicles further back are not counted.
    bias: float  # A change loses its clearance, so a stage must score this many times the one that shows.
    permitted: float = 0.5  # what a vehicle counts for in a stage in which it must give way


RULES = {"max-pressure": Rule(True, 75.0, 2.0), "greedy": Rule(False, 75.0, 2.0)}


class _Junction:
    def __init__(self, signal: Signal, rule: Rule, time_s: int) -> None:
        assert signal.sumo is not None
        self._phases, self._bias = signal.phase_table(), rule.bias
        greens = {head.phase: head.green for head in signal.sumo.heads}
        self._weights: dict[int, list[float]] = {}  # by stage, for each link
        for shown in every_green(signal):
            columns = zip(*(greens[number] for number in mask_members(shown.green)), strict=True)
            self._weights[shown.green] = [
                1.0 if "G" in letters else rule.permitted * any(each in GREEN for each in letters)
                for letters in columns
            ]
        self._stage, self._ending = next(iter(self._weights)), 0
        self._starting, self._changed_s = 0, time_s
        self._since_s = dict.fromkeys(mask_members(self._stage), time_s)

    def free(self, time_s: int) -> bool:
        return not self._ending and any(self._may_end(number, time_s) for number in self._since_s)

    def _may_end(self, number: int, time_s: int) -> bool:
        return time_s - self._since_s[number] >= self._phases[number].min_green_s

    def choose(self, demand_veh: Counter[int], time_s: int) -> None:
        scores = {
            stage: sum(weights[link] * count for link, count in demand_veh.items())
            for stage, weights in self._weights.items()
        }
        best = max(scores, key=lambda stage: (scores[stage], (stage & self._stage).bit_count()))
        ending = self._stage & ~best
        if scores[best] > self._bias * scores[self._stage] and all(
            self._may_end(number, time_s) for number in mask_members(ending)
        ):
            self._ending, self._starting = ending, best & ~self._stage
            self._stage, self._changed_s = best, time_s

    def shown(self, time_s: int) -> Indications:
        elapsed_s, yellow, clearing = time_s - self._changed_s, 0, 0
        for number in mask_members(self._ending):
            phase, bit = self._phases[number], 1 << (number - 1)
            yellow |= bit * (elapsed_s < phase.yellow_s)
            clearing |= bit * (phase.yellow_s <= elapsed_s < phase.clearance_s)
        if yellow or clearing:
            green = self._stage & ~self._starting
            return Indications(green, yellow, next_phases=self._starting, clearing=clearing)
        if self._ending:
            self._since_s = {n: self._since_s.get(n, time_s) for n in mask_members(self._stage)}
            self._ending = 0
        return Indications(self._stage)


class StageChoice:
    def __init__(self, traffic: ImportedTraffic, signals: list[Signal], rule: Rule) -> None:
        self._traffic, self._rule = traffic, rule
        self._junctions = {signal.id: _Junction(signal, rule, traffic.time_s) for signal in signals}

    def step(self, time_s: int) -> dict[int, Indications]:
        """What each signal shows in the second that begins now."""
        for signal_id, junction in self._junctions.items():
            if junction.free(time_s):
                junction.choose(self._demand_veh(signal_id), time_s)
        return {signal_id: junction.shown(time_s) for signal_id, junction in self._junctions.items()}

    def _demand_veh(self, signal_id: int) -> Counter[int]:
        """By link."""
        near, exits = Counter[int](), {}
        for road in (each for each in self._traffic.roads if each.signal.id == signal_id):
            for name, turn in self._traffic.vehicles_on(road):
                ahead = libsumo.vehicle.getNextTLS(name)
                if ahead and ahead[0][2] <= self._rule.reach_m:
                    near[turn.movement.sumo_links[0]] += 1
                    exits[turn.movement.sumo_links[0]] = turn.movement.sumo_to_edge
        if self._rule.downstream:
            near -= Counter({link: self._standing_veh(edge) for link, edge in exits.items()})
        return near

    def _standing_veh(self, edge: str) -> int:
        """Within the same reach beyond the junction, for each lane."""
        vehicle, names = libsumo.vehicle, libsumo.edge.getLastStepVehicleIDs(edge)
        near = sum(
            vehicle.getLanePosition(n) <= self._rule.reach_m and vehicle.getSpeed(n) < 0.1 for n in names
        )
        return int(near // libsumo.edge.getLaneNumber(edge))
