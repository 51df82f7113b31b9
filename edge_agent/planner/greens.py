"""Decides, at each poll, which greens go on and which end. The controller times every safety interval."""

import math
from collections.abc import Callable, Mapping

from corridor.model import Signal
from edge_agent.observations import ControllerSample, Outlook, PhaseWishes
from edge_agent.planner.arrows import Arrows
from edge_agent.planner.cycle import CycleClock
from edge_agent.planner.delay import QueueModel
from edge_agent.planner.fairness import SideStreetGuard
from edge_agent.planner.horizon import OUTLOOK_S
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.limits import Limits, maximum_greens_s
from edge_agent.planner.neighbours import Neighbours
from edge_agent.planner.rings import Ending, RingWatch
from edge_agent.planner.search import Rhythm, Schedule, ScheduleSearch
from protocols.messages import PlanOrder

MAX_GAP_S = 5.0  # after a longer break in polling, what was known of the rings is void
REPLAN_S = 6.0  # at the longest; sooner as a green nears its end, and when a call or a green changes
EARLY_S = 6.0  # how far a coordinated green may end before its yield point
LATE_S = 6.0  # and any green after its force-off
PLANNED_SHARE = 0.8  # of its planned green, that a phase may have however late the signal is
MAX_WAIT_S = 135.0  # once a call has waited this long, or a cycle if that is longer, every green gives way

Lookout = Callable[[int], Mapping[str, Outlook]]  # given how many seconds ahead


