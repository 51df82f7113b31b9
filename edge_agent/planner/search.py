"""Chooses when the coming stages end: the last choice, and variations of it, are tried on the queue model.

A schedule is a row of barriers: the seconds from now at which each coming stage ends. The search keeps the best row
from last time, makes 32 variations of it, and prices them all at once, so every array has an axis for the schedules.

For example, the arterial is green, and the last choice was [20, 45, 95]: its stage ends in 20 s, the side street's in
45 s, and the arterial's next in 95 s. Among the variations are [5, 45, 95], which ends the green now (5 s is its
clearance), [24, 49, 99], which puts everything off, and [20, 38, 95], which shortens the side street. `PhaseTimes`
turns each row into greens, and `QueueModel` turns those into vehicle-seconds. If they cost 910, 880 and 905
against 900, [24, 49, 99] is varied in the next round. Only the first barrier is ever acted on.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from corridor.model import Signal
from corridor.plan import Plan
from edge_agent.observations import Outlook
from edge_agent.planner.delay import QueueModel
from edge_agent.planner.horizon import DISCOUNT_S, OUTLOOK_S, Floats
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.leeway import Leeway
from edge_agent.planner.phase_times import Choices, PhaseTimes, Rotation, Times
from edge_agent.planner.rings import RingWatch, Stage
from edge_agent.planner.terms import NO_TERMS, Terms
from edge_agent.planner.variations import SET_ASIDE, TABLES, variation_table

ROUNDS = 2
PRIORITY_ROUNDS = 5  # The schedule that suits a bus is often far from the last one.
MORE_STAGES = 3  # planned beyond one time round
TRUSTED_S = 95.0  # a later barrier hardly touches the cost, and is put where it usually falls
BEYOND_PRICE = 10.0  # of being out of step by more than the leeway, which minimum times can force
GIVEN_BACK = 0.65  # of the waiting that running early seems to save
USUAL_GAIN = 0.25  # the weight of a stage's latest length in its usual length
# The queue model finds more capacity in any longer cycle. A street does not: in a long green, turn bays run dry or
# overflow. So with no cycle to keep, one longer than this share of the agency's has a price, unless it is still short.
LONG_CYCLE_SHARE, SHORT_CYCLE_S = 1.05, 100.0
LONG_CYCLE_PRICE = 1.5  # for each second beyond, and each vehicle that usually waits


class Rhythm(NamedTuple):
    """A cycle to keep: this phase's stage is next to end after `due_s`."""

    phase: int
    due_s: float
    cycle_s: float
    leeway: Leeway
    waiting_veh: float  # on average, weighted


class Schedule(NamedTuple):
    time_s: float
    yellows_s: dict[int, float]  # for each green that shows, from `time_s`
    omitted: tuple[int, ...]  # of the next stage
    model: QueueModel
    # By lane group and step.
    green: Floats
    queue_veh: Floats
    leaving_veh: Floats
    chosen: tuple[Rotation, Times, int] | None = None  # the schedules that were last tried, and the best

    def next_green_s(self, number: int) -> float | None:
        """When a phase that is not green will next turn green, if it is likely to."""
        if self.chosen is None:
            return None
        rotation, times, best = self.chosen
        starts_s = times.greens_s[best][(rotation.numbers == number) & (times.served[best] > 0.5)]
        starts_s = starts_s[int(number in self.yellows_s) :]
        return self.time_s + float(starts_s[0]) if len(starts_s) else None


