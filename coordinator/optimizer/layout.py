"""One signal's splits as free variables.

Every phase first gets its minimum. The rest of the cycle is shared out among the barrier groups, and each
group's time among the phases of each ring, by fractions between 0 and 1. Any such fractions obey the ring,
barrier and minimum rules, so the search needs only simple bounds and never meets an infeasible plan.

Example: two phases need 46 s and 30 s. On a 100 s cycle 24 s are spare, and a fraction of 0.75 gives the first
phase 18 of them. The splits are 64 s and 36 s.
"""

import math
from collections.abc import Iterator, Mapping
from collections.abc import Sequence as Values
from typing import TypeVar

from msgspec import structs

from coordinator.optimizer.calls import PhaseLoad
from coordinator.optimizer.problem import SignalState
from coordinator.optimizer.tape import Term
from corridor.capacity import START_LOSS_S
from corridor.plan import MAX_CYCLE_S, Plan, Sequence, barrier_groups, reference_point_s, split_starts_s
from corridor.rules import minimum_splits_s

Amount = TypeVar("Amount", Term, float)


class Layout:
    def __init__(self, state: SignalState, sequence: Sequence, max_step_s: int) -> None:
        signal, now_s = state.signal, state.timing.plan.splits_s
        self.signal = signal
        self.sequence = sequence
        self.phases = signal.phase_table()
        self.anchor_phase = signal.plan.coordinated_phases[0]
        groups = [tuple(ring for ring in rings if ring) for rings in barrier_groups(sequence) if any(rings)]
        first = next(i for i, rings in enumerate(groups) if any(self.anchor_phase in ring for ring in rings))
        self.groups = groups[first:] + groups[:first]  # the coordinated barrier group leads
        minimums_s = minimum_splits_s(self.phases, signal.plan)
        self.lows_s = {phase: max(low_s, now_s[phase] - max_step_s) for phase, low_s in minimums_s.items()}
        self.highs_s = {phase: max(low_s, now_s[phase] + max_step_s) for phase, low_s in minimums_s.items()}
        for phase, usable_s in self._usable_splits_s(state.max_greens_s).items():
            self.highs_s[phase] = min(self.highs_s[phase], usable_s)
        self._group_lows_s = [max(_total(ring, self.lows_s) for ring in rings) for rings in self.groups]
        self._group_highs_s = [
            max(low_s, min(_total(ring, self.highs_s) for ring in rings))
            for rings, low_s in zip(self.groups, self._group_lows_s, strict=True)
        ]
        self.min_cycle_s = sum(self._group_lows_s)
        self.max_cycle_s = min(sum(self._group_highs_s), MAX_CYCLE_S)

    def _usable_splits_s(self, max_greens_s: Mapping[int, float]) -> dict[int, int]:
        """The longest splits that the maximum greens allow. A ring that is done waits at the barrier for the other."""
        usable_s = {
            number: max(
                self.lows_s[number], math.ceil(max_greens_s.get(number, MAX_CYCLE_S) + phase.clearance_s)
            )
            for number, phase in self.phases.items()
            if number in self.lows_s
        }
        for rings in self.groups:
            longest_s = max(_total(ring, usable_s) for ring in rings)
            for ring in rings:
                usable_s[ring[-1]] += longest_s - _total(ring, usable_s)
        return usable_s

    def longest_possible_s(self, phase: int) -> int:
        """The phase's split on the longest cycle, if every other phase had its minimum."""
        return self.lows_s[phase] + self.max_cycle_s - self.min_cycle_s

    def moved_phases(self) -> list[set[int]]:
        """For each fraction, the phases whose splits it changes."""
        by_group = [{phase for ring in rings for phase in ring} for rings in self.groups]
        moved = [set().union(*by_group[index:]) for index in range(len(by_group) - 1)]
        return moved + [
            set(ring[i:]) for rings in self.groups for ring in rings for i in range(len(ring) - 1)
        ]

    def splits_s(self, cycle_s: Amount, fractions: Values[Amount]) -> dict[int, Amount]:
        supply = iter(fractions)
        splits_s: dict[int, Amount] = {}
        for rings, group_s in zip(self.groups, _shared(cycle_s, self._group_lows_s, supply), strict=True):
            for ring in rings:
                shares_s = _shared(group_s, [self.lows_s[phase] for phase in ring], supply)
                splits_s.update(zip(ring, shares_s, strict=True))
        return splits_s

    def fractions(self, splits_s: Mapping[int, float]) -> list[float]:
        """The inverse of `splits_s`. Splits that break a rule give the fractions of a similar valid plan."""
        groups_s = [max(sum(splits_s[phase] for phase in ring) for ring in rings) for rings in self.groups]
        fractions = _fractions(groups_s, self._group_lows_s)
        for ring in (ring for rings in self.groups for ring in rings):
            fractions += _fractions([splits_s[p] for p in ring], [self.lows_s[p] for p in ring])
        return fractions

    def websters_fractions(self, loads: Mapping[int, PhaseLoad], cycle_s: float) -> list[float]:
        """Of splits in proportion to flow ratios."""
        ratios = {number: load.flow_ratio + 1e-3 for number, load in loads.items()}
        lost_s = {number: phase.clearance_s + START_LOSS_S for number, phase in self.phases.items()}
        critical = [p for rings in self.groups for p in max(rings, key=lambda r: sum(ratios[p] for p in r))]
        green_s = cycle_s - sum(lost_s[number] for number in critical)
        per_ratio_s = green_s / sum(ratios[number] for number in critical)
        return self.fractions(
            {number: lost_s[number] + ratio * per_ratio_s for number, ratio in ratios.items()}
        )

    def anchor_s(self, plan: Plan) -> float:
        """When the first coordinated phase's split ends, after system zero. Early return never moves this."""
        end_s = split_starts_s(plan)[self.anchor_phase] + plan.splits_s[self.anchor_phase]
        return plan.offset_s + end_s - reference_point_s(plan, self.phases)

    def whole_plan(self, cycle_s: int, anchor_s: float, fractions: Values[float]) -> Plan:
        """The nearest plan in whole seconds."""
        wanted_s = self.splits_s(float(cycle_s), fractions)
        groups_s = [sum(wanted_s[phase] for phase in rings[0]) for rings in self.groups]
        splits_s: dict[int, int] = {}
        whole_groups_s = _rounded(cycle_s, groups_s, self._group_lows_s, self._group_highs_s)
        for rings, group_s in zip(self.groups, whole_groups_s, strict=True):
            for ring in rings:
                lows_s, highs_s = [self.lows_s[p] for p in ring], [self.highs_s[p] for p in ring]
                whole_s = _rounded(group_s, [wanted_s[p] for p in ring], lows_s, highs_s)
                splits_s.update(zip(ring, whole_s, strict=True))
        splits_s = dict(sorted(splits_s.items()))
        plan = structs.replace(
            self.signal.plan, cycle_s=cycle_s, offset_s=0, sequence=self.sequence, splits_s=splits_s
        )
        return structs.replace(plan, offset_s=round(anchor_s - self.anchor_s(plan)) % cycle_s)


