"""One corridor's control: call for forecasts, hand out the solve, send the plans. It does no I/O."""

import math
from collections import Counter

from msgspec import structs

from coordinator.optimizer.groups import held_cycle_s
from coordinator.optimizer.problem import Problem, SignalState, demand_of
from coordinator.optimizer.retime import has_counts
from coordinator.optimizer.search import Solution
from coordinator.optimizer.tuning import Tuning
from coordinator.stages.adoption import share_a_cycle
from coordinator.stages.decisions import Decision, OperatorOrders, SignalDecision
from coordinator.stages.dilemmas import IN_STEP_REASON, DilemmaGuard
from coordinator.stages.flows import Demand
from coordinator.stages.grouping import Grouping, summed
from coordinator.stages.in_force import PlansInForce, running_plan
from coordinator.stages.job import StageJob, StageResult, edge_guidance
from coordinator.stages.priority import StreetPriority
from coordinator.stages.schedule import OpenStage, next_stage
from corridor.model import Corridor, Signal
from protocols import messages
from protocols.messages import (
    Delivery,
    Directive,
    Forecast,
    PlanOrder,
    Scheme,
    Stage,
    StageCall,
    Status,
    TimedPlan,
)
from protocols.transport import Publication

GATHER_S = 2.0  # the wait for forecasts
OVERDUE_S = 12.0  # an edge whose last status is older has missed one, and is not waited for
SILENT_S = 35.0  # an edge whose last status is older has dropped out
FIRST_STAGE_WAIT_S = 12.0  # at start, for every edge's status
ORDER_LIFE_CYCLES = 1.5
MAX_RIVALS = 16


def _cap(status: Status) -> Delivery:
    return status.highest_delivery or status.delivery