class ScheduleSearch:
    def __init__(self, signal: Signal, watch: RingWatch) -> None:
        self._watch = watch
        self._lanes = signal_lanes(signal)
        self._stages: list[Stage] = []
        self._table = 0
        self._long_cycle_s = max(LONG_CYCLE_SHARE * signal.plan.cycle_s, SHORT_CYCLE_S)
        self._expected = {row.own_phase for row in self._lanes}
        self._expected.update(each.number for each in signal.phases if each.walk_s or each.recall != "none")

    def _likely_stages(self) -> list[Stage]:
        """An arrow for a shared lane seldom runs, as the green before it serves its callers. So it is not planned."""
        watch = self._watch
        likely = self._expected.union(watch.green_since_s)
        stages = [stage for stage in watch.stages if any(likely.intersection(ring) for ring in stage)]
        return stages if stages[1:] else watch.stages

    def _restart(self, plan: Plan, stages: list[Stage], stage: int, now_s: float) -> None:
        """The coordinator's splits are the first guess."""
        self._stages = stages
        count = len(stages) + MORE_STAGES
        self._rotations = [Rotation(stages, first, count, self._lanes) for first in range(len(stages))]
        self._usual_s = [float(sum(plan.splits_s[number] for number in each[0])) for each in stages]
        self._stage, self._entered_s = stage, -np.inf
        self._ended_s = np.full(len(stages), np.inf)  # when each stage last ended, or was skipped
        self._barriers_s = [now_s] + [np.inf] * (count - 1)
        rings = max(map(len, stages))
        self._extras_s, self._omits = np.zeros((2, rings), np.float32), np.zeros(rings, np.float32)

    def _follow(self, stage: int, now_s: float) -> None:
        """Drop the stages that have ended since the last plan."""
        steps = (stage - self._stage) % len(self._stages)
        if not steps and min(self._watch.green_since_s.values()) >= self._barriers_s[0] - 1:
            steps = len(self._stages)  # All the others were skipped.
        if steps:
            if (length_s := now_s - self._entered_s) < np.inf:
                self._usual_s[self._stage] += USUAL_GAIN * (
                    min(length_s, TRUSTED_S) - self._usual_s[self._stage]
                )
                self._ended_s[(self._stage + np.arange(steps)) % len(self._stages)] = now_s
            self._stage, self._entered_s = stage, now_s
            self._barriers_s = self._barriers_s[steps:] + [np.inf] * steps
            self._extras_s = np.array([self._extras_s[1] * (steps == 1), self._extras_s[1] * 0])
            self._omits = np.zeros_like(self._omits)

    def plan(
        self,
        base: Plan,
        outlook: Mapping[str, Outlook],
        model: QueueModel,
        arrows: frozenset[int],
        rhythm: Rhythm | None,
        now_s: float,
        terms: Terms = NO_TERMS,
    ) -> Schedule:
        """A green must be showing. `arrows` are those that may be left out."""
        watch = self._watch
        stages = self._likely_stages()
        stage = stages.index(watch.stages[watch.stage()])
        if stages != self._stages:
            self._restart(base, stages, stage, now_s)
        self._follow(stage, now_s)
        rotation = self._rotations[stage]
        usual_s = [self._usual_s[(stage + step) % len(self._stages)] for step in range(len(self._barriers_s))]
        expected_s = [min(max(self._barriers_s[0] - now_s, 0.0), OUTLOOK_S)]
        for barrier_s, length_s in zip(self._barriers_s[1:], usual_s[1:], strict=True):
            expected_s.append(
                barrier_s - now_s if barrier_s - now_s < TRUSTED_S else expected_s[-1] + length_s
            )
        phase_times = PhaseTimes(rotation, watch, outlook, model, expected_s, arrows, now_s)
        barriers_s = np.array(expected_s, np.float32)
        # In a fixed cycle, one stage's gain is another's loss, so the queues that any of them cuts must count alike.
        # With no cycle only the present stage's do: a queue that no green can clear would be cheapest never to serve.
        last_charged = rotation.round - 1 if rhythm else 0
        for _ in range(PRIORITY_ROUNDS if terms.arrivals else ROUNDS):
            choices = self._variations(barriers_s, usual_s, phase_times.needs_s, now_s)
            if rhythm:
                steps, due_s = _due_s(rotation, rhythm)
                span_s = rhythm.leeway.seconds
                choices.barriers_s[:, steps] = choices.barriers_s[:, steps].clip(
                    due_s - span_s, due_s + span_s
                )
            times = phase_times.times(choices)
            flows = model.run(*phase_times.green_shares(times))
            costs_veh_s = model.costs_veh_s(flows) + phase_times.costs_veh_s(times)
            costs_veh_s += model.cut_queues_veh_s(flows, times.barriers_s[:, last_charged])
            if rhythm:
                costs_veh_s += _out_of_step_veh_s(times.barriers_s[:, steps], due_s, rhythm)
            else:
                costs_veh_s += LONG_CYCLE_PRICE * model.waiting_veh * self._overlong_s(times, now_s)
            if terms.notice_s or terms.arrivals:
                costs_veh_s += terms.costs_veh_s(rotation, outlook, times, flows)
            best = int(costs_veh_s.argmin())
            barriers_s = times.barriers_s[best]
            self._extras_s, self._omits = (
                choices.extras_s[best].clip(-6, 20),
                choices.omits[best] * phase_times.omittable,
            )
        self._barriers_s = [now_s + each for each in barriers_s.tolist()[:-1]] + [np.inf]
        yellows_s = dict(
            zip(rotation.numbers[0].ravel().tolist(), times.yellows_s[best, 0].ravel().tolist(), strict=True)
        )
        yellows_s = {number: yellows_s.get(number, 0.0) for number in watch.green_since_s}
        return Schedule(
            now_s,
            yellows_s,
            tuple(rotation.numbers[1, self._omits > 0, 0].tolist()),
            model,
            flows.green[:, best],
            flows.queue_veh[:, best],
            flows.leaving_veh[:, best],
            (rotation, times, best),
        )

    def _overlong_s(self, times: Times, now_s: float) -> Floats:
        """For each schedule: by how much the cycle is too long, as a mean over the next end of each stage."""
        due_s = np.roll(self._ended_s, -self._stage) + self._long_cycle_s - now_s
        beyond_s: Floats = np.maximum(times.barriers_s[:, : len(due_s)] - due_s, 0).mean(axis=1)
        return beyond_s

    def _variations(self, barriers_s: Floats, usual_s: list[float], needs_s: Floats, now_s: float) -> Choices:
        watch, self._table = self._watch, (self._table + 1) % TABLES
        variations = variation_table(len(barriers_s), len(self._omits), self._table)
        lengths_s = barriers_s.copy()
        lengths_s[1:] -= barriers_s[:-1]
        lengths_s = (
            variations.planned * lengths_s
            + variations.usual * np.array(usual_s, np.float32)
            + variations.needed * needs_s
        )
        wanted_s = lengths_s.cumsum(axis=1) + variations.shifts_s
        soonest_s = max(
            max(watch.earliest_end_s(n) - now_s, 0) + watch.phases[n].clearance_s for n in watch.green_since_s
        )
        for row, moved in enumerate((1, 2, len(barriers_s)), start=1):
            wanted_s[row, :moved] -= barriers_s[0] - soonest_s
        wanted_s[1:SET_ASIDE, 0] = 0
        wanted_s[:, -1] = 2 * OUTLOOK_S
        return Choices(
            wanted_s, self._extras_s + variations.extras_s, np.abs(self._omits - variations.toggles)
        )


