"""One approach: the stream of vehicles that do not broadcast, and how it divides among the lane groups.

The paper's regions, from the stop line back:

    initial queue       `groups`: the vehicles that have reached the line
    queue formation     `_forming`: counted by the advance loops, and about to join
    progression one     within radio range: connected vehicles are known singly, the rest by `prior`
    progression two     beyond that: all by `prior`, from the upstream signal's discharge or the mean rate
"""

from collections import deque

import numpy as np

from corridor.model import Approach
from edge_agent.sensing.counting import RowCounter, advance_loops
from edge_agent.sensing.demand import Tally
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.queue import GroupQueue
from edge_agent.sensing.upstream import HISTORY_S, UpstreamFeed

RADIO_RANGE_M = 460.0
START_WAVE_MPS = 5.5  # at which a standing queue gets going, from the front back
_TRACKING_S = 1.3  # from a vehicle's first message on an approach until it is known to be there
_COVERED_S = 2.5
_LOOP_GAP_S = 2.0
_COUNT_VARIANCE = 0.12  # per vehicle: misses, double counts and uncertain timing
_GUESS_VARIANCE = 1.2  # per vehicle not counted: Poisson, and some doubt about the rate
_FILE_WEIGHT_VEH = 60.0  # the file's turning shares count for as much as this many observed turns
_STOP_BAR_WEIGHT = 0.15  # of an observed turn; long zones count with a bias
_TURN_MEMORY_S = 3600.0