def _total(ring: tuple[int, ...], times_s: Mapping[int, int]) -> int:
    return sum(times_s[phase] for phase in ring)


def _shared(total_s: Amount, lows_s: list[int], fractions: Iterator[Amount]) -> list[Amount]:
    """Each part takes its minimum and a fraction of the time still spare. The last takes what is left."""
    spare_s = total_s - sum(lows_s)
    parts_s: list[Amount] = []
    for low_s in lows_s[:-1]:
        taken_s = spare_s * next(fractions)
        parts_s.append(taken_s + low_s)
        spare_s = spare_s - taken_s
    parts_s.append(spare_s + lows_s[-1])
    return parts_s


def _fractions(parts_s: list[float], lows_s: list[int]) -> list[float]:
    spare_s = [max(0.0, part_s - low_s) for part_s, low_s in zip(parts_s, lows_s, strict=True)]
    return [spare_s[i] / left_s if (left_s := sum(spare_s[i:])) else 0.5 for i in range(len(spare_s) - 1)]


def _rounded(total_s: int, wanted_s: list[float], lows_s: list[int], highs_s: list[int]) -> list[int]:
    """Whole parts that add up to the total. Minimums always hold; maximums hold unless the total forbids."""
    parts_s = [
        max(low, min(round(want), high)) for want, low, high in zip(wanted_s, lows_s, highs_s, strict=True)
    ]
    places = range(len(parts_s))
    while sum(parts_s) < total_s:
        parts_s[max(places, key=lambda i: (parts_s[i] < highs_s[i], wanted_s[i] - parts_s[i]))] += 1
    while sum(parts_s) > total_s:
        parts_s[
            max((i for i in places if parts_s[i] > lows_s[i]), key=lambda i: parts_s[i] - wanted_s[i])
        ] -= 1
    return parts_s
