"""Holds the plans in force against what the edges measure, and says when to go back on them.

Demand changes, so delays measured at different times cannot be compared as they are. Each is divided by the
delay that the model predicts for the agency's plan at that time's demand. The quotient is the plan's score.
A plan whose score is clearly above that of the plan before it, or of the agency's, is withdrawn.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from coordinator.optimizer.problem import Problem
from coordinator.optimizer.search import Solution
from coordinator.stages.measures import Tally
from protocols.messages import TimedPlan

SETTLING_S = 180.0  # what is measured this soon after a retiming shows the transition
FIRST_FLOWS_S = (
    480.0  # this soon after a start the flows are mostly the file's, so the agency's plan gets no score
)
MEMORY_S = 1800.0
LEAST_TIME_S = 480.0  # measured, before a score counts
LEAST_VEH = 60.0
TOLERANCE = 0.12  # besides chance, by which a score may be higher
UNMEASURED_TOLERANCE = 0.3  # against the model's word alone for the agency's plan
CHANCE = 2.5  # times one over the root of the sample: about two standard errors
PAUSE_S = 1800.0  # after going back; it doubles each time, until a plan proves itself
LONGEST_PAUSE_S = 4 * 3600.0
USUAL_ERROR = 0.25  # by which measured delay may exceed the prediction before steps get smaller
MOST_CAUTION = 3.0

Source = Literal["timed", "estimated"]  # connected vehicles; or the edges' own queue estimates
Timings = dict[int, TimedPlan]
_STREETS = {True: "the arterial", False: "the side streets"}


@dataclass
class _Sums:
    vehicles: float = 0.0
    measured_s: float = 0.0
    predicted_s: float = 0.0
    agency_s: float = 0.0


@dataclass
class _Trial:
    """One retiming, with the small changes that followed it."""

    timings: Timings | None  # None: the agency's plans
    since_s: float
    sums: dict[tuple[Source, bool], _Sums] = field(default_factory=dict)
    watched_s: float = 0.0

    def counts(self, source: Source, street: bool) -> bool:
        sums = self.sums.get((source, street), _Sums())
        return self.watched_s >= LEAST_TIME_S and sums.vehicles >= LEAST_VEH and sums.agency_s > 0


class Withdrawal(NamedTuple):
    timings: Timings | None  # to go back to; None: the agency's plans
    reason: str


class Review:
    def __init__(self) -> None:
        self._agency = self._trial = self._earlier = _Trial(None, -math.inf)
        self._first_s: float | None = None
        self._pause_s = PAUSE_S
        self._paused_s = -math.inf  # when the pause began
        self._withdrawn = 0

    def begin(self, timings: Timings | None, now_s: float) -> None:
        """Other plans are in force from now.

        Plans of ours that are replaced before they could be judged share their score with the next. Otherwise
        frequent retimings would never be judged at all.
        """
        trial = self._trial
        if timings is not None and trial.timings is not None and trial.watched_s < LEAST_TIME_S:
            trial.timings, trial.since_s = timings, now_s
        elif timings is not None or self._trial.timings is not None:
            self._earlier, self._trial = self._trial, _Trial(timings, now_s)
            self._agency = self._agency if timings else self._trial

    def amend(self, timings: Timings, now_s: float) -> None:
        if self._trial.timings is None:
            self.begin(timings, now_s)
        self._trial.timings = timings

    @property
    def began_s(self) -> float:
        return self._trial.since_s

    @property
    def settled_s(self) -> float:
        """From when measurements show the plans in force."""
        return self._trial.since_s + SETTLING_S

    def paused(self, now_s: float) -> bool:
        return 0 <= now_s - self._paused_s < self._pause_s

    def observe(
        self,
        problem: Problem,
        solution: Solution,
        tallies: Mapping[int, Mapping[str, Tally]],
        elapsed_s: float,
    ) -> None:
        """`tallies` are what is new, by signal and lane group."""
        self._first_s = problem.now_s if self._first_s is None else self._first_s
        if self._trial.since_s < self._first_s and 0 <= problem.now_s - self._first_s < FIRST_FLOWS_S:
            return
        kept, all_sums = math.exp(-elapsed_s / MEMORY_S), self._trial.sums
        for kind, old in all_sums.items():
            all_sums[kind] = _Sums(**{name: kept * value for name, value in vars(old).items()})
        for state in problem.signals:
            for approach, group in state.signal.lane_groups():
                key, tally = (state.signal.id, group.id), tallies[state.signal.id].get(group.id)
                for source, vehicles, delay_veh_s in _samples(tally) if tally else ():
                    sums = all_sums.setdefault((source, approach.major), _Sums())
                    sums.vehicles += vehicles
                    sums.measured_s += delay_veh_s
                    sums.predicted_s += vehicles * solution.running.delays_s[key]
                    sums.agency_s += vehicles * solution.agency.delays_s[key]
        if problem.now_s > self.settled_s:
            self._trial.watched_s += elapsed_s

    @property
    def caution(self) -> float:
        """1 while the model proves right, and more where it promised too much or a plan was withdrawn."""
        errors = [
            sums.measured_s / max(sums.predicted_s, 1e-6) - 1 - CHANCE / math.sqrt(sums.vehicles)
            for street in _STREETS
            if (found := _best_source([self._trial], street)) and (sums := self._trial.sums[found, street])
        ]
        return min(1 + 4 * max(max(errors, default=0.0) - USUAL_ERROR, 0.0) + self._withdrawn, MOST_CAUTION)

    def withdrawal(self, now_s: float) -> Withdrawal | None:
        """If the plans in force measure worse: what to go back to. A pause then begins."""
        if self._trial.timings is None:
            return None
        for other in (self._agency, self._earlier):
            if reason := self._worse_than(other):
                self._pause_s = min(PAUSE_S * 2**self._withdrawn, LONGEST_PAUSE_S)
                self._paused_s, self._withdrawn = now_s, min(self._withdrawn + 1, 4)
                self.begin(other.timings, now_s)
                self._earlier = self._agency
                return Withdrawal(other.timings, reason)
        if now_s - max(self._trial.since_s, self._paused_s + self._pause_s) > MEMORY_S:
            self._withdrawn = 0
        return None

    def _worse_than(self, other: _Trial) -> str:
        """No street may be worse than under the agency's plan. Between two plans of ours, the sum decides."""
        excesses = {street: self._excess(other, street) for street in _STREETS}
        if other.timings is None:
            for street, excess in excesses.items():
                if excess and excess[0] > excess[1]:
                    return (
                        f"{_STREETS[street]} measured {excess[0]:.0%} more delay than with the agency's plan"
                    )
        elif known := [each for each in excesses.values() if each]:
            weight = sum(each[2] for each in known)
            excess_share, allowed = (sum(each[i] * each[2] for each in known) / weight for i in (0, 1))
            if excess_share > allowed:
                return f"{excess_share:.0%} more delay was measured than with the plan before"
        return ""

    def _excess(self, other: _Trial, street: bool) -> tuple[float, float, float] | None:
        """By how much the score is above the other's, how much is allowed, and the street's weight."""
        if source := _best_source([self._trial, other], street):
            new, old = self._trial.sums[source, street], other.sums[source, street]
            score, chance = old.measured_s / old.agency_s, math.sqrt(1 / new.vehicles + 1 / old.vehicles)
            allowed = TOLERANCE + CHANCE * chance
        elif other.timings is None and _best_source([self._trial], street) == "timed":
            new, score = self._trial.sums["timed", street], 1.0
            allowed = UNMEASURED_TOLERANCE + CHANCE / math.sqrt(new.vehicles)
        else:
            return None
        return new.measured_s / new.agency_s / max(score, 1e-6) - 1, allowed, new.agency_s


def _best_source(trials: list[_Trial], street: bool) -> Source | None:
    """Timed vehicles come first, since they rest on no model."""
    sources: tuple[Source, ...] = ("timed", "estimated")
    return next((s for s in sources if all(t.counts(s, street) for t in trials)), None)


def _samples(tally: Tally) -> tuple[tuple[Source, float, float], ...]:
    return ("timed", tally.timed_veh, tally.timed_delay_veh_s), (
        "estimated",
        tally.served_veh,
        tally.delay_veh_s,
    )