class ApproachModel:
    def __init__(self, approach: Approach, bank: DetectorBank, spacing_m: float) -> None:
        self.approach = approach
        self.spacing_m = spacing_m
        self._bank = bank
        self.length_m = max(approach.length_m - 2 * approach.stop_line_m, 2 * spacing_m)
        self.groups = [
            GroupQueue(group, bank.channels, group.lanes * self.length_m / spacing_m)
            for group in approach.lane_groups
        ]
        self.main = max(
            self.groups, key=lambda each: (each.lanes - each.group.bay_lanes, each.group.volume_vph)
        )
        self.flow_per_s = approach.volume_vph / 3600
        self.speed_mps = approach.speed_mps
        self.feed = None
        if approach.from_node is not None:
            self.feed = UpstreamFeed(approach.length_m / approach.speed_mps, self.flow_per_s)
        self.turns = [[0.0] * len(group.movements) for group in approach.lane_groups]  # observed, fading
        self.turn_shares: list[list[float]] = []  # within each group
        self.connected_share = 0.0
        self.count_gain = 1.0
        self.seen_veh: deque[float] = deque(maxlen=HISTORY_S // 3)  # observed arrivals, for the travel time

        self.loops = RowCounter(bank, [], self.speed_mps)
        self.coverage = 0.0  # the share of traffic that the working loops count
        self.loop_m = 0.0  # from the stop line to where they first see a vehicle
        self._forming: deque[float] = deque()
        self._unmatched_veh = [0.0, 0.0]  # connected vehicles over the loops, now and a second ago
        self.spilled = False  # the queue stands over the loops
        self.hidden_veh = 0.0  # supposed to have joined it behind them
        self._stop_bars: list[tuple[GroupQueue, RowCounter]] = []  # counted only when there are no loops

        self._counted_veh = 0.0
        self._stored_veh = 0.0
        self._served_veh = [0.0] * len(self.groups)
        self.share_out()
        self.review_detectors(0.0)

    def share_out(self) -> None:
        """Blend the file's turning shares with those observed, and give each group its flow."""
        total_vph = self.approach.volume_vph + sum(map(len, self.turns))
        weights = [
            [
                _FILE_WEIGHT_VEH * (movement.volume_vph + 1) / total_vph + observed
                for movement, observed in zip(queue.group.movements, turns, strict=True)
            ]
            for queue, turns in zip(self.groups, self.turns, strict=True)
        ]
        total = sum(map(sum, weights))
        self.turn_shares = [[weight / sum(row) for weight in row] for row in weights]
        for queue, row in zip(self.groups, weights, strict=True):
            queue.share = sum(row) / total
            queue.flow_per_s = queue.share * self.flow_per_s
        self.shares = np.array([[queue.share] for queue in self.groups])

    def set_speed(self, speed_mps: float) -> None:
        file_mps = self.approach.speed_mps
        self.speed_mps = min(max(speed_mps, 0.7 * file_mps), 1.3 * file_mps)

    def review_detectors(self, blind_s: float) -> None:
        """Go on with whichever detectors work."""
        for queue in self.groups:
            queue.review_detectors(blind_s)
        row = advance_loops(self.approach, [queue.share for queue in self.groups])
        loops = [self._bank.channels[number] for number in row if not self._bank.channels[number].fault]
        self.coverage = sum(row[loop.detector.channel] for loop in loops)
        if loops != self.loops.channels:
            self.loops = RowCounter(self._bank, loops, self.speed_mps)
            self.spilled, self.hidden_veh = False, 0.0
        self.loop_m = sum(loop.detector.setback_m + loop.detector.length_m for loop in loops)
        self.loop_m /= max(len(loops), 1)
        lag_s = round(self.loop_m / self.speed_mps)
        while len(self._forming) < lag_s:
            self._forming.append(0.0)
        while len(self._forming) > lag_s:
            surplus = self._forming.pop()
            if self._forming:
                self._forming[-1] += surplus
        counting = [] if loops else [queue for queue in self.groups if queue.stop_bars]
        if [queue.stop_bars for queue in counting] != [row.channels for _, row in self._stop_bars]:
            self._stop_bars = [
                (queue, RowCounter(self._bank, queue.stop_bars, self.speed_mps / 2)) for queue in counting
            ]

    def _shape_at(self, second: int) -> float:
        feed = self.feed
        if feed is not None and 0 <= second - feed.shape_s < len(feed.shape):
            return feed.shape[second - feed.shape_s]
        return 1.0

    def step(self, now_s: int, greens: int, yellows: int, over_loops: int, connected: list[float]) -> None:
        """One second, in which `over_loops` connected vehicles passed the loops and `connected` arrived."""
        prior_veh = self.flow_per_s * self._shape_at(now_s + len(self._forming))
        guess_veh = prior_veh * (1 - self.connected_share)
        if self.coverage:
            self._count(now_s, prior_veh, guess_veh, over_loops)
            arrivals_veh = self._forming.popleft()
            counted = 0.0 if self.spilled else self.coverage
        else:
            arrivals_veh, counted = guess_veh, 0.0
            for queue, row in self._stop_bars:
                self._counted_veh += row.take(now_s, queue.leaving_veh) + row.late_veh
                row.late_veh = 0.0
        if self.feed is not None:
            self.seen_veh.append(arrivals_veh * (counted > 0) + sum(connected))
        for index, queue in enumerate(self.groups):
            share = queue.share
            own_veh = arrivals_veh * share
            variance = own_veh * (counted * (1 - share + _COUNT_VARIANCE) + (1 - counted) * _GUESS_VARIANCE)
            if connected:
                own_veh += connected[index]
            queue.step(now_s, greens, yellows, own_veh, variance)

    def _count(self, now_s: int, prior_veh: float, guess_veh: float, over_loops: int) -> None:
        """Put this second's unconnected vehicles at the back of the formation region."""
        counted_veh = self.loops.take(now_s, prior_veh * self.coverage)
        self._counted_veh += counted_veh
        if self.loops.late_veh:
            self._settle_late_count(now_s)
        # The loops count connected vehicles too, and those are already known singly.
        fresh, stale = self._unmatched_veh
        if over_loops or fresh or stale:
            due = [over_loops * self.coverage, fresh, stale]
            for age in (2, 1, 0):
                matched = min(due[age], counted_veh)
                due[age] -= matched
                counted_veh -= matched
            if self._forming and not self.spilled:
                matched = min(due[0], self._forming[-1])
                due[0] -= matched
                self._forming[-1] -= matched
            self._unmatched_veh = due[:2]
        entering_veh = counted_veh * self.count_gain + guess_veh * (1 - self.coverage)
        if self._queue_covers_loops(now_s):
            # Arrivals are unseen until they creep over the loops, and must not be added again then.
            self.spilled = True
            room_veh = len(self.loops.channels) * (self.length_m - self.loop_m) / self.spacing_m
            joining_veh = max(min(guess_veh, room_veh - self.hidden_veh), entering_veh - self.hidden_veh)
            self.hidden_veh += joining_veh - entering_veh
            entering_veh = max(joining_veh, 0.0)
        elif self.spilled:
            self._take_back(self.hidden_veh)
            self.spilled, self.hidden_veh = False, 0.0
        self._forming.append(entering_veh)

    def _queue_covers_loops(self, now_s: int) -> bool:
        loops = self.loops.channels
        covered = 0
        for loop in loops:
            if loop.on and now_s - loop.since_s >= _COVERED_S:
                covered += 1
        if 2 * covered >= len(loops):
            return True
        if not self.spilled or self.main.cleared:
            return False
        if covered or min(loop.idle_s(now_s) for loop in loops) < _LOOP_GAP_S:
            return True
        # A short loop can lie between two standing cars, so only a gap in moving traffic ends the queue.
        moving = self.main.flowing and now_s - self.main.green_start_s > self.loop_m / START_WAVE_MPS
        return not moving and self.reach_m(self.main) > self.loop_m

    def _take_back(self, vehicles: float) -> None:
        forming = self._forming
        for index in range(len(forming)):
            taken = min(forming[index], vehicles)
            forming[index] -= taken
            vehicles -= taken
        for queue in self.groups:
            queue.shift(-vehicles * queue.share)

    def _settle_late_count(self, now_s: int) -> None:
        """A slow table has come. Its news matters to a queue only for the time since that was last empty."""
        late_veh, self.loops.late_veh = self.loops.late_veh, 0.0
        self._counted_veh += late_veh
        if self.spilled:
            self.hidden_veh = max(self.hidden_veh - late_veh, 0.0)
            return
        for queue in self.groups:
            part = min((now_s - queue.cleared_s) / self._bank.period_s, 1.0)
            queue.shift(late_veh * queue.share * part)

    def reach_m(self, queue: GroupQueue) -> float:
        """How far back the queue's last vehicle stood."""
        gone_veh = queue.departed_veh - queue.departed_before_green_veh if queue.flowing else 0.0
        return (queue.queue_veh + gone_veh) / queue.lanes * self.spacing_m if queue.queue_veh else 0.0

    def unconnected_ahead(self, now_s: int, horizon_s: int) -> list[float]:
        """Arrivals in each coming second, less the connected vehicles that are known singly."""
        ahead = list(self._forming)
        counted_s = len(ahead)
        in_range_s = max(
            round(
                min(self.length_m, RADIO_RANGE_M - self.approach.stop_line_m) / self.speed_mps - _TRACKING_S
            ),
            counted_s,
        )
        flow, unconnected = self.flow_per_s, self.flow_per_s * (1 - self.connected_share)
        feed = self.feed
        if feed is not None and feed.shape and now_s >= feed.shape_s - 1:
            first = now_s + 1 - feed.shape_s
            near = feed.shape[first + counted_s : first + min(in_range_s, horizon_s)]
            ahead += [unconnected * each for each in near]
            ahead += [flow * each for each in feed.shape[first + in_range_s : first + horizon_s]]
        ahead += [unconnected] * (in_range_s - len(ahead))
        ahead += [flow] * (horizon_s - len(ahead))
        del ahead[horizon_s:]
        return ahead

    @property
    def has_counts(self) -> bool:
        return bool(self.coverage or self._stop_bars)

    def close_cycle(self, elapsed_s: float, connected_behind_loops: int) -> Tally:
        """What the detectors say of demand since the last call: those served, and the growth of the queue."""
        served_veh = [
            sum(channel.volume for channel in queue.stop_bars) + queue.merged_veh for queue in self.groups
        ]
        new_veh = [now - before for now, before in zip(served_veh, self._served_veh, strict=True)]
        self._served_veh = served_veh
        counted_veh, self._counted_veh = self._counted_veh, 0.0
        if self.coverage:
            coverage, stored_veh = self.coverage, self.hidden_veh + connected_behind_loops
        else:
            coverage = sum(queue.share for queue, _ in self._stop_bars)
            stored_veh = sum(queue.queue_veh for queue in self.groups)
            for queue, _ in self._stop_bars:
                counted_veh += queue.merged_veh
                self._served_veh[self.groups.index(queue)] -= queue.merged_veh
                queue.merged_veh = 0.0
        vehicles = counted_veh * self.count_gain + coverage * (stored_veh - self._stored_veh)
        self._stored_veh = stored_veh
        self._learn_turns(new_veh, elapsed_s)
        return Tally(max(vehicles, 0.0), coverage * elapsed_s)

    def _learn_turns(self, served_veh: list[float], elapsed_s: float) -> None:
        counted = all(
            len(queue.stop_bars) >= queue.lanes and 0 <= served <= 2 * queue.sat_flow_per_s * elapsed_s
            for queue, served in zip(self.groups, served_veh, strict=True)
        )
        kept = max(1 - elapsed_s / _TURN_MEMORY_S, 0.0)
        for turns, shares, served in zip(self.turns, self.turn_shares, served_veh, strict=True):
            for index, share in enumerate(shares):
                turns[index] = turns[index] * kept + _STOP_BAR_WEIGHT * served * share * counted

    def restart(self) -> None:
        """The controller was not heard for a while: start the cycle's count again."""
        self.loops = RowCounter(self._bank, self.loops.channels, self.speed_mps)
        self._stop_bars = []
        self._counted_veh = 0.0
        for queue in self.groups:
            queue.restart()
