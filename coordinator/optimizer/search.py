"""From the running plans to better ones: scan cycles, place offsets, then refine by Newton steps.

Every point visited is a valid plan, so the search can stop at any moment with the best so far.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.optimizer.agency import agency_rating
from coordinator.optimizer.bounds import cycle_range_s, variable_bounds
from coordinator.optimizer.graph import cuts
from coordinator.optimizer.harm import Rating, harm_done
from coordinator.optimizer.jit import Floats
from coordinator.optimizer.model import DelayModel
from coordinator.optimizer.newton import Newton
from coordinator.optimizer.offsets import best_move, nearest_s, offset_choices, offset_prices
from coordinator.optimizer.problem import Problem
from coordinator.optimizer.sequences import lead_lag_choices
from protocols.messages import TimedPlan

CYCLE_RATIO = 1.07  # between neighbouring cycles of the scan
SCAN_LIMIT = 1.12  # the scan ends where delay is this much above the best, and rising
GENTLE = 0.4  # the share of the price of harm under which the wide search runs
STRICTNESSES = (1.0, 4.0, 16.0)  # multiples of that price, tried in turn while the plan found does harm
SEEDS_TRIED = 2  # the best of the scan, whose offsets are tried on the whole model
MAX_CUTS = 8
COARSE_SHARES = tuple(k / 8 for k in range(1, 8))
FINE_SHARES = (-0.12, -0.06, 0.06, 0.12)
FEW_STEPS, STEPS, MANY_STEPS = 4, 8, 24


class Solution(NamedTuple):
    timings: list[TimedPlan]
    before_s: float  # the objective for the plans given
    after_s: float  # for `timings`, with the price of the transition
    timed_out: bool
    agency: Rating[float]
    running: Rating[float]  # of the plans given
    new: Rating[float]
    harm: str  # what `timings` would make worse than the agency's plans do; empty if nothing
    offset_prices: list[float]  # by signal, at `timings`


class _Point(NamedTuple):
    delay_s: float
    x: Floats
    model: DelayModel


class _End(NamedTuple):
    """Plans in whole seconds."""

    point: _Point
    timings: list[TimedPlan]
    rating: Rating[float]
    harm: str


def _at(model: DelayModel, x: Floats) -> _Point:
    return _Point(model.delay_s(x), x, model)


def _best(*points: _Point) -> _Point:
    return min(points, key=lambda point: point.delay_s)


def optimize(problem: Problem, out_of_time: Callable[[], bool] = lambda: False) -> Solution:
    timings, agency = [state.timing for state in problem.signals], agency_rating(problem)
    model = DelayModel(problem, [timing.plan.sequence for timing in timings], agency)
    x = model.variables(timings)
    before_s, running = model.delay_s(x), model.rating(x)
    search = _Search(out_of_time)
    best, ends = search.feasible(model, x), []
    if problem.explore and problem.stage != "minor" and not problem.hold_coordination:
        # A network may not get through the wide search in time, so it first makes sure of a good plan nearby.
        if pressed := problem.live and bool(problem.routes or len(model.graph.forests)):
            ends.append(search.finished(search.with_offsets(best), agency))
            best = ends[0].point
        best = search.explored(best, 0 if pressed else problem.restarts)
        if problem.tuning.lead_lag:
            best = search.with_lead_lag(best)
    ends.append(search.finished(best, agency))
    (after_s, x, model), timings, new, harm = min(ends, key=lambda end: (bool(end.harm), end.point.delay_s))
    prices = offset_prices(model, x) if problem.live else []
    return Solution(timings, before_s, after_s, out_of_time(), agency, running, new, harm, prices)


class _Search:
    def __init__(self, out_of_time: Callable[[], bool]) -> None:
        self._out_of_time = out_of_time
        self._newtons: dict[DelayModel, Newton] = {}
        self._bounds: dict[tuple[DelayModel, bytes], tuple[Floats, Floats]] = {}

    def finished(self, best: _Point, agency: Rating[float]) -> _End:
        model = best.model
        for strictness in STRICTNESSES:
            model.set_strictness(strictness)
            best = self.in_whole_seconds(_at(model, best.x))
            timings = model.timings(best.x)
            x = model.variables(timings)
            new = model.rating(x)
            if not (harm := harm_done(model.problem, new, agency)) or self._out_of_time():
                break
        model.set_strictness(1.0)
        return _End(_at(model, x), timings, new, harm)

    def explored(self, start: _Point, restarts: int) -> _Point:
        model, chance = start.model, random.Random(start.model.problem.turn)
        model.set_strictness(GENTLE)
        near = self.refined(_at(model, start.x), STEPS)
        seeds = sorted([near, *self.scan(near)], key=lambda point: point.delay_s)
        found = [self.settled(seed, COARSE_SHARES) for seed in seeds[: SEEDS_TRIED + restarts // 4]]
        for _ in range(restarts):
            found.append(self.settled(self.shaken(_best(*chance.choices(found, k=3)), chance), COARSE_SHARES))
        model.set_strictness(1.0)
        found.sort(key=lambda point: point.delay_s)
        points = [self.refined(_at(model, point.x), STEPS) for point in found[: 1 + restarts // 2]]
        best = _best(start, *points)
        for _ in range(restarts // 4):
            best = _best(
                best, self.settled(self.settled(self.shaken(best, chance), COARSE_SHARES), FINE_SHARES)
            )
        return self.settled(best, FINE_SHARES)

    def bounds(self, model: DelayModel, x: Floats) -> tuple[Floats, Floats]:
        """Within one search, what is held fixed is the same at every point."""
        key = model, x[model.repeats_at].tobytes()
        if key not in self._bounds:
            self._bounds[key] = variable_bounds(model, x)
        return self._bounds[key]

    def feasible(self, model: DelayModel, x: Floats) -> _Point:
        """The nearest point within bounds; the running plans may lie outside the engineer's range."""
        lows, highs = self.bounds(model, x)
        if lows[0] > highs[0]:
            x = x.copy()
            x[model.repeats_at] = 1
        return _at(model, x.clip(*self.bounds(model, x)))

    def refined(self, point: _Point, steps: int, *, keep_cycle: bool = False, fresh: bool = False) -> _Point:
        if self._out_of_time():
            return point
        model, (lows, highs) = point.model, self.bounds(point.model, point.x)
        if keep_cycle:
            lows, highs = lows.copy(), highs.copy()
            lows[0] = highs[0] = point.x[0]
        if model not in self._newtons:
            self._newtons[model] = Newton(model, self._out_of_time)
        return _at(model, self._newtons[model].descend(point.x, lows, highs, steps, fresh=fresh))

    def with_offsets(self, point: _Point) -> _Point:
        if self._out_of_time():
            return point
        model = point.model
        return _best(
            point, *(_at(model, x) for x in offset_choices(model, point.x, *self.bounds(model, point.x)))
        )

    def settled(self, point: _Point, shares: Sequence[float]) -> _Point:
        """Cut the street at a link. Move all that lies beyond it as one, or the next signal alone. Then refine.

        Over short links a platoon passes several signals, which `with_offsets` cannot see. On a long street
        the links take turns from stage to stage.
        """
        model, x = point.model, point.x
        links, first = cuts(model.graph, model.problem.turn), model.problem.turn * MAX_CUTS
        for blocks in (links[(first + k) % len(links)] for k in range(min(len(links), MAX_CUTS))):
            if self._out_of_time():
                break
            x = best_move(model, x, blocks, shares, *self.bounds(model, x))
        return self.refined(_at(model, x), STEPS)

    def shaken(self, point: _Point, chance: random.Random) -> _Point:
        """With a somewhat different cycle, and a run of neighbours at another offset."""
        model, x = point.model, point.x.copy()
        x[0] *= chance.uniform(1 / CYCLE_RATIO, CYCLE_RATIO)
        for _ in range(2):
            first = chance.randrange(len(model.anchors_at))
            x[model.anchors_at[first : first + chance.randint(1, 3)]] += chance.random() * x[0]
        x[model.anchors_at] = nearest_s(model, x, x[model.anchors_at])
        return self.refined(self.feasible(model, x), FEW_STEPS)

    def scan(self, start: _Point) -> Iterator[_Point]:
        """Outwards from the start's cycle. Each cycle begins with the splits that suited the one before."""
        model, best_s = start.model, start.delay_s
        pinned = np.array([state.pinned for state in model.problem.signals])
        single = np.where(pinned, start.x[model.repeats_at], 1.0)
        low_s, high_s = cycle_range_s(model, single)
        count = 1 + round(np.log(max(high_s, low_s) / low_s) / np.log(CYCLE_RATIO))
        cycles_s = np.unique(np.geomspace(low_s, high_s, count).round())
        middle = int(np.abs(cycles_s - start.x[0]).argmin())
        for outwards_s in (cycles_s[middle::-1], cycles_s[middle + 1 :]):
            last = start
            for cycle_s in outwards_s:
                if self._out_of_time():
                    return
                x = last.x.copy()
                x[0], x[model.repeats_at] = cycle_s, single
                point = self.with_offsets(_best(self.feasible(model, x), self._websters(model, x)))
                point = self.with_offsets(self.refined(point, FEW_STEPS, keep_cycle=True))
                yield point
                if model.problem.tuning.half_cycles and (halved := self._halved(point)) is not point:
                    yield self.with_offsets(halved)
                if point.delay_s > max(SCAN_LIMIT * best_s, last.delay_s):
                    break
                last, best_s = point, min(best_s, point.delay_s)

    def _websters(self, model: DelayModel, x: Floats) -> _Point:
        """Webster's splits, in proportion to flow ratios."""
        webster = x.copy()
        for index, (layout, loads) in enumerate(zip(model.layouts, model.objective.loads, strict=True)):
            cycle_s = x.item(0) / x.item(model.repeats_at[index])
            webster[model.fractions_at[index]] = layout.websters_fractions(loads, cycle_s)
        return self.feasible(model, webster)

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
                orders = [*sequences[:index], sequence, *sequences[index + 1 :]]
                model = DelayModel(problem, orders, best.model.agency)
                trials.append(self.with_offsets(self.feasible(model, model.variables(timings))))
            best = (
                _best(best, self.settled(self.refined(_best(*trials), STEPS), FINE_SHARES))
                if trials
                else best
            )
        return best

    def in_whole_seconds(self, point: _Point) -> _Point:
        """Round the cycle first, and let the rest settle round it."""
        point = self.refined(point, MANY_STEPS, fresh=True)
        model, x = point.model, point.x.copy()
        unit_s = x[model.repeats_at].max()
        x[0] = unit_s * round(x[0] / unit_s)
        return self.refined(_at(model, x), STEPS, keep_cycle=True)
