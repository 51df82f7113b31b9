"""Decides, at each poll, which greens go on and which end. The controller times every safety interval."""

import functools
import math
from collections.abc import Callable, Container, Mapping

from corridor.model import Signal
from corridor.plan import Plan
from edge_agent.observations import ControllerSample, Outlook, PhaseWishes
from edge_agent.planner.arrows import Arrows
from edge_agent.planner.callers import AHEAD_S, Callers
from edge_agent.planner.crossings import USUAL_WEIGHT, CrossingGuard
from edge_agent.planner.cycle import CycleClock
from edge_agent.planner.delay import QueueModel
from edge_agent.planner.dilemma import SHIFT_S, safest_now
from edge_agent.planner.gaps import GapWait
from edge_agent.planner.harm import MovementGuard
from edge_agent.planner.horizon import OUTLOOK_S
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.leeway import Leeway, leeway_of
from edge_agent.planner.limits import Limits, wait_limit_s
from edge_agent.planner.neighbours import Neighbours
from edge_agent.planner.rings import Ending, RingWatch
from edge_agent.planner.search import Rhythm, Schedule, ScheduleSearch
from edge_agent.planner.terms import NO_TERMS, Terms
from edge_agent.planner.waits import overdue
from protocols.messages import PlanOrder, TimedPlan

MAX_GAP_S = 5.0  # after a longer break in polling, what was known of the rings is void
LONGEST_BREAK_S = 30.0  # the rest of a longer one is taken for a step of the clock
REPLAN_S = 6.0  # at the longest; sooner as a green nears its end, and when a call or a green changes
PLANNED_SHARE = 0.8  # of its planned green, that a phase may have however late the signal is
LEFT_OVER_VEH = 0.7  # the least estimate that is taken for a vehicle
LIFT_S = 2.0  # from a poll until a call is lifted, and the error of an estimated queue
LONG_PASSAGE_S = 135.0  # 150 s, less the error of an estimated wait

Lookout = Callable[[int], Mapping[str, Outlook]]  # given how many seconds ahead


