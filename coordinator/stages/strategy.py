"""What a corridor's control carries from stage to stage: when to search widely, what it has learned, and
which plans to send.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import structs

from coordinator.optimizer.problem import Problem, SignalState
from coordinator.optimizer.search import Solution
from coordinator.stages.adoption import (
    AGENCY_KEPT,
    Choice,
    Situation,
    better_left_alone,
    is_retiming,
    judge,
    pattern_hold_s,
    same_times,
)
from coordinator.stages.corrections import Corrections
from coordinator.stages.flows import Demand, Flows
from coordinator.stages.measures import Tallies, Tally
from coordinator.stages.review import Review
from corridor.model import Signal
from protocols.messages import Forecast, Stage, TimedPlan

EXPLORE_EVERY_S = 360.0  # between scans of every cycle and offset; other stages refine the running plan
RESERVE_PATIENCE = 3
RESTARTS = 12
HARM_PATIENCE_S = 600.0  # a forecast that errs for a few cycles must not cost two transitions
_LONGEST_STEP_S = 200.0  # more than the time between two stages


class Outcome(NamedTuple):
    choice: Choice
    timings: list[TimedPlan]
    reason: str


def agency_timing(state: SignalState, now_s: float) -> TimedPlan:
    return state.agency or TimedPlan(plan=state.signal.plan, zero_s=now_s - now_s % 86_400)


class Strategy:
    def __init__(self) -> None:
        self.corrections = Corrections()
        self.review = Review()
        self._flows = Flows()
        self._tallies, self._settled_tallies = Tallies(), Tallies()
        self._changed_s: dict[Stage, float] = {}
        self._explored_s: dict[frozenset[int], float] = {}  # by the signals that were searched together
        self._learned_s = -math.inf
        self._harm_since_s: float | None = None
        self._withdrawn = ""
        self.left_alone = False  # the controllers are to run the agency's plan themselves

    def demands(
        self, signals: Sequence[Signal], latest: Mapping[int, Demand], now_s: float
    ) -> dict[int, Demand]:
        """What to time the plans for, given the edges' latest forecasts. Call it once a stage."""
        self.corrections.expire(now_s)
        steadied = self._flows.steadied(signals, latest, now_s)
        return {
            signal_id: self.corrections.corrected(signal_id, each) for signal_id, each in steadied.items()
        }

    def prepared(
        self, problem: Problem, budgets: Sequence[int], *, in_reserve: bool, hurried: bool = False
    ) -> Problem:
        """With smaller steps where the model has proved wrong, and a wide search only where one can be used.

        A plan is `in_reserve` when the edges keep no cycle, and follow it only if their sensing fails.
        """
        now_s, tuning, caution = problem.now_s, problem.tuning, self.review.caution
        if caution > 1:
            tuning = structs.replace(
                tuning,
                max_cycle_step_s=math.ceil(tuning.max_cycle_step_s / caution),
                max_offset_step_s=math.ceil(tuning.max_offset_step_s / caution),
                max_split_step_s=math.ceil(tuning.max_split_step_s / caution),
            )
        explored_s = self._explored_s.get(_members(problem), -math.inf)
        due = not 0 <= now_s - explored_s < EXPLORE_EVERY_S * (RESERVE_PATIENCE if in_reserve else 1)
        due = due and not hurried
        usable = not self.review.paused(now_s) and (
            not budgets or self._may_download(problem, budgets, now_s)
        )
        cycle_s = max(state.timing.plan.cycle_s for state in problem.signals)
        ordered = problem.fixed_cycle_s not in (None, cycle_s)
        explore = (due and usable) or ordered or problem.stage == "joint"
        problem = structs.replace(problem, tuning=tuning, explore=explore)
        # Leaving the agency's plan, or mending harm, may need every split to move with the cycle.
        if due and usable and (_on_agency_plan(problem) or self._harm_since_s):
            return structs.replace(problem, stage="joint", restarts=0 if in_reserve else RESTARTS)
        return problem

    def learn(
        self, problem: Problem, solution: Solution, forecasts: Mapping[int, Forecast], now_s: float
    ) -> None:
        """Hold what the model says of the running plans against what the edges have measured under them."""
        elapsed_s, self._learned_s = min(max(now_s - self._learned_s, 0.0), _LONGEST_STEP_S), now_s
        tallies: dict[int, dict[str, Tally]] = {}
        for state in problem.signals:
            tallies[state.signal.id], group_ids = {}, set(state.demand)
            if not (forecast := forecasts.get(state.signal.id)):
                continue
            tallies[state.signal.id] = self._settled_tallies.news(forecast, group_ids, self.review.settled_s)
            news = self._tallies.news(forecast, group_ids, now_s - _LONGEST_STEP_S * 2)
            self.corrections.learn(state, news, solution.running, now_s)
        self.review.observe(problem, solution, tallies, elapsed_s)

    def advise(self, problem: Problem, solution: Solution, *, ordered_cycle: bool) -> Outcome:
        """For signals in shadow: nothing goes on the street, so nothing is paced or reviewed."""
        self._note_search(problem)
        return _outcome(
            problem, solution, *judge(problem, solution, Situation(_on_agency_plan(problem), ordered_cycle))
        )

    def decide(
        self,
        problem: Problem,
        solution: Solution,
        budgets: Sequence[int],
        now_s: float,
        *,
        ordered_cycle: bool,
    ) -> Outcome:
        """`budgets` are the downloads left at each signal that runs stored patterns."""
        self._note_search(problem)
        on_agency_plan = _on_agency_plan(problem)
        if not ordered_cycle and (outcome := self._gone_back(problem, on_agency_plan, now_s)):
            return outcome
        since_s = now_s if self._harm_since_s is None else self._harm_since_s
        self._harm_since_s = since_s if solution.harm else None
        situation = Situation(
            on_agency_plan,
            ordered_cycle,
            downloads=bool(budgets),
            may_download=self._may_download(problem, budgets, now_s),
            harm_lasts=now_s - since_s >= HARM_PATIENCE_S,
            caution=self.review.caution,
            since_retiming_s=math.inf if on_agency_plan else abs(now_s - self.review.began_s),
        )
        outcome = _outcome(problem, solution, *judge(problem, solution, situation))
        timings = {
            state.signal.id: each for state, each in zip(problem.signals, outcome.timings, strict=True)
        }
        if outcome.choice == "agency":
            self.review.begin(None, now_s)
            self.left_alone = on_agency_plan and better_left_alone(solution, already=self.left_alone)
        elif outcome.choice == "new":
            self.left_alone = False
            self._changed_s["minor" if problem.hold_coordination else problem.stage] = now_s
            (self.review.begin if is_retiming(problem, solution) else self.review.amend)(timings, now_s)
        return outcome

    def _gone_back(self, problem: Problem, on_agency_plan: bool, now_s: float) -> Outcome | None:
        """What runs in place of a plan that measured worse, for as long as the pause after that lasts."""
        agency = [agency_timing(state, now_s) for state in problem.signals]
        if withdrawal := self.review.withdrawal(now_s):
            self._withdrawn, earlier = withdrawal.reason, withdrawal.timings or {}
            if all(state.signal.id in earlier for state in problem.signals):
                timings = [earlier[state.signal.id] for state in problem.signals]
                return Outcome("new", timings, f"went back to the plan before: {withdrawal.reason}")
            self.review.begin(None, now_s)
            on_agency_plan = True
        if on_agency_plan and self.review.paused(now_s):
            return Outcome("agency", agency, f"{AGENCY_KEPT}: under ours, {self._withdrawn}")
        return None

    def _note_search(self, problem: Problem) -> None:
        if problem.explore and problem.stage != "minor" and not problem.hold_coordination:
            self._explored_s.pop(_members(problem), None)
            latest = list(self._explored_s.items())[-1:]  # A stage has two problems at most.
            self._explored_s = dict([*latest, (_members(problem), problem.now_s)])

    def _may_download(self, problem: Problem, budgets: Sequence[int], now_s: float) -> bool:
        hold_s = pattern_hold_s(min((left for left in budgets if left), default=1000))
        # New splits wait for any earlier change; cycle and offsets matter more, and wait only for their own.
        earlier_s = [
            when_s for kind, when_s in self._changed_s.items() if problem.stage == "minor" or kind != "minor"
        ]
        return not 0 <= now_s - max(earlier_s, default=-math.inf) < hold_s


def _members(problem: Problem) -> frozenset[int]:
    return frozenset(state.signal.id for state in problem.signals)


def _on_agency_plan(problem: Problem) -> bool:
    return all(state.timing.plan == (state.agency or state.signal).plan for state in problem.signals)


def _outcome(problem: Problem, solution: Solution, choice: Choice, reason: str) -> Outcome:
    running = [state.timing for state in problem.signals]
    if choice == "new":
        pairs = zip(running, solution.timings, strict=True)
        return Outcome(choice, [old if same_times(old, new) else new for old, new in pairs], reason)
    if choice == "agency" and not _on_agency_plan(problem):
        return Outcome(choice, [agency_timing(state, problem.now_s) for state in problem.signals], reason)
    return Outcome(choice, running, reason)