class CorridorControl:
    def __init__(self, corridor: Corridor, tuning: Tuning, coordinator_id: str) -> None:
        self.corridor = corridor
        self.tuning = tuning
        self.orders = OperatorOrders()
        self.statuses: dict[int, Status] = {}
        self.forecasts: dict[int, Forecast] = {}
        self.rivals: dict[str, float] = {}  # other coordinators that call this corridor, and when last
        self.counters: Counter[str] = Counter()
        self._id = coordinator_id
        self._signals = {signal.id: signal for signal in corridor.signals if signal.control != "agency"}
        self._busiest = max(corridor.signals, key=lambda signal: sum(a.volume_vph for a in signal.approaches))
        self._heard_s: dict[int, float] = {}
        self._plans = PlansInForce(corridor)
        self.groups = Grouping(corridor)
        self.priority, self._dilemmas = StreetPriority(corridor), DilemmaGuard()
        self._open: OpenStage | None = None
        self._next: tuple[Stage, float] | None = None
        self._serial = 0
        self.hurried = False  # the solvers are busy, so a wide search that can wait is left to a later stage

    def subscriptions(self) -> list[str]:
        return [messages.topic(kind, self.corridor.id) for kind in (Forecast, Status, StageCall)]

    def obey(self, orders: OperatorOrders, now_s: float) -> None:
        """New orders do not wait for the next stage, nor for the solve of this one."""
        if orders != self.orders and self._next:
            self._next = self._next[0], min(self._next[1], now_s)
            self._open = None
        self.orders = orders

    @property
    def _ordered_scheme(self) -> Scheme:
        """The operator's, else the tuning's. A fixed cycle puts free signals in step."""
        chosen = self.orders.scheme or self.tuning.chosen_scheme
        return "in-step" if chosen == "cycle-free" and self.orders.fixed_cycle_s is not None else chosen

    @property
    def scheme(self) -> Scheme:
        """The scheme in force."""
        ordered = self._ordered_scheme
        return "in-step" if ordered == "cycle-free" and self._dilemmas.in_step else ordered

    def scheme_of(self, signal_id: int) -> Scheme:
        """The scheme that a signal runs, or in shadow would run. Its edge's delivery caps it."""
        status = self.statuses.get(signal_id)
        return "pattern" if status and _cap(status) == "pattern" else self.scheme

    def keeps_cycle(self) -> bool:
        """Whether phase control is to stay in step with the plan, or only to take its greens as a guide."""
        return self.scheme != "cycle-free"

    def _edge_ends_greens(self) -> bool:
        return self.scheme in ("in-step", "cycle-free")

    def silence_s(self, signal_id: int, now_s: float) -> float:
        return abs(now_s - self._heard_s.get(signal_id, -math.inf))

    def on_message(self, publication: Publication, now_s: float) -> None:
        try:
            message = messages.decode(publication)
        except messages.BadMessageError:
            message = None
        if message is None or message.corridor != self.corridor.id:
            self.counters["bad_messages"] += 1
        elif isinstance(message, StageCall):
            if message.coordinator != self._id:
                self.rivals.pop(message.coordinator, None)
                self.rivals[message.coordinator] = now_s
                if len(self.rivals) > MAX_RIVALS:
                    del self.rivals[next(iter(self.rivals))]
        elif isinstance(message, Status) and message.signal in self._signals:
            self.statuses[message.signal], self._heard_s[message.signal] = message, now_s
            self._plans.note_status(message)
        elif isinstance(message, Forecast) and message.signal in self._signals:
            # An answer to a rival's call must not displace the answer to ours.
            if not self._answered(message.signal):
                self.forecasts[message.signal] = message
        else:
            self.counters["bad_messages"] += 1

    def tick(self, now_s: float) -> tuple[list[Publication], StageJob | None]:
        stage = self._open
        if stage is not None and not stage.call.time_s <= now_s <= stage.deadline_s:
            self.counters["deadlines_missed"] += 1
            self._open = stage = None
        if stage is None:
            return self._call(now_s), None
        waiting = any(
            not self._answered(signal.id) and self.silence_s(signal.id, now_s) <= OVERDUE_S
            for signal in self._heard(now_s)
        )
        if stage.solving or (waiting and now_s < stage.call.time_s + GATHER_S):
            return [], None
        stage.solving = True
        limit_s = self.tuning.time_limit_s if self.tuning.variant == "two-stage" else None
        problems = self._problems(stage.call.stage, now_s)
        controlled = sum(not self._is_advice(each) for each in problems) or len(problems)
        return [], StageJob(
            serial=self._serial,
            controlled=controlled,
            problems=problems,
            time_limit_s=limit_s,
            deadline_s=stage.deadline_s,
        )

    def finish(
        self, job: StageJob, result: StageResult | None, now_s: float
    ) -> tuple[list[Publication], Decision | None]:
        """With no result, or a late one, nothing is sent: the plans in force run on until they expire."""
        stage = self._open
        if stage is None or stage.call.serial != job.serial:
            return [], None
        self._open = None
        if result is None or now_s > job.deadline_s:
            self.counters["deadlines_missed"] += 1
            return [], None
        self.counters["stages"] += 1
        decided: dict[int, SignalDecision] = {}
        solved = list(zip(job.problems, result.solutions, strict=True))
        outcomes = [self._decide(problem, solution, decided, now_s) for problem, solution in solved]
        for signal in self._heard(now_s):
            if self._directive(signal.id) == "agency":
                running = running_plan(signal, self.statuses[signal.id], now_s)
                decided[signal.id] = SignalDecision(
                    signal=signal.id, directive="agency", before=running, after=running
                )
        if not decided:
            return [], None
        signals = tuple(decided[signal_id] for signal_id in self._signals if signal_id in decided)
        reason, before_s, after_s = summed(job.problems[: job.controlled], outcomes[: job.controlled])
        publications = self._send(stage.call, signals, solved, now_s)
        if self.scheme != self._ordered_scheme:
            reason += f"; {IN_STEP_REASON}"
        return publications, Decision(
            corridor=self.corridor.id,
            serial=job.serial,
            time_s=now_s,
            stage=stage.call.stage,
            reason=reason,
            delay_before_s=before_s,
            delay_after_s=after_s,
            solve_s=result.solve_s,
            timed_out=any(solution.timed_out for solution in result.solutions[: job.controlled]),
            signals=signals,
        )

    def _call(self, now_s: float) -> list[Publication]:
        heard = self._heard(now_s)
        if not heard:
            return []
        first: tuple[Stage, float] = ("major", now_s + FIRST_STAGE_WAIT_S)
        if self._next is None or self._next[1] > now_s + 300:  # The second case: our clock stepped back.
            self._next = first
        stage, due_s = self._next
        if now_s < due_s and (self._serial or len(heard) < len(self._signals)):
            return []
        timings = {signal.id: self._plans.timing(signal, self.statuses[signal.id], now_s) for signal in heard}
        cycle_s = max(timing.plan.cycle_s for timing in timings.values())
        leader = self._busiest if self._busiest.id in timings else heard[0]
        self._next = next_stage(leader, timings[leader.id], cycle_s, stage, now_s)
        self._serial = max(self._serial + 2, int(now_s * 1000))
        if self.tuning.variant == "centralized":
            stage = "joint"
        call = StageCall(
            corridor=self.corridor.id, coordinator=self._id, serial=self._serial, time_s=now_s, stage=stage
        )
        self._open = OpenStage(call, deadline_s=self._next[1])
        return [*self._hand_back(call, heard), messages.encode(call)]

    def _hand_back(self, call: StageCall, heard: list[Signal]) -> list[Publication]:
        """An operator's order to let go of a signal needs no solve, so it goes out with the call."""
        decisions = tuple(
            SignalDecision(
                signal=signal.id, directive=self._directive(signal.id), before=running, after=running
            )
            for signal in heard
            if self._directive(signal.id) != "adaptive"
            and (self._plans.forget(signal.id) or self.statuses[signal.id].mode == "adaptive")
            and (running := running_plan(signal, self.statuses[signal.id], call.time_s))
        )
        earlier = structs.replace(call, serial=call.serial - 1)
        return self._send(earlier, decisions, [], call.time_s) if decisions else []

    def _problems(self, stage: Stage, now_s: float) -> tuple[Problem, ...]:
        heard, answers = self._heard(now_s), self._answers()
        ready = [signal for signal in heard if self._ready(signal.id)]
        controlled = [signal for signal in ready if self._controlled(signal.id)]
        # An edge that is only reconnecting still runs our last order, so its neighbours must stay in step with it.
        absent = self._plans.ordered(now_s) - answers.keys()
        self._plans.forget_all_but({signal.id for signal in controlled})
        latest = {
            signal.id: demand_of(
                signal, {g.group: g for g in answers[signal.id].groups} if signal.id in answers else {}
            )
            for signal in heard
        }
        self.groups.choose(self._plans.agency, self.tuning, self.orders.fixed_cycle_s, now_s)
        problems = []
        for members in self.groups.members:
            own = [signal for signal in heard if signal.id in members]
            demands = self.groups.demands(members, own, latest, now_s)
            sets = dict.fromkeys(
                frozenset(s.id for s in each if s.id in members) for each in (controlled, ready)
            )
            hold = not absent.isdisjoint(members)
            problems += [
                self._problem(members, free, demands, stage, now_s, hold=hold) for free in sets if free
            ]
        return tuple(sorted(problems, key=self._is_advice))

    def _problem(
        self,
        members: tuple[int, ...],
        free: frozenset[int],
        demands: dict[int, Demand],
        stage: Stage,
        now_s: float,
        *,
        hold: bool,
    ) -> Problem:
        """A signal that we do not time counts only when it is pinned, or runs the fixed cycle as the rest will."""
        states = []
        for signal in (self._signals[signal_id] for signal_id in demands):
            status = self.statuses[signal.id]
            timing = self._plans.timing(signal, status, now_s)
            held = signal.control == "pinned" or timing.plan.cycle_s == self.orders.fixed_cycle_s
            if signal.id in free or (held and timing == status.running):
                states.append(self._state(signal, timing, demands[signal.id], free=signal.id in free))
        states += self.groups.carried(members, self._plans.agency)
        problem = Problem(
            signals=tuple(states),
            tuning=self.tuning,
            stage=stage,
            now_s=now_s,
            fixed_cycle_s=held_cycle_s(states) or self.orders.fixed_cycle_s,
            turn=self.counters["stages"] // 2,
            routes=self.groups.routes,
        )
        if share_a_cycle([state.timing for state in states]):
            moving = any(self.statuses[i].in_transition for i in free if self.scheme_of(i) == "pattern")
            problem = structs.replace(problem, hold_coordination=hold or moving)
        else:
            problem = structs.replace(problem, stage="joint")
        return self.groups.strategy(members[0]).prepared(
            problem, self._budgets(problem), in_reserve=not self.keeps_cycle(), hurried=self.hurried
        )

    def _state(self, signal: Signal, timing: TimedPlan, demand: Demand, *, free: bool) -> SignalState:
        status, scheme = self.statuses[signal.id], self.scheme_of(signal.id)
        groups = self.forecasts[signal.id].groups if self._answered(signal.id) else ()
        unknown = not has_counts(signal) and not any(group.valid for group in groups)
        return SignalState(
            signal=signal,
            timing=timing,
            demand=demand,
            pinned=not free or unknown or self._cannot_download(signal.id),
            keeps_order=scheme != "pattern",
            early_end=scheme in ("in-step", "cycle-free") and signal.control == "adaptive",
            max_greens_s=status.max_greens_s,
            agency=self._plans.agency.get(signal.id),
        )

    def _cannot_download(self, signal_id: int) -> bool:
        return self.scheme_of(signal_id) == "pattern" and self.statuses[signal_id].writes_left == 0

    def _budgets(self, problem: Problem) -> list[int]:
        """The downloads left at each signal to which the problem's plans would be downloaded."""
        ids = [state.signal.id for state in problem.signals if state.signal.control == "adaptive"]
        lefts = [self.statuses[i].writes_left for i in ids if self.scheme_of(i) == "pattern"]
        return [] if self._is_advice(problem) else [left or 0 for left in lefts]

    def _is_advice(self, problem: Problem) -> bool:
        return any(self._ready(s.signal.id) and not self._controlled(s.signal.id) for s in problem.signals)

    def _decide(
        self, problem: Problem, solution: Solution, decided: dict[int, SignalDecision], now_s: float
    ) -> tuple[str, float, float]:
        """Fill in `decided` for the problem's signals. Returns the reason, and the delay before and after."""
        advice, ordered_cycle = self._is_advice(problem), self.orders.fixed_cycle_s is not None
        strategy = self.groups.strategy(problem.signals[0].signal.id)
        if decided.keys().isdisjoint(s.signal.id for s in problem.signals) and (advice or self.keeps_cycle()):
            strategy.learn(problem, solution, self._answers(), now_s)
        if advice:
            outcome = strategy.advise(problem, solution, ordered_cycle=ordered_cycle)
        else:
            budgets = self._budgets(problem)
            outcome = strategy.decide(problem, solution, budgets, now_s, ordered_cycle=ordered_cycle)
        for state, timing in zip(problem.signals, outcome.timings, strict=True):
            signal_id = state.signal.id
            if self._ready(signal_id) and not (advice and self._controlled(signal_id)):
                # The controller runs the agency's plan best by itself, unless the edge is to trim its greens.
                trimmed = state.early_end and not (strategy.left_alone and self.keeps_cycle())
                stuck = (
                    self._cannot_download(signal_id) and timing.plan == (state.agency or state.signal).plan
                )
                let_go = (outcome.choice == "agency" or stuck) and not trimmed and not advice
                decided[signal_id] = SignalDecision(
                    signal=signal_id,
                    directive="agency" if let_go else self._directive(signal_id),
                    before=state.timing,
                    after=timing,
                )
        after = {"new": solution.new, "running": solution.running, "agency": solution.agency}[outcome.choice]
        return outcome.reason, solution.running.delay_s(problem), after.delay_s(problem)

    def _send(
        self,
        call: StageCall,
        signals: tuple[SignalDecision, ...],
        solved: list[tuple[Problem, Solution]],
        now_s: float,
    ) -> list[Publication]:
        cycle_s = max(decision.after.plan.cycle_s for decision in signals)
        prices, agency_delays_s = edge_guidance(solved)
        if solved:
            self._weigh(solved, agency_delays_s, now_s)
        favour = self.priority.favour(self.tuning.major_priority)
        major_weight = self.tuning.major_weight * favour * self.priority.factor()
        publications = []
        for decision in signals:
            order = PlanOrder(
                corridor=self.corridor.id,
                signal=decision.signal,
                coordinator=self._id,
                serial=call.serial,
                time_s=now_s,
                expires_s=now_s + ORDER_LIFE_CYCLES * cycle_s,
                stage=call.stage,
                directive=decision.directive,
                timing=decision.after,
                early_end=self._edge_ends_greens(),
                coordinated=self.keeps_cycle(),
                omit_arrows=self.tuning.omit_arrows,
                major_weight=min(major_weight, 100.0),
                minor_weight=self.tuning.minor_weight,
                scheme=self.scheme,
                offset_price=prices.get(decision.signal),
                agency_delays_s=agency_delays_s.get(decision.signal, {}),
                group_weights=self.priority.group_weights(decision.signal),
                dilemma_weight=1.0 if self.keeps_cycle() else self._dilemmas.weight,
            )
            if self._controlled(decision.signal):
                self._plans.note_sent(order)
            publications.append(messages.encode(order))
        return publications

    def _weigh(
        self, solved: list[tuple[Problem, Solution]], delays_s: dict[int, dict[str, float]], now_s: float
    ) -> None:
        """Set what the edges have measured against the agency's plan, where they time their own greens."""
        answers = {i: each for i, each in self._answers().items() if self.scheme_of(i) != "pattern"}
        trimmed = {i for i in delays_s if i in answers and self._controlled(i) and self._edge_ends_greens()}
        self.priority.observe({i: answers[i] for i in answers.keys() & trimmed}, delays_s, now_s)
        free = {i for i in trimmed if self.statuses[i].mode == "adaptive" and not self.keeps_cycle()}
        caught_per_h = {
            key: per_h
            for _, solution in reversed(solved)
            for key, per_h in solution.agency.caught_per_h.items()
            if key[0] in free
        }
        self._dilemmas.observe(answers, caught_per_h, now_s)

    def _heard(self, now_s: float) -> list[Signal]:
        return [s for s in self.corridor.signals if self.silence_s(s.id, now_s) <= SILENT_S]

    def _answered(self, signal_id: int) -> bool:
        forecast = self.forecasts.get(signal_id)
        return self._open is not None and forecast is not None and forecast.serial == self._open.call.serial

    def _answers(self) -> dict[int, Forecast]:
        return {i: forecast for i, forecast in self.forecasts.items() if forecast.serial == self._serial}

    def _directive(self, signal_id: int) -> Directive:
        """No operator's order moves a signal that the file pins."""
        ours = self._signals[signal_id].control == "adaptive"
        return self.orders.directives.get(signal_id, "adaptive") if ours else "agency"

    def _ready(self, signal_id: int) -> bool:
        """It has answered this stage's call, listens to us, and would act on a plan."""
        status, forecast = self.statuses.get(signal_id), self.forecasts.get(signal_id)
        if status is None:
            return False
        answered = forecast is not None and forecast.serial == self._serial
        listens = status.following in ("", self._id)
        return answered and listens and status.available and self._directive(signal_id) != "agency"

    def _controlled(self, signal_id: int) -> bool:
        status = self.statuses.get(signal_id)
        return status is not None and _cap(status) != "shadow" and self._directive(signal_id) == "adaptive"