class GreenPlanner:
    def __init__(self, signal: Signal, neighbours: Neighbours, limits: Limits) -> None:
        self.end_reasons: dict[int, str] = {}  # why we ended each phase's latest green, if we did
        self.terms: Terms = NO_TERMS  # to be set afresh before each call of `wishes`
        self._signal, self._neighbours = signal, neighbours
        self._limits = limits
        self._wait_limit_s = wait_limit_s(signal)
        self._lanes = signal_lanes(signal)
        self._last_s, self._began_s, self._leeway = -math.inf, -math.inf, Leeway(0.0)
        self._restart()

    def _restart(self) -> None:
        self._watch = RingWatch(self._signal, self._limits.max_greens_s)
        self._clock = CycleClock(self._watch)
        self._search = ScheduleSearch(self._signal, self._watch)
        self._guard = MovementGuard(self._signal, self._lanes)
        self._crossings = CrossingGuard(self._signal)
        self._arrows = Arrows(self._signal, self._watch)
        self._callers, self._gaps = Callers(self._lanes, self._watch), GapWait(self._lanes)
        self._schedule: Schedule | None = None
        self._planned_for: tuple[set[int], set[int]] = set(), set()  # greens and calls
        self._replan_s, self._weighed = -math.inf, 0
        self._hurry_s = math.inf  # when greens with notice must end, for a call that has waited too long

    def take_over(
        self,
        calls_s: Mapping[int, float],
        ped_calls_s: Mapping[int, float],
        now_s: float,
        running: TimedPlan | None = None,
        of_unknown_age: Container[int] = (),
    ) -> None:
        """Calls that already wait, since these times, keep their age, so that the wait limit holds for them too."""
        self._last_s = self._began_s = now_s
        self._clock.before = running
        watch = self._watch
        watch.called_since_s = {n: since_s for n, since_s in calls_s.items() if n in watch.phases}
        for number in watch.called_since_s:
            # Somebody who was found waiting may have waited for any time, and so is due now. A recall is nobody.
            if number in of_unknown_age and watch.phases[number].recall == "none":
                watch.called_since_s[number] = now_s - self._wait_limit_s
        watch.ped_called_since_s = {n: since_s for n, since_s in ped_calls_s.items() if n in watch.phases}

    def _resume(self, now_s: float) -> None:
        """After a break in polling or a step of the clock. A call that still stands may have stood all the while."""
        watch, unseen_s = self._watch, now_s - self._last_s
        step_s = unseen_s - min(max(unseen_s, 0.0), LONGEST_BREAK_S)
        calls_s, ped_calls_s = (
            {number: since_s + step_s for number, since_s in each.items()}
            for each in (watch.called_since_s, watch.ped_called_since_s)
        )
        self._restart()
        self.take_over(calls_s, ped_calls_s, now_s)

    def wishes(self, sample: ControllerSample, order: PlanOrder, look: Lookout, now_s: float) -> PhaseWishes:
        if not 0 <= now_s - self._last_s <= MAX_GAP_S:
            self._resume(now_s)
        self.terms = self._neighbours.foretold.added_to(self.terms, now_s)
        self._last_s, self._leeway, watch, terms = now_s, leeway_of(order), self._watch, self.terms
        watch.observe(sample, order.timing.plan.sequence, now_s)
        if terms.notice_s or watch.bounds_s:
            watch.bounds_s = terms.bounds_s(now_s)
        for number, since_s in watch.green_since_s.items():
            if since_s == now_s:
                self.end_reasons.pop(number, None)
        self._clock.advance(order.timing, self._leeway.seconds, now_s)
        self._arrows.observe(now_s)
        self._crossings.observe(watch.ped_called_since_s, now_s)
        endings, look = watch.endings(now_s), functools.cache(look)
        if watch.green_since_s:
            self._look_ahead(order, look, endings, now_s)
        keep, end, schedule = set(watch.phases), set[int](), self._schedule
        late = bool(endings) and overdue(watch, self._wait_limit_s, now_s)
        announce, hurry_s, self._hurry_s = [], self._hurry_s, math.inf
        for ending in endings:
            noticed = terms.notice_for_s(ending.phases) > 0
            if noticed and (reason := terms.compel(ending)):
                announce.append(ending.phases)
                self.end_reasons = dict.fromkeys(ending.phases, reason) | self.end_reasons
                continue
            urgent = late
            if noticed:  # The wait limit has allowed for the time that keeps the forecast true.
                self._hurry_s = min(hurry_s, now_s + terms.steady_s(ending.phases) if late else math.inf)
                urgent = self._hurry_s < now_s + terms.notice_for_s(ending.phases) + 0.5
            tied = not ending.at_barrier and ending.phases[1:]
            if tied and self._free_in_s([ending], now_s, surely=True) > 1e-3:
                continue  # Nothing else would keep the one green until the other may end.
            if (
                reason := "a call has waited too long"
                if urgent
                else self._why_end(ending, order, look, now_s)
            ):
                if noticed:
                    announce.append(ending.phases)
                else:
                    end.update(ending.phases)
                self.end_reasons.update(dict.fromkeys(ending.phases, reason))
                if schedule and ending.at_barrier:
                    self._arrows.omit(schedule.omitted)
            elif not (schedule or noticed) and self._may_gap_out(ending, order, look, now_s):
                keep.difference_update(ending.phases)
        calls = self._arrows.calls | self._callers.calls() | self._callers.clearing_arrows(look)
        return PhaseWishes(frozenset(keep - end), frozenset(end), calls, self._arrows.omitted, (*announce,))

    @property
    def schedule(self) -> Schedule | None:
        """None while greens end as the coordinator's plan says."""
        return self._schedule

    def planned_ends_s(self, now_s: float) -> dict[int, float]:
        """When each green that shows is expected to end."""
        schedule, greens = self._schedule, self._watch.green_since_s
        if schedule is None:
            ends_s = {number: self._clock.force_off_s(number) for number in greens}
        else:
            ends_s = {n: schedule.time_s + schedule.yellows_s.get(n, 0.0) for n in greens}
        for ending in self._watch.endings(now_s):
            end_s = (min if schedule else max)(ends_s[number] for number in ending.phases)
            end_s = max(min(end_s, self._hurry_s), *map(self._watch.earliest_end_s, ending.phases))
            ends_s.update(dict.fromkeys(ending.phases, end_s))
        return ends_s

    def longest_wait_s(self, now_s: float) -> float:
        """Under this planner, which is not to blame for any wait before it took over."""
        return now_s - max(min(self._watch.called_since_s.values(), default=now_s), self._began_s)

    def _look_ahead(self, order: PlanOrder, look: Lookout, endings: list[Ending], now_s: float) -> None:
        if self._outdated(endings, now_s):
            self._replan(order, look, endings, now_s)
        elif self._schedule and not self._watch.called_since_s:
            # On a short approach, a vehicle could reach the line before the next plan called for it.
            self._callers.observe(look(AHEAD_S))

    def _outdated(self, endings: list[Ending], now_s: float) -> bool:
        """A change of calls matters only once some green could end."""
        watch, (greens, calls) = self._watch, self._planned_for
        if now_s >= self._replan_s or not watch.green_since_s.keys() <= greens:
            return True
        if len(self.terms.arrivals) != self._weighed:
            return True
        return watch.called_since_s.keys() != calls and self._free_in_s(endings, now_s) < 1

    def _free_in_s(self, endings: list[Ending], now_s: float, *, surely: bool = False) -> float:
        """Until the controller would first let a green end, or notice of its end could be given."""
        ends_s = (
            max(self._watch.earliest_end_s(number, surely=surely) for number in each.phases)
            - self.terms.notice_for_s(each.phases)
            for each in endings
        )
        return min(ends_s, default=math.inf) - now_s

    def _replan(self, order: PlanOrder, look: Lookout, endings: list[Ending], now_s: float) -> None:
        """With no schedule, greens end as the coordinator's plan says."""
        self._schedule, self._replan_s, self._weighed = None, now_s + 0.9, len(self.terms.arrivals)
        self._planned_for = set(self._watch.green_since_s), set(self._watch.called_since_s)
        outlook = self._callers.with_callers(look(OUTLOOK_S if self._leeway.seconds else 1))
        self._callers.observe(outlook)
        if not self._leeway.seconds or 2 * sum(seen.valid for seen in outlook.values()) <= len(outlook):
            self._replan_s += REPLAN_S - 1
            return
        weights = self._guard.weights(outlook, order, now_s)
        missed_s = self._gaps.missed_s(outlook, self._watch.green_since_s, now_s)
        if self._gaps.stranded(missed_s, weights):
            self._callers.call_next_stage()
        model = QueueModel(
            self._lanes,
            outlook,
            weights,
            self._neighbours.prices_s(now_s),
            self._guard.waiting_veh,
            self._guard.strains,
            missed_s,
            # On a fixed cycle, no weight shortens the mean wait.
            USUAL_WEIGHT if self._leeway.keeps_cycle else self._crossings.weight,
            order.dilemma_weight,
        )
        plan, rhythm = order.timing.plan, None
        if self._leeway.keeps_cycle:
            rhythm = Rhythm(
                plan.coordinated_phases[0],
                self._clock.barrier_s() - now_s,
                plan.cycle_s,
                self._leeway,
                self._guard.waiting_veh,
            )
        arrows = self._arrows.spare() if order.omit_arrows and self._limits.holds else frozenset()
        self._schedule = self._neighbours.unsent = self._search.plan(
            plan, outlook, model, arrows, rhythm, now_s, self.terms
        )
        self._neighbours.foretold.tell(self.terms.arrivals, outlook, self._schedule)
        yellows_s = self._schedule.yellows_s
        notice_s = self.terms.notice_for_s
        decisions_s = (yellows_s[n] - notice_s(each.phases) for each in endings for n in each.phases)
        soonest_s = min(decisions_s, default=math.inf)
        wait_s = max(soonest_s / 2, min(self._free_in_s(endings, now_s) - 0.5, soonest_s), 1)
        self._replan_s += min(wait_s, REPLAN_S) - 1

    def _why_end(self, ending: Ending, order: PlanOrder, look: Lookout, now_s: float) -> str:
        """Empty while these greens are to go on."""
        watch, plan, leeway_s = self._watch, order.timing.plan, self._leeway.seconds
        notice_s = self.terms.notice_for_s(ending.phases)
        if self._schedule is None:
            due_in_s = self._force_off_s(ending, look) - now_s - notice_s
            if abs(due_in_s - 0.5) <= SHIFT_S and due_in_s + self._owed_s(ending, plan, look) > 0.5:
                return ""
            through = [row for row in self._lanes if row.dilemma and row.own_phase in ending.phases]
            if through and due_in_s <= SHIFT_S + 0.5:
                return (
                    "the plan's force-off" if safest_now(through, look(OUTLOOK_S), due_in_s, notice_s) else ""
                )
            if 0.5 - SHIFT_S < due_in_s <= 0.5 and self._leaves_long_waits(ending, plan.cycle_s, look):
                return ""
            return "the plan's force-off" if due_in_s <= 0.5 else ""
        due_in_s = max(self._clock.force_off_s(number) for number in ending.phases) - now_s - notice_s
        if due_in_s > leeway_s + 0.5 and not set(ending.phases).isdisjoint(plan.coordinated_phases):
            return ""
        if due_in_s < -leeway_s and all(
            now_s - watch.green_since_s[n] > PLANNED_SHARE * (plan.splits_s[n] - watch.phases[n].clearance_s)
            for n in ending.phases
        ):
            return "the end of the leeway"
        yellow_s = min(self._schedule.yellows_s.get(number, 0.0) for number in ending.phases)
        if notice_s:
            yellow_s -= notice_s + now_s - self._schedule.time_s
        if yellow_s >= 0.5 or self._gaps.keeps(watch.green_since_s, ending.phases, look, now_s):
            return ""
        queues_veh = zip(self._lanes, self._schedule.queue_veh[:, 0], strict=True)
        cut = any(
            row.own_phase in ending.phases and queue_veh > row.group.lanes for row, queue_veh in queues_veh
        )
        return "other queues needed the time more" if cut else "its queue had gone, and others waited"

    def _force_off_s(self, ending: Ending, look: Lookout) -> float:
        """Greens that end together may have unequal clearances, and so unequal force-offs.

        To wait for the last would make the next stage late, so only a queue that still stands is worth that.
        """
        force_offs_s = {number: self._clock.force_off_s(number) for number in ending.phases}
        chosen_s = min(force_offs_s.values())
        for row in self._lanes:
            if force_offs_s.get(row.own_phase, chosen_s) > chosen_s:
                seen = look(1)[row.group.id]
                if not seen.valid or seen.queue_veh >= row.group.lanes:
                    chosen_s = force_offs_s[row.own_phase]
        return chosen_s

    def _owed_s(self, ending: Ending, plan: Plan, look: Lookout) -> float:
        """How far past its force-off a green may go: one that began late has its time back, while a queue stands."""
        watch, outlook, owed_s = self._watch, look(1), -math.inf
        for row in self._lanes:
            seen, number = outlook[row.group.id], row.own_phase
            queued = seen.valid and seen.queue_veh >= row.group.lanes and not row.right_on_red
            if queued and number in ending.phases:
                green_s = plan.splits_s[number] - watch.phases[number].clearance_s
                late_s = watch.green_since_s[number] + green_s - self._clock.force_off_s(number)
                owed_s = max(owed_s, min(max(late_s, 0.0), SHIFT_S))
        return owed_s

    def _leaves_long_waits(self, ending: Ending, cycle_s: float, look: Lookout) -> bool:
        """An arrow is short, so a few seconds more can spare those who have waited long a whole cycle more."""
        outlook = look(1)
        return any(
            seen.valid and seen.queue_veh >= LEFT_OVER_VEH and seen.waiting_s + cycle_s > LONG_PASSAGE_S
            for seen in (outlook[row.group.id] for row in self._lanes if row.own_phase in ending.phases)
        )

    def _may_gap_out(self, ending: Ending, order: PlanOrder, look: Lookout, now_s: float) -> bool:
        """An actuated phase is left to its own detectors a passage time before its queue is to be gone."""
        watch = self._watch
        if any(
            watch.phases[n].recall == "max" or n in order.timing.plan.coordinated_phases
            for n in ending.phases
        ):
            return False
        if self._clock.too_early_to_return(now_s) if ending.at_barrier else len(ending.phases) > 1:
            return False
        for row in self._lanes:
            if row.own_phase in ending.phases:
                seen, lead_s = look(1)[row.group.id], watch.phases[row.own_phase].passage_s + LIFT_S
                if not seen.valid or seen.queue_veh >= 1 + seen.sat_flow_vph / 3600 * lead_s:
                    return False
        return True
