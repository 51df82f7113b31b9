"""Max-pressure and greedy control as the research on shared scenarios runs them: any stage may follow any other.

They see every vehicle and the turn that it will make, and act at once. They keep each phase's minimum green and
clearance, but put no limit on a wait, and take no care of a dilemma zone or a yellow trap.
"""

from collections import Counter
from itertools import takewhile
from typing import NamedTuple

import libsumo

from corridor.model import Signal
from corridor.plan import mask_members
from sim.imported.programs import GREEN
from sim.traffic.heads import every_green
from sim.wiring import Indications


class Rule(NamedTuple):
    downstream: bool  # vehicles that stand beyond the junction count against a movement
    reach_m: float  # Vehicles further back are not counted.
    bias: float  # A change loses its clearance, so a stage must score this many times the one that shows.
    permitted: float = 0.5  # what a vehicle counts for in a stage in which it must give way


LONGEST_S = 60  # Without it, both now and then lock a junction up for minutes.
RULES = {"max-pressure": Rule(True, 75.0, 2.0), "greedy": Rule(False, 75.0, 2.0)}


Lane = list[tuple[int, float]]  # from the stop line back: each vehicle's link, and what it counts for


def _score(lane: Lane, weights: list[float]) -> float:
    """Those behind a vehicle that the stage does not serve cannot go either."""
    return sum(weights[link] * share for link, share in takewhile(lambda each: weights[each[0]], lane))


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

    def choose(self, lanes: list[Lane], time_s: int) -> None:
        scores = {
            stage: sum(_score(lane, weights) for lane in lanes) for stage, weights in self._weights.items()
        }
        if time_s - self._changed_s > LONGEST_S:  # Those that it serves may be unable to move.
            scores[self._stage] = 0.0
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
    """SUMO must be running."""

    def __init__(self, signals: list[Signal], rule: Rule, time_s: int) -> None:
        self._rule = rule
        self._junctions = {s.sumo.id: (s.id, _Junction(s, rule, time_s)) for s in signals if s.sumo}
        self._links = {name: libsumo.trafficlight.getControlledLinks(name) for name in self._junctions}

    def step(self, time_s: int) -> dict[int, Indications]:
        """What each signal shows in the second that begins now."""
        near: dict[str, list[tuple[float, int]]] = {
            name: [] for name, (_, junction) in self._junctions.items() if junction.free(time_s)
        }
        for vehicle in libsumo.vehicle.getIDList():
            for name, link, back_m, _ in libsumo.vehicle.getNextTLS(vehicle)[:1]:
                if back_m <= self._rule.reach_m and name in near:
                    near[name].append((back_m, link))
        for name, vehicles in near.items():
            self._junctions[name][1].choose(self._lanes(name, [link for _, link in sorted(vehicles)]), time_s)
        return {signal_id: junction.shown(time_s) for signal_id, junction in self._junctions.values()}

    def _lanes(self, name: str, links: list[int]) -> list[Lane]:
        ways, lanes = self._links[name], dict[str, Lane]()
        shares = {
            link: max(1 - self._standing_veh(ways[link][0][1]) / count, 0.0) if self._rule.downstream else 1.0
            for link, count in Counter(links).items()
        }
        for link in links:
            lanes.setdefault(ways[link][0][0], []).append((link, shares[link]))
        return list(lanes.values())

    def _standing_veh(self, lane: str) -> int:
        """Within the same reach beyond the junction."""
        vehicle, names = libsumo.vehicle, libsumo.lane.getLastStepVehicleIDs(lane)
        return sum(
            vehicle.getLanePosition(n) <= self._rule.reach_m and vehicle.getSpeed(n) < 0.1 for n in names
        )