class GreenPlanner:
    def __init__(self, signal: Signal, neighbours: Neighbours, limits: Limits | None = None) -> None:
        self.end_reasons: dict[int, str] = {}  # why each phase's green was last ended
        self._signal, self._neighbours = signal, neighbours
        self._limits = limits or Limits(maximum_greens_s(signal), holds=True)
        self._lanes = signal_lanes(signal)
        self._last_s = -math.inf
        self._restart()

    def _restart(self) -> None:
        self._watch = RingWatch(self._signal)
        self._clock = CycleClock(self._watch)
        self._search = ScheduleSearch(self._signal, self._watch)
        self._guard = SideStreetGuard(self._signal)
        self._arrows = Arrows(self._signal, self._watch)
        self._schedule: Schedule | None = None
        self._planned_for: tuple[set[int], set[int]] = set(), set()  # greens and calls
        self._replan_s = -math.inf

    def wishes(self, sample: ControllerSample, order: PlanOrder, look: Lookout, now_s: float) -> PhaseWishes:
        if not 0 <= now_s - self._last_s <= MAX_GAP_S:
            self._restart()
        self._last_s, watch = now_s, self._watch
        watch.observe(sample, order.timing.plan.sequence, now_s)
        self._clock.advance(order.timing, now_s)
        self._arrows.observe(now_s)
        if watch.green_since_s and self._outdated(now_s):
            self._replan(order, look, now_s)
        keep, end, schedule = set(watch.phases), set[int](), self._schedule
        for ending in watch.endings(now_s):
            if self._overdue(order, now_s) or (
                self._worth_ending(ending, order, schedule, now_s) if schedule else self._due(ending, now_s)
            ):
                end.update(ending.phases)
                self.end_reasons.update(dict.fromkeys(ending.phases, "planned"))
                if schedule and ending.at_barrier:
                    self._arrows.omit(schedule.omitted)
            elif not schedule and self._may_gap_out(ending, order, look(1)):
                keep.difference_update(ending.phases)
        return PhaseWishes(frozenset(keep - end), frozenset(end), self._arrows.calls, self._arrows.omitted)

    def longest_wait_s(self, now_s: float) -> float:
        return now_s - min(self._watch.called_since_s.values(), default=now_s)

    def _outdated(self, now_s: float) -> bool:
        """A change of calls matters only once some green could end."""
        watch, (greens, calls) = self._watch, self._planned_for
        if now_s >= self._replan_s or not watch.green_since_s.keys() <= greens:
            return True
        return watch.called_since_s.keys() != calls and self._free_in_s(now_s) < 1

    def _free_in_s(self, now_s: float) -> float:
        """Until the controller would first let a green end."""
        watch = self._watch
        ends_s = (max(map(watch.earliest_end_s, each.phases)) for each in watch.endings(now_s))
        return min(ends_s, default=math.inf) - now_s

    def _replan(self, order: PlanOrder, look: Lookout, now_s: float) -> None:
        """With no schedule, greens end as the coordinator's plan says."""
        self._schedule, self._replan_s = None, now_s + 0.9
        self._planned_for = set(self._watch.green_since_s), set(self._watch.called_since_s)
        outlook = self._with_callers(look(OUTLOOK_S)) if order.early_end else {}
        if not outlook or not all(seen.valid for seen in outlook.values()):
            return
        minor_weight = self._guard.minor_weight(outlook, order.major_weight, order.minor_weight, now_s)
        model = QueueModel(
            self._lanes, outlook, minor_weight / order.major_weight, self._neighbours.prices_s(now_s)
        )
        plan, rhythm = order.timing.plan, None
        if order.coordinated:
            rhythm = Rhythm(plan.coordinated_phases[0], self._clock.barrier_s() - now_s, plan.cycle_s)
        arrows = self._arrows.spare() if order.omit_arrows and self._limits.holds else frozenset()
        self._schedule = self._neighbours.unsent = self._search.plan(
            plan, outlook, model, arrows, rhythm, now_s
        )
        endings, yellows_s = self._watch.endings(now_s), self._schedule.yellows_s
        soonest_s = min((yellows_s[number] for each in endings for number in each.phases), default=math.inf)
        wait_s = max(soonest_s / 2, min(self._free_in_s(now_s) - 0.5, soonest_s), 1)
        self._replan_s += min(wait_s, REPLAN_S) - 1

    def _with_callers(self, outlook: Mapping[str, Outlook]) -> Mapping[str, Outlook]:
        """A detector's call proves that somebody waits, whatever the estimate says."""
        watch, outlook = self._watch, dict(outlook)
        for number in watch.called_since_s.keys() - watch.ped_called_since_s.keys():
            names = [row.group.id for row in self._lanes if row.own_phase == number]
            missing_veh = 1 - sum(outlook[name].queue_veh for name in names)
            if names and watch.phases[number].recall == "none" and missing_veh > 0:
                seen = outlook[names[0]]
                outlook[names[0]] = seen._replace(queue_veh=seen.queue_veh + missing_veh)
        return outlook

    def _overdue(self, order: PlanOrder, now_s: float) -> bool:
        cycle_s = order.timing.plan.cycle_s if order.coordinated or not self._schedule else 0
        return self.longest_wait_s(now_s) > max(MAX_WAIT_S, cycle_s)

    def _force_off_s(self, ending: Ending) -> float:
        return max(self._clock.force_off_s(number) for number in ending.phases)

    def _due(self, ending: Ending, now_s: float) -> bool:
        return now_s + 0.5 >= self._force_off_s(ending)

    def _may_gap_out(self, ending: Ending, order: PlanOrder, outlook: Mapping[str, Outlook]) -> bool:
        """An actuated phase is left to its own passage timer once its queue has gone."""
        return all(
            self._watch.phases[number].recall != "max"
            and number not in order.timing.plan.coordinated_phases
            and sum(outlook[row.group.id].queue_veh for row in self._lanes if row.own_phase == number) < 1
            for number in ending.phases
        )

    def _worth_ending(self, ending: Ending, order: PlanOrder, schedule: Schedule, now_s: float) -> bool:
        if order.coordinated:
            watch, plan, due_in_s = self._watch, order.timing.plan, self._force_off_s(ending) - now_s
            if due_in_s > EARLY_S and not set(ending.phases).isdisjoint(plan.coordinated_phases):
                return False
            if due_in_s < 1 - LATE_S and all(
                now_s - watch.green_since_s[n]
                > PLANNED_SHARE * (plan.splits_s[n] - watch.phases[n].clearance_s)
                for n in ending.phases
            ):
                return True
        return min(schedule.yellows_s.get(number, 0.0) for number in ending.phases) < 0.5
