"""The plan's force-off points, for the cycle that the controller is really in."""

import math

from corridor.plan import phase_windows
from edge_agent.planner.rings import RingWatch
from protocols.messages import TimedPlan

MOST_LONGER, MOST_SHORTER = 0.2, 0.1  # of a cycle, on the way to a new offset


class CycleClock:
    """Counts a cycle each time the coordinated phase is left, so that late is never taken for early."""

    def __init__(self, watch: RingWatch) -> None:
        self._watch = watch
        self._timing: TimedPlan | None = None
        self._yield_s = math.nan  # when the first coordinated phase is next due to end
        self._leads_s: dict[int, float] = {}  # how long before that each phase is due to end
        self._anchor = 0
        self._lagging: set[int] = set()  # the phases that may still be green after it, before the barrier
        self._permissive_s = 0.0
        self._anchor_served = False
        self._to_go_s = 0.0  # from the coming yield point to the plan's
        self._stretch = 1.0  # of all the times before that yield point
        self.before: TimedPlan | None = None  # what the controller ran until the planner took over

    def advance(self, timing: TimedPlan, leeway_s: float, now_s: float) -> None:
        if timing != self._timing:
            # With leeway, the planner's own search finds the way to a new offset.
            (self._adopt if leeway_s else self._approach)(timing, now_s)
        cycle_s, greens = timing.plan.cycle_s, self._watch.green_since_s
        if self._anchor in greens:
            self._anchor_served = True
            # A call that comes after the yield point is served only while the rest of the cycle has room.
            waiting_s = min(self._watch.called_since_s.values(), default=now_s)
            late_s = max(self._permissive_s, min(leeway_s, cycle_s / 2))
            while waiting_s > self._yield_s + late_s:
                self._next_cycle(cycle_s)
        elif self._anchor_served and not greens.keys() <= self._lagging:
            self._anchor_served = False
            self._next_cycle(cycle_s)
        if abs(self._yield_s - now_s - cycle_s / 2) > cycle_s:  # Too far out of step to be worth catching up.
            self._yield_s = now_s + (self._yield_s + self._to_go_s - now_s) % cycle_s
            self._to_go_s, self._stretch = 0.0, 1.0

    def force_off_s(self, number: int) -> float:
        return self._yield_s - self._leads_s[number] * self._stretch

    def too_early_to_return(self, now_s: float) -> bool:
        """Whether the coordinated green, if it were next, would reach its maximum before its yield point."""
        watch = self._watch
        if any(number in self._lagging for number in watch.green_since_s):
            return False
        stage = watch.stages[(watch.stage() + 1) % len(watch.stages)]
        if not any(self._anchor in ring for ring in stage):
            return False
        longest_s = max(map(self._longest_s, stage))
        clearance_s = max(watch.phases[number].clearance_s for number in watch.green_since_s)
        return now_s + clearance_s + longest_s < self._yield_s

    def _longest_s(self, ring: tuple[int, ...]) -> float:
        """From the barrier until this ring's coordinated green reaches its maximum, after any arrows that are called.

        One ring is enough, as the other's green waits for it at the barrier.
        """
        watch = self._watch
        place = next(place for place, number in enumerate(ring) if number in self._lagging)
        leading = (watch.phases[number] for number in ring[:place] if number in watch.called_since_s)
        return sum(each.min_green_s + each.clearance_s for each in leading) + watch.max_greens_s[ring[place]]

    def barrier_s(self) -> float:
        """When the stage of the first coordinated phase is next due to end."""
        stage = next(stage for stage in self._watch.stages if any(self._anchor in ring for ring in stage))
        last = next(ring[-1] for ring in stage if self._anchor in ring)
        return self.force_off_s(last) + self._watch.phases[last].clearance_s

    def _next_cycle(self, cycle_s: float) -> None:
        self._yield_s += cycle_s
        self._take_up(cycle_s)

    def _take_up(self, left_s: float) -> None:
        """Spread a step towards the plan's offset over the time that is left until the yield point."""
        moved_s = min(max(self._to_go_s, -MOST_SHORTER * left_s), MOST_LONGER * left_s)
        self._yield_s, self._to_go_s = self._yield_s + moved_s, self._to_go_s - moved_s
        self._stretch = 1 + moved_s / left_s

    def _approach(self, timing: TimedPlan, now_s: float) -> None:
        """A jump to the new force-offs would take the whole change of offset out of the green that shows."""
        if (
            not self._timing
            and self.before
            and self.before.plan.splits_s.keys() == timing.plan.splits_s.keys()
        ):
            self._adopt(self.before, now_s)
        coming_s = {number: self.force_off_s(number) for number in self._leads_s}
        anchor, cycle_s, greens = self._anchor, timing.plan.cycle_s, self._watch.green_since_s
        self._adopt(timing, now_s)
        if anchor != self._anchor:
            return
        ahead = (number for number, due_s in coming_s.items() if number in greens or due_s >= now_s)
        first = min(ahead, key=coming_s.__getitem__, default=anchor)
        unmoved_s = coming_s[first] + self._leads_s[first]
        later_s = (self._yield_s - unmoved_s) % cycle_s
        longer = later_s / MOST_LONGER < (cycle_s - later_s) / MOST_SHORTER
        self._yield_s, self._to_go_s = unmoved_s, later_s if longer else later_s - cycle_s
        self._take_up(min(max(unmoved_s - now_s, 1.0), cycle_s))

    def _adopt(self, timing: TimedPlan, now_s: float) -> None:
        plan, phases = timing.plan, self._watch.phases
        self._timing, self._anchor = timing, plan.coordinated_phases[0]
        self._to_go_s, self._stretch = 0.0, 1.0
        windows = phase_windows(plan, phases)
        yield_s = windows[self._anchor].yellow_s
        self._leads_s = {
            number: (yield_s - window.yellow_s) % plan.cycle_s for number, window in windows.items()
        }
        rings = next(rings for rings in self._watch.groups if any(self._anchor in ring for ring in rings))
        own = next(ring for ring in rings if self._anchor in ring)
        anchor_end_s = sum(plan.splits_s[number] for number in own[: own.index(self._anchor) + 1])
        self._lagging = set()
        for ring in rings:
            resting = next((number for number in ring if number in plan.coordinated_phases), ring[-1])
            for place, number in enumerate(ring):
                # With no barrier to cross, the phases after the coordinated one belong to the next cycle.
                if len(self._watch.groups) > 1 or place <= ring.index(resting):
                    end_s = sum(plan.splits_s[earlier] for earlier in ring[: place + 1])
                    clearance_s = phases[self._anchor].clearance_s - phases[number].clearance_s
                    self._leads_s[number] = anchor_end_s - end_s - clearance_s
                    if place >= ring.index(resting):
                        self._lagging.add(number)
        others = [number for number in plan.splits_s if number not in self._lagging]
        spare_s = (plan.splits_s[n] - phases[n].min_green_s - phases[n].clearance_s for n in others)
        self._permissive_s = max(spare_s, default=0.0)
        near_s = now_s + plan.cycle_s / 2 if math.isnan(self._yield_s) else self._yield_s
        self._yield_s = near_s + math.remainder(timing.zero_s + yield_s - near_s, plan.cycle_s)