def _due_s(rotation: Rotation, rhythm: Rhythm) -> tuple[list[int], Floats]:
    """The coming stages of the coordinated phase, and when each is due to end."""
    steps = [
        at for at, stage in enumerate(rotation.stages[:-1]) if any(rhythm.phase in ring for ring in stage)
    ]
    return steps, (rhythm.due_s + rhythm.cycle_s * np.arange(len(steps))).astype(np.float32)


def _out_of_step_veh_s(barriers_s: Floats, due_s: Floats, rhythm: Rhythm) -> Floats:
    """Running a second early saves each waiting vehicle a second, but in a fixed cycle it must be given back.

    That falls beyond the horizon, so it is charged here. Otherwise a busy signal would always run early.
    """
    leeway = rhythm.leeway
    apart_s = np.abs(barriers_s - due_s)
    beyond_s = np.maximum(apart_s - leeway.seconds, 0)
    costs_veh_s = 0.5 * (leeway.price * apart_s**2 + BEYOND_PRICE * beyond_s**2)
    costs_veh_s += GIVEN_BACK * rhythm.waiting_veh * (due_s - barriers_s) * (due_s < OUTLOOK_S)
    return np.asarray(costs_veh_s @ np.exp(np.maximum(due_s, 0) / -DISCOUNT_S), np.float32)
