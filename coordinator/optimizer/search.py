"""From the running plans to better ones: scan cycles, place offsets, then refine by Newton steps.

Every point visited is feasible, so the search can stop at any moment with the best so far.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.optimizer.bounds import cycle_range_s, variable_bounds
from coordinator.optimizer.greens import phase_loads
from coordinator.optimizer.jit import Floats
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.newton import Newton
from coordinator.optimizer.offsets import best_offsets, moved_block
from coordinator.optimizer.problem import Problem
from coordinator.optimizer.sequences import lead_lag_choices
from corridor.capacity import START_LOSS_S
from protocols.messages import TimedPlan

CYCLE_RATIO = 1.08  # between neighbouring cycles of the scan
SEEDS_TRIED = 3  # the best of the scan get a first Newton step each
MAX_CUTS = 8
_COARSE = tuple(k / 12 for k in range(1, 12))
BLOCK_SHARES = (_COARSE, _COARSE, (-0.05, -0.02, 0.02, 0.05))
MAX_HESSIANS = 3


class Solution(NamedTuple):
    timings: list[TimedPlan]
    before_s: float  # model delay of the plans given
    after_s: float  # of `timings`, with the price of the transition
    timed_out: bool


class _Point(NamedTuple):
    delay_s: float
    x: Floats
    model: DelayModel


def _best(*points: _Point) -> _Point:
    return min(points, key=lambda point: point.delay_s)


def optimize(problem: Problem, out_of_time: Callable[[], bool] = lambda: False) -> Solution:
    timings = [state.timing for state in problem.signals]
    model = DelayModel(problem, [timing.plan.sequence for timing in timings])
    x = model.variables(timings)
    before_s = model.delay_s(x)
    search = _Search(out_of_time)
    best = search.refined(search.feasible(model, x), 1)
    if problem.stage != "minor" and not problem.hold_coordination:
        seeds = sorted(search.scan(best), key=lambda point: point.delay_s)[:SEEDS_TRIED]
        best = _best(best, *(search.refined(seed, 1) for seed in seeds))
        for shares in BLOCK_SHARES:
            best = search.refined(search.with_blocks_moved(best, shares), 1)
        if problem.tuning.lead_lag:
            best = search.with_lead_lag(best)
    best = search.in_whole_seconds(best)
    timings = best.model.timings(best.x)
    return Solution(timings, before_s, best.model.delay_s(best.model.variables(timings)), out_of_time())


class _Search:
    def __init__(self, out_of_time: Callable[[], bool]) -> None:
        self._out_of_time = out_of_time

    def feasible(self, model: DelayModel, x: Floats) -> _Point:
        """The nearest point within bounds; the running plans may lie outside the engineer's range."""
        x = x.copy()
        low_s, high_s = cycle_range_s(model, x[model.repeats_at])
        if low_s > high_s:
            x[model.repeats_at] = 1
        x = x.clip(*variable_bounds(model, x))
        return _Point(model.delay_s(x), x, model)

    def refined(self, point: _Point, max_hessians: int, *, keep_cycle: bool = False) -> _Point:
        if self._out_of_time():
            return point
        lows, highs = variable_bounds(point.model, point.x)
        if keep_cycle:
            lows[0] = highs[0] = point.x[0]
        return _Point(
            *Newton(point.model, self._out_of_time).descend(point.x, lows, highs, max_hessians), point.model
        )

    def with_offsets(self, point: _Point, rounds: int = 2) -> _Point:
        """New offsets change the platoons that they were chosen for, so choose more than once."""
        model, x = point.model, point.x
        lows, highs = variable_bounds(model, x)
        for _ in range(rounds):
            if self._out_of_time():
                break
            x = best_offsets(model, x, lows, highs)
            point = _best(point, _Point(model.delay_s(x), x, model))
        return point

    def with_blocks_moved(self, point: _Point, shares: Sequence[float]) -> _Point:
        """Cut the street at a link. Move all that lies beyond it as one, then the next signal alone.

        Over short links a platoon passes several signals, which `with_offsets` cannot see. On a long street
        the links take turns from stage to stage.
        """
        model = point.model
        lows, highs = variable_bounds(model, point.x)
        links, first = len(model.anchors_at) - 1, model.problem.turn * MAX_CUTS
        for cut in (1 + (first + k) % links for k in range(min(links, MAX_CUTS))):
            for block in (slice(cut, None), slice(cut, cut + 1))[: 1 + (cut < links)]:
                for x in [moved_block(model, point.x, block, share).clip(lows, highs) for share in shares]:
                    if self._out_of_time():
                        return point
                    point = _best(point, _Point(model.delay_s(x), x, model))
        return point

    def scan(self, start: _Point) -> Iterator[_Point]:
        model = start.model
        pinned = np.array([state.pinned for state in model.problem.signals])
        single = np.where(pinned, start.x[model.repeats_at], 1.0)
        low_s, high_s = cycle_range_s(model, single)
        count = 1 + round(np.log(max(high_s, low_s) / low_s) / np.log(CYCLE_RATIO))
        for cycle_s in np.unique(np.geomspace(low_s, high_s, count).round()):
            if self._out_of_time():
                return
            x = start.x.copy()
            x[0], x[model.repeats_at] = cycle_s, single
            point = self.with_offsets(_best(self.feasible(model, x), *self._textbook(model, x)))
            yield point
            if model.problem.tuning.half_cycles and (halved := self._halved(point)) is not point:
                yield self.with_offsets(halved, 1)

    def _textbook(self, model: DelayModel, x: Floats) -> Iterator[_Point]:
        """Webster's splits, in proportion to flow ratios; and all spare time to the coordinated phases."""
        lows, highs = variable_bounds(model, x)
        webster, arterial = x.copy(), x.copy()
        for index, (state, layout) in enumerate(zip(model.problem.signals, model.layouts, strict=True)):
            ratios = {number: load.flow_ratio + 1e-3 for number, load in phase_loads(state).items()}
            lost_s = {number: phase.clearance_s + START_LOSS_S for number, phase in layout.phases.items()}
            critical = [
                p for rings in layout.groups for p in max(rings, key=lambda r: sum(ratios[p] for p in r))
            ]
            green_s = x[0] / x[model.repeats_at[index]] - sum(lost_s[number] for number in critical)
            per_ratio_s = green_s / sum(ratios[number] for number in critical)
            wanted_s = {number: lost_s[number] + ratio * per_ratio_s for number, ratio in ratios.items()}
            webster[model.fractions_at[index]] = layout.fractions(wanted_s)
            coordinated = state.signal.plan.coordinated_phases
            arterial[model.fractions_at[index]] = layout.fractions(
                {number: low_s + green_s * (number in coordinated) for number, low_s in layout.lows_s.items()}
            )
        return (self.feasible(model, each.clip(lows, highs)) for each in (webster, arterial))

    def _halved(self, point: _Point) -> _Point:
        """Let each signal run twice a cycle where it fits and pays, at the best of a few offsets."""
        model = point.model
        for index, (state, layout) in enumerate(zip(model.problem.signals, model.layouts, strict=True)):
            if state.pinned or 2 * layout.min_cycle_s > point.x[0] or self._out_of_time():
                continue
            x = point.x.copy()
            x[model.repeats_at[index]] = 2
            low_s, high_s = cycle_range_s(model, x[model.repeats_at])
            if low_s <= x[0] <= high_s and (x[model.repeats_at] == 1).any():
                for share in (-1 / 4, -1 / 8, 0, 1 / 8):
                    x[model.anchors_at[index]] = model.anchors_now_s[index] + share * x[0]
                    point = _best(point, self.feasible(model, x))
        return point

    def with_lead_lag(self, best: _Point) -> _Point:
        """A live stage reviews one signal's order, since each trial rebuilds the model."""
        problem = best.model.problem
        indexes = [
            index
            for index, state in enumerate(problem.signals)
            if not (state.pinned or state.keeps_order)
            and any(lead_lag_choices(state.signal, state.timing.plan.sequence))
        ]
        for index in [indexes[problem.turn % len(indexes)]] if problem.live and indexes else indexes:
            best = self.in_whole_seconds(best)
            timings = best.model.timings(best.x)
            sequences = [timing.plan.sequence for timing in timings]
            trials = []
            for sequence in lead_lag_choices(problem.signals[index].signal, sequences[index]):
                if self._out_of_time():
                    break
                model = DelayModel(problem, [*sequences[:index], sequence, *sequences[index + 1 :]])
                trials.append(self.with_offsets(self.feasible(model, model.variables(timings))))
            best = _best(best, self.refined(_best(*trials), 3)) if trials else best
        return best

    def in_whole_seconds(self, point: _Point) -> _Point:
        """Round the cycle first, and let the rest settle round it."""
        model, x = point.model, point.x.copy()
        unit_s = x[model.repeats_at].max()
        x[0] = unit_s * round(x[0] / unit_s)
        return self.refined(_Point(model.delay_s(x), x, model), MAX_HESSIANS, keep_cycle=True)
