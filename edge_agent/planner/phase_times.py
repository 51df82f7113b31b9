"""The phases that the controller will serve, stage by stage, and their times under a choice of barriers.

A stage is a barrier group, or one phase where only one ring has any. In each stage one phase of each ring
takes the time that the others leave; those last as long as their queues. A phase that nobody has called yet
counts by the chance that somebody will.

For example, a ring has the arrow 3 and the through phase 4, each with 5 s of clearance, and a schedule gives their
stage the seconds from 20 to 60. The arrow's queue needs 7 s, so it is green from 20 to 27, and phase 4 from 32 to 55.
Had the arrow only an even chance of a call, it would take half of its 12 s, and phase 4 would begin at 26. Had the
schedule ended the stage at 35, the barrier would be pushed back until phase 4 had its minimum green.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from corridor.capacity import END_GAIN_S, START_LOSS_S
from edge_agent.observations import Outlook
from edge_agent.planner.delay import QueueModel
from edge_agent.planner.dilemma import yellow_prices_veh_s
from edge_agent.planner.horizon import DISCOUNT_S, EDGES_S, OUTLOOK_S, STEPS_S, Floats
from edge_agent.planner.lane_groups import GroupService
from edge_agent.planner.rings import RingWatch, Stage

SLACK_S = 4.5  # green beyond the expected queue, for a phase whose turn has not come
MAX_QUEUE_GREEN_S = 30.0
CALL_LEAD_S = 4.0  # a call must be in by the yellow before
RIGHT_ON_RED_CALLS = 0.5  # the rest are gone before their phase comes
LONG_WAIT_S = 115.0  # a call that waits longer is charged by the square
OMISSION_VEH_S = 8.0  # an arrow is left out only for a clear gain
MAX_OMITTED_VEH = 3.0  # and never with a longer queue than this
_LEAST_CHANCE = 0.02
_FOR_EVER_S = 1000.0


class Choices(NamedTuple):
    """Schedules, a row each."""

    barriers_s: Floats  # when each stage ends, clearance and all
    extras_s: Floats  # by ring, in the first two stages: more green for phases that last as their queues do
    omits: Floats  # by ring: 1 to leave out the next stage's leading arrow


class Times(NamedTuple):
    """By schedule, stage, ring and place."""

    barriers_s: Floats  # by schedule and stage; none is sooner than the minimum times allow
    greens_s: Floats
    yellows_s: Floats
    served: Floats  # the chance of it


class Rotation:
    """The stages that follow from one of them, and the lane groups that each of their phases serves."""

    def __init__(
        self, stages: Sequence[Stage], first: int, count: int, lanes: Sequence[GroupService]
    ) -> None:
        self.stages = [stages[(first + step) % len(stages)] for step in range(count)]
        self.round = len(stages)  # the step at which the first stage comes again
        rings = [ring for stage in stages for ring in stage]
        self.numbers = np.zeros((count, max(map(len, stages)), max(map(len, rings))), int)
        for step, stage in enumerate(self.stages):
            for index, ring in enumerate(stage):
                self.numbers[step, index, : len(ring)] = ring
        self.lanes = lanes
        self.rows = {
            number: [at for at, row in enumerate(lanes) if row.own_phase == number]
            for ring in rings
            for number in ring
        }
        self.loads = {
            number: max((_load(row) for row in lanes if number in row.protected), default=0.0)
            for number in self.rows
        }
        served = [row.protected for row in lanes] + [row.yielding for row in lanes if row.yielding]
        self.serves = np.array([np.isin(self.numbers.ravel(), phases) for phases in served], np.float32)


def _load(row: GroupService) -> float:
    """Through traffic comes first, and right turns last, when choosing the phase that takes spare time."""
    turn = row.group.main_movement.turn
    return (turn != "right") * row.group.volume_vph / row.group.sat_flow_vph + (turn == "through")


class _Service(NamedTuple):
    chance: float = 0.0
    least_s: float = 0.0
    clearance_s: float = 0.0
    queue_s: float = 0.0  # the green that its queue needs
    growth: float = 0.0  # of that, for each second that its stage is put off
    start_loss_s: float = 0.0
    walker: float = 0.0
    wait_left_s: float = math.inf
    spare_arrow: float = 0.0
    fills: float = 0.0
    most_s: float = 0.0  # the green that its maximum allows


class PhaseTimes:
    """The rotation at one instant. `expected_s` are the barriers as last planned."""

    def __init__(
        self,
        rotation: Rotation,
        watch: RingWatch,
        outlook: Mapping[str, Outlook],
        model: QueueModel,
        expected_s: Sequence[float],
        arrows: frozenset[int],
        now_s: float,
    ) -> None:
        self._rotation, self._watch, self._arrows, self._now_s = rotation, watch, arrows, now_s
        self._walker_weight = model.walker_weight
        self._seen = [outlook[row.group.id] for row in rotation.lanes]
        self._arrived_veh = model.arrivals_veh.cumsum(axis=1)
        prices_veh_s = yellow_prices_veh_s(rotation.lanes, outlook, model.arrivals_veh, model.caught_veh_s)
        self._yellow_prices_veh_s = np.zeros((rotation.numbers.max() + 1, OUTLOOK_S), np.float32)
        for number in prices_veh_s.keys() & rotation.rows.keys():
            self._yellow_prices_veh_s[number] = prices_veh_s[number]
        self._expected_s = np.array(expected_s[:-1], np.float32)
        count, rings, places = rotation.numbers.shape
        self._leads_s = np.zeros((count, rings), np.float32)
        table = [[[_Service()] * places for _ in range(rings)] for _ in range(count)]
        served_s: dict[int, float] = {}
        for step, stage in enumerate(rotation.stages):
            start_s = expected_s[step - 1] if step else 0.0
            due = []
            for index, ring in enumerate(stage):
                numbers = ring
                if not step:
                    numbers, self._leads_s[0, index] = watch.remaining(ring, now_s)
                for number in numbers:
                    table[step][index][ring.index(number)] = self._service(
                        number, step, start_s, served_s.get(number)
                    )
                    served_s[number] = expected_s[step]
                if numbers:
                    due.append((index, ring.index(max(numbers, key=rotation.loads.__getitem__))))
            # If the stage runs at all, dual entry gives each ring a green.
            chance = max((service.chance for in_ring in table[step] for service in in_ring), default=0.0)
            for index, place in due:
                service = table[step][index][place]
                least_s = service.least_s * service.chance / chance
                table[step][index][place] = service._replace(
                    chance=chance, least_s=least_s, spare_arrow=0.0, fills=1.0
                )
        flat = [
            value for in_stage in table for in_ring in in_stage for service in in_ring for value in service
        ]
        (
            self._chance,
            self._least_s,
            self._clearance_s,
            self._queue_s,
            self._growth,
            self._start_loss_s,
            self._walker,
            self._wait_left_s,
            self._spare_arrow,
            self._fills,
            self._most_s,
        ) = (
            np.array(flat, np.float32)
            .reshape(-1, len(_Service._fields))
            .T.copy()
            .reshape(-1, count, rings, places)
        )
        self._stretch_s = (self._fills * np.maximum(self._most_s - self._least_s, 0)).sum(axis=2)
        # A maximum counts only from a conflicting call, and the last stage fills the horizon.
        self._stretch_s[:-1] += OUTLOOK_S * (1 - self._chance[1:].max(axis=(1, 2)))[:, None]
        self._stretch_s[-1] = _FOR_EVER_S
        self.omittable: Floats = self._spare_arrow[1, :, 0]
        clearing_s = self._chance * (np.maximum(self._queue_s, self._least_s) + self._clearance_s)
        self.needs_s: Floats = clearing_s.sum(axis=2).max(axis=1)  # for each stage to clear its queues

    def _service(self, number: int, step: int, start_s: float, served_s: float | None) -> _Service:
        """`served_s` is when the phase's previous stage ends, if that too is still to come."""
        watch, now_s, phase = self._watch, self._now_s, self._watch.phases[number]
        since_s = max(start_s - (served_s or 0.0), 0.0)
        coming_veh, queue_s, growth = self._demand(number, start_s, None if served_s is None else since_s)
        if not step and number in watch.green_since_s:
            loss_s = max(watch.green_since_s[number] + START_LOSS_S - now_s, 0.0)
            least_s = max(watch.earliest_end_s(number) - now_s, 0.0)
            most_s = min(max(watch.latest_end_s(number, now_s) - now_s, least_s), _FOR_EVER_S)
            return _Service(1.0, least_s, phase.clearance_s, queue_s + loss_s, 0.0, loss_s, most_s=most_s)
        called = served_s is None and number in watch.called_since_s
        # A button that is pressed after the walk is answered only by the phase's next green.
        next_walk = served_s is None or (number in watch.green_since_s and step == self._rotation.round)
        walker = next_walk and number in watch.ped_called_since_s
        walk = 1.0 if walker or phase.ped_recall else -math.expm1(-phase.ped_calls_per_h / 3600 * since_s)
        chance = 1.0
        if not (called or walker) and phase.recall == "none":
            chance = max(1 - math.exp(-coming_veh) * (1 - walk), _LEAST_CHANCE)
        return _Service(
            chance,
            phase.min_green_s + walk / chance * max(phase.ped_time_s - phase.min_green_s, 0.0),
            phase.clearance_s,
            queue_s / chance + SLACK_S,
            growth,
            START_LOSS_S * chance,
            walker,
            watch.called_since_s[number] + LONG_WAIT_S - now_s if called else math.inf,
            number in self._arrows and coming_veh <= MAX_OMITTED_VEH,
            most_s=min(watch.max_greens_s[number], _FOR_EVER_S),
        )

    def _demand(self, number: int, start_s: float, since_s: float | None) -> tuple[float, float, float]:
        """Callers by the start of a phase's stage, the green for its longest queue, and how fast that grows."""
        coming_veh, worst = 0.0, (0.0, 0.0)
        for at in self._rotation.rows[number]:
            row, seen = self._rotation.lanes[at], self._seen[at]
            flow_vps, sat_vps = seen.flow_vph / 3600, seen.sat_flow_vph / 3600
            if since_s is None:
                second = min(int(start_s - CALL_LEAD_S), OUTLOOK_S)
                queue_veh = seen.queue_veh + (self._arrived_veh.item(at, second - 1) if second > 0 else 0.0)
            else:  # About half of a left turn that has both will have gone through gaps.
                queue_veh = flow_vps * since_s * (0.5 if row.yielding and row.protected else 1.0)
            coming_veh += queue_veh * (RIGHT_ON_RED_CALLS if row.right_on_red else 1.0)
            if not row.right_on_red:
                net_vps = max(sat_vps - flow_vps, 0.3 * sat_vps, 0.01)
                worst = max(worst, (queue_veh / net_vps, flow_vps / net_vps))
        return coming_veh, *worst

    def times(self, choices: Choices) -> Times:
        wanted_s = choices.barriers_s
        put_off_s = np.zeros_like(wanted_s)
        put_off_s[:, 1:] = wanted_s[:, :-1] - self._expected_s
        green_s = np.minimum(self._queue_s + self._growth * put_off_s[..., None, None], MAX_QUEUE_GREEN_S)
        green_s[:, :2] += choices.extras_s[..., None]
        green_s = np.maximum(np.minimum(green_s, self._most_s) * (1 - self._fills), self._least_s)
        served = np.repeat(self._chance[None], len(wanted_s), axis=0)
        served[:, 1, :, 0] *= 1 - choices.omits * self.omittable
        lengths_s = served * (green_s + self._clearance_s)
        rings_s = lengths_s.sum(axis=3) + self._leads_s
        soonest_s = rings_s.max(axis=2).cumsum(axis=1)
        barriers_s = soonest_s + np.maximum.accumulate(np.maximum(wanted_s - soonest_s, 0), axis=1)
        starts_s = np.zeros_like(barriers_s)
        starts_s[:, 1:] = barriers_s[:, :-1]
        # A stage ends by itself once all its rings have reached their maximums.
        excess_s = np.maximum(barriers_s - starts_s - (rings_s + self._stretch_s).max(axis=2), 0)
        if excess_s.any():
            barriers_s -= excess_s.cumsum(axis=1)
            starts_s[:, 1:] = barriers_s[:, :-1]
        lengths_s += self._fills * ((barriers_s - starts_s)[..., None] - rings_s)[..., None]
        ends_s = (starts_s[..., None] + self._leads_s)[..., None] + lengths_s.cumsum(axis=3)
        return Times(barriers_s, ends_s - lengths_s, ends_s - served * self._clearance_s, served)

    def green_shares(self, times: Times) -> tuple[Floats, Floats]:
        """The effective green in each step: protected for every lane group, and permitted for those that yield."""
        schedules, groups = len(times.barriers_s), len(self._rotation.lanes)
        from_s = (times.greens_s + self._start_loss_s).reshape(schedules, -1, 1)
        to_s = (times.yellows_s + END_GAIN_S * times.served).reshape(schedules, -1, 1)
        shown_s = np.minimum(to_s, EDGES_S[1:])
        shown_s -= np.maximum(from_s, EDGES_S[:-1])
        shares = (
            (self._rotation.serves @ np.maximum(shown_s, 0, out=shown_s) / STEPS_S).transpose(1, 0, 2).copy()
        )
        return shares[:groups], shares[groups:]

    def costs_veh_s(self, times: Times) -> Floats:
        """For each schedule: pedestrians' waits, long waits of any call, arrows left out, and dilemma zones."""
        walkers_s = (
            self._walker * (self._walker_weight * DISCOUNT_S) * -np.expm1(times.greens_s / -DISCOUNT_S)
        )
        overdue_s = np.maximum(times.greens_s - self._wait_left_s, 0)
        costs = walkers_s + 0.5 * overdue_s * overdue_s + OMISSION_VEH_S * (self._chance - times.served)
        seconds = np.minimum(times.yellows_s + 0.5, OUTLOOK_S - 1).astype(np.intp)
        costs += times.served * self._yellow_prices_veh_s[self._rotation.numbers, seconds]
        total: Floats = costs.sum(axis=(1, 2, 3))
        return total
