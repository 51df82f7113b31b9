"""One signal's last minutes: the greens that it showed, when it was seen at all, and what its plan said."""

import math
from collections.abc import Container, Mapping, Sequence
from itertools import pairwise

from corridor.plan import Phase, Plan, phase_windows, sequence_phases
from protocols.messages import Status, TimedPlan

KEPT_S = 400.0
_REPORTED_S = 25.0  # how far back a status lists greens

Span = tuple[float, float]


def joined(spans: list[Span]) -> list[Span]:
    """In order, with those that touch made one."""
    result: list[Span] = []
    for start_s, end_s in sorted(spans):
        if result and start_s <= result[-1][1]:
            result[-1] = result[-1][0], max(end_s, result[-1][1])
        else:
            result.append((start_s, end_s))
    return result


class Timeline:
    def __init__(self) -> None:
        self.seen: list[Span] = []  # Outside these, a phase that is not green is unknown, not red.
        self._greens: dict[tuple[int, float], float] = {}  # each phase and start, to its end
        self._plans: list[tuple[float, TimedPlan | None]] = []  # each with when it was first reported

    def add(self, status: Status, now_s: float) -> None:
        self._greens.update(((phase, start_s), end_s) for phase, start_s, end_s in status.greens)
        self._greens = {key: end_s for key, end_s in self._greens.items() if abs(now_s - end_s) < KEPT_S}
        if observed := status.observed:
            from_s, to_s = observed.from_s, observed.to_s
        elif status.greens and (status.available or status.mode == "preempted"):
            from_s, to_s = (
                min(each[1] for each in status.greens),
                status.time_s,
            )  # an edge of the first release
        else:
            from_s, to_s = 0.0, 0.0
        spans = [*self.seen, (max(from_s, status.time_s - _REPORTED_S), to_s)]
        self.seen = joined([each for each in spans if each[0] < each[1] and abs(now_s - each[1]) < KEPT_S])
        if not self._plans or self._plans[-1][1] != status.running:
            self._plans.append((min(status.time_s, now_s), status.running))
        while len(self._plans) > 100 or (len(self._plans) > 1 and self._plans[1][0] < now_s - KEPT_S):
            del self._plans[0]

    def greens(self, numbers: Container[int]) -> list[Span]:
        """When any of these phases was green."""
        return joined([(start_s, end_s) for (n, start_s), end_s in self._greens.items() if n in numbers])

    def planned(self, numbers: Container[int], phases: Mapping[int, Phase]) -> list[Span]:
        """When the plan of the moment gave any of them green, had each phase used its whole split."""
        if not self.seen:
            return []
        last_s = self.seen[-1][1]
        return planned_greens(self._plans, numbers, phases, last_s - KEPT_S, last_s)


def planned_greens(
    plans: Sequence[tuple[float, TimedPlan | None]],
    numbers: Container[int],
    phases: Mapping[int, Phase],
    first_s: float,
    last_s: float,
) -> list[Span]:
    """Each plan holds from its time until the next one's."""
    spans = []
    for (since_s, timing), (next_s, _) in pairwise([*plans, (last_s, None)]):
        if timing is None or not fits(timing.plan, phases):
            continue
        from_s, until_s, cycle_s = max(since_s, first_s), min(next_s, last_s), timing.plan.cycle_s
        first, last = (math.floor((each_s - timing.zero_s) / cycle_s) for each_s in (from_s, until_s))
        for number, window in phase_windows(timing.plan, phases).items():
            for cycle in range(first - 1, last + 1) if number in numbers else ():
                zero_s = timing.zero_s + cycle * cycle_s
                spans.append((max(zero_s + window.green_s, from_s), min(zero_s + window.yellow_s, until_s)))
    return joined([(round(start_s, 1), round(end_s, 1)) for start_s, end_s in spans if start_s < end_s])


def fits(plan: Plan, phases: Mapping[int, Phase]) -> bool:
    """An edge's plan is for the phases that our corridor file has, and can be laid out."""
    return (
        plan.splits_s.keys() == phases.keys() == set(sequence_phases(plan.sequence))
        and phases.keys() >= set(plan.coordinated_phases)
        and len({len(ring) for ring in plan.sequence}) == 1
    )
