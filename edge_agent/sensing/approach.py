"""One approach: the stream of vehicles that do not broadcast, and how it divides among the lane groups.

The paper's regions, from the stop line back:

    initial queue       `groups`: the vehicles that have reached the line
    queue formation     `forming`: counted by the advance loops, and about to join
    progression one     within radio range: connected vehicles are known singly, the rest as beyond it
    progression two     beyond that: from the upstream signal's discharge or the mean rate
"""

import math
from collections import deque
from collections.abc import Sequence

from corridor.model import Approach, Signal
from edge_agent.sensing.counting import RowCounter, advance_loops
from edge_agent.sensing.demand import Tally
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.queue import GroupQueue
from edge_agent.sensing.served import ServedCount
from edge_agent.sensing.turns import TurningShares
from edge_agent.sensing.upstream import UpstreamFeed

START_WAVE_MPS = 5.5  # at which a standing queue gets going, from the front back
_SEEN_VEH = 0.3
_COVERED_S = 2.5
_LOOP_GAP_S = 2.0
_COUNT_VARIANCE = 0.12  # per vehicle: misses, double counts and uncertain timing
_GUESS_VARIANCE = 1.2  # per vehicle not counted: Poisson, and some doubt about the rate
_DISAGREEMENT_VEH, _DISAGREEMENT_SHARE = 3.0, 0.3  # between loops and stop line in a cycle, if both work
_SPEED_PRIOR_VEH, _SPEED_MEMORY_VEH = 4.0, 100.0


class ApproachModel:
    def __init__(self, approach: Approach, bank: DetectorBank, spacing_m: float) -> None:
        self.approach = approach
        self.spacing_m = spacing_m
        self.bank = bank
        self.length_m = max(approach.length_m - 2 * approach.stop_line_m, 2 * spacing_m)
        self.groups = [
            GroupQueue(group, bank, group.lanes * self.length_m / spacing_m) for group in approach.lane_groups
        ]
        self.main = max(
            self.groups, key=lambda each: (each.lanes - each.group.bay_lanes, each.group.volume_vph)
        )
        self.flow_per_s = approach.volume_vph / 3600
        self.speed_mps = approach.speed_mps
        self.feed = None
        if approach.from_node is not None:
            self.feed = UpstreamFeed(approach.length_m / approach.speed_mps, self.flow_per_s)
        self.turns = TurningShares(approach)
        self._speed_weight_veh = _SPEED_PRIOR_VEH
        self.connected_share = 0.0
        self.count_gain = 1.0

        self.loops = RowCounter(bank, [], self.speed_mps)
        self._row = advance_loops(approach)
        self.counted_shares = [0.0] * len(self.groups)  # of each group's traffic, by the working loops
        self.coverage = 0.0  # the same for the whole approach
        self._loops_whole = False  # none of the row has failed
        self.loop_m = 0.0  # from the stop line to where they first see a vehicle
        self.forming: deque[float] = deque()
        self.passing: deque[tuple[int, float]] = deque(maxlen=16)  # when the loops counted, and how many
        self._unmatched_veh = [0.0, 0.0]  # connected vehicles over the loops, now and a second ago
        self._unsettled = False  # even a second with no count has work to do
        self._full_veh = math.inf  # A standing queue of so many leaves no room for another to be counted.
        self.spilled = False  # the queue stands over the loops
        self.hidden_veh = 0.0  # supposed to have joined it behind them

        self._counted_veh = self._counted_s = self._stored_veh = 0.0
        self._loops_changed = False
        self.share_out()
        self._served = [ServedCount(queue) for queue in self.groups]
        self.review_detectors(0.0, 0)

    def share_out(self) -> None:
        """Give each group its part of the flow."""
        for queue, share in zip(self.groups, self.turns.groups, strict=True):
            queue.share, queue.flow_per_s = share, share * self.flow_per_s
        pairs = list(zip(self.groups, self.counted_shares, strict=True))
        self.coverage = sum(queue.share * counted for queue, counted in pairs)
        self.loop_shares = [queue.share * counted / (self.coverage or 1.0) for queue, counted in pairs]
        # Each group, with its share of what the loops count, and the share of the flow that reaches it uncounted.
        self._parts = [
            (queue, of_counted, queue.share * (1 - counted))
            for (queue, counted), of_counted in zip(pairs, self.loop_shares, strict=True)
        ]

    def on_free_speed(self, speed_mps: float) -> None:
        """A connected vehicle has come along the link at this speed, unhindered."""
        self._speed_weight_veh = min(self._speed_weight_veh + 1, _SPEED_MEMORY_VEH)
        self.set_speed(self.speed_mps + (speed_mps - self.speed_mps) / self._speed_weight_veh)

    def set_speed(self, speed_mps: float) -> None:
        file_mps = self.approach.speed_mps
        self.speed_mps = min(max(speed_mps, 0.7 * file_mps), 1.3 * file_mps)

    def review_detectors(self, blind_s: float, now_s: int) -> None:
        """Go on with whichever detectors work."""
        for queue, served in zip(self.groups, self._served, strict=True):
            if queue.line.review(blind_s):
                queue.resting = queue.filling = False
                served.spoil()
        loops = [self.bank.channels[number] for number in self._row if self.bank.channels[number].working]
        if loops != self.loops.channels:
            if any(not loop.working for loop in self.loops.channels):
                self.forming.clear()
                self.passing.clear()
                for queue in self.groups:
                    queue.forget(now_s)
            self.loops = RowCounter(self.bank, loops, self.speed_mps)
            rows = [self._row[loop.detector.channel] for loop in loops]
            self.counted_shares = [sum(row[index] for row in rows) for index in range(len(self.groups))]
            self.share_out()
            self.spilled, self.hidden_veh, self._loops_changed = False, 0.0, True
        self._loops_whole = len(loops) == len(self._row)
        self.loop_m = sum(loop.detector.setback_m + loop.detector.length_m for loop in loops)
        self.loop_m /= max(len(loops), 1)
        self._full_veh = math.inf
        if self.counted_shares[self.groups.index(self.main)]:
            self._full_veh = self.main.lanes * (self.loop_m / self.spacing_m - 1)
        lag_s = round(self.loop_m / self.speed_mps)
        while len(self.forming) < lag_s:
            self.forming.append(0.0)
        while len(self.forming) > lag_s:
            surplus = self.forming.pop()
            if self.forming:
                self.forming[-1] += surplus

    def step(
        self, now_s: int, greens: int, yellows: int, active: int, over_loops: float, connected: list[float]
    ) -> None:
        """One second, in which `over_loops` connected vehicles passed the loops and `connected` arrived.

        `active` is the mask of the channels that may have news; it is all ones if a signal has changed.
        """
        counted_veh = 0.0
        if self.coverage:
            busy = over_loops or self._unsettled or self.bank.on & self.loops.mask
            if not busy and self.main.queue_veh < self._full_veh and self.loops.idle():
                self.forming.append(0.0)
            else:
                self._count(now_s, over_loops)
            counted_veh = self.forming.popleft()
        sure_veh = 0.0 if self.spilled else counted_veh
        feed = self.feed
        if feed is not None and (sure_veh or connected):
            feed.on_arrivals(now_s, sure_veh + sum(connected))
        guess_veh = -1.0 if self.coverage < 0.999 else 0.0  # worked out only if a group needs it
        for index, (queue, of_counted, of_guessed) in enumerate(self._parts):
            known_veh = connected[index] if connected else 0.0
            quiet = active >= 0 and not active & queue.line.mask
            if quiet and queue.resting and (queue.flowing or sure_veh * of_counted + known_veh < _SEEN_VEH):
                continue
            if guess_veh < 0:
                guess_veh = feed.rate_at(now_s, self.flow_per_s) if feed else self.flow_per_s
                guess_veh *= 1 - self.connected_share
            own_veh = counted_veh * of_counted + guess_veh * of_guessed
            variance = own_veh * _GUESS_VARIANCE
            if 0 < known_veh < 1:  # It may be bound for another lane group.
                variance += known_veh * (1 - known_veh)
            if sure_veh:
                variance += sure_veh * of_counted * (1 - of_counted + _COUNT_VARIANCE - _GUESS_VARIANCE)
            if quiet and queue.filling and not queue.early_veh(now_s):
                queue.fill(own_veh + known_veh, variance)
            else:
                seen = sure_veh * of_counted + known_veh >= _SEEN_VEH
                queue.step(now_s, greens, yellows, own_veh + known_veh, variance, seen)

    def _expected_veh(self, now_s: int) -> float:
        """Over the loops in this second."""
        if self.feed is None:
            return self.coverage * self.flow_per_s
        return self.coverage * self.feed.rate_at(now_s + len(self.forming), self.flow_per_s)

    def _count(self, now_s: int, over_loops: float) -> None:
        """Put this second's unconnected vehicles at the back of the formation region."""
        counted_veh = 0.0 if self.loops.idle() else self.loops.take(now_s, self._expected_veh)
        self._counted_veh += counted_veh
        if self.loops.late_veh:
            self._settle_late_count(now_s)
        # The loops count connected vehicles too, and those are already known singly.
        fresh, stale = self._unmatched_veh
        if over_loops or fresh or stale:
            due = [over_loops, fresh, stale]
            for age in (2, 1, 0):
                matched = min(due[age], counted_veh)
                due[age] -= matched
                counted_veh -= matched
            if self.forming and not self.spilled:
                matched = min(due[0], self.forming[-1])
                due[0] -= matched
                self.forming[-1] -= matched
            self._unmatched_veh = due[:2]
        entering_veh = counted_veh * self.count_gain
        if self._queue_covers_loops(now_s):
            # Arrivals are unseen until they creep over the loops, and must not be added again then.
            self.spilled = True
            room_veh = len(self.loops.channels) * (self.length_m - self.loop_m) / self.spacing_m
            guess_veh = self._expected_veh(now_s) * (1 - self.connected_share)
            joining_veh = max(min(guess_veh, room_veh - self.hidden_veh), entering_veh - self.hidden_veh)
            self.hidden_veh += joining_veh - entering_veh
            entering_veh = max(joining_veh, 0.0)
        elif self.spilled:
            self._take_back(self.hidden_veh)
            self.spilled, self.hidden_veh = False, 0.0
        elif counted_veh > 0.5:
            self.passing.append((now_s, counted_veh))
        self.forming.append(entering_veh)
        self._unsettled = self.spilled or any(self._unmatched_veh)

    def _queue_covers_loops(self, now_s: int) -> bool:
        main, loops = self.main, self.loops.channels
        # A short loop can lie between two standing cars, and then only the count shows that the queue is there.
        if not main.flowing and main.queue_veh >= self._full_veh:
            return True
        if not (self.spilled or self.bank.on & self.loops.mask):
            return False
        covered = 0
        for loop in loops:
            if loop.on and now_s - loop.since_s >= _COVERED_S:
                covered += 1
        if 2 * covered >= len(loops):
            return True
        if not self.spilled or main.cleared:
            return False
        if covered or min(loop.idle_s(now_s) for loop in loops) < _LOOP_GAP_S:
            return True
        # For the same reason, only a gap in moving traffic ends the queue.
        moving = main.flowing and now_s - main.green_start_s > self.loop_m / START_WAVE_MPS
        return not moving and self.reach_m(main) > self.loop_m - self.spacing_m

    def _take_back(self, vehicles: float) -> None:
        forming = self.forming
        for index in range(len(forming)):
            taken = min(forming[index], vehicles)
            forming[index] -= taken
            vehicles -= taken
        for queue, share, _ in self._parts:
            queue.shift(-vehicles * share)

    def _settle_late_count(self, now_s: int) -> None:
        """A slow table has come. Its news matters to a queue only for the time since that was last empty."""
        late_veh, self.loops.late_veh = self.loops.late_veh, 0.0
        self._counted_veh += late_veh
        if self.spilled:
            self.hidden_veh = max(self.hidden_veh - late_veh, 0.0)
            return
        for queue, share, _ in self._parts:
            part = min((now_s - queue.cleared_s) / self.bank.period_s, 1.0)
            queue.shift(late_veh * share * part)

    def reach_m(self, queue: GroupQueue) -> float:
        """How far back the queue's last vehicle stood."""
        gone_veh = queue.departed_veh - queue.departed_before_green_veh if queue.flowing else 0.0
        return (queue.queue_veh + gone_veh) / queue.lanes * self.spacing_m if queue.queue_veh else 0.0

    @property
    def has_detectors(self) -> bool:
        return bool(self.coverage) or any(queue.line.zones for queue in self.groups)

    def close_cycle(self, now_s: int, elapsed_s: float, connected_behind_loops: int) -> Tally:
        """What the detectors say of demand since the last call. It has no exposure if they say nothing."""
        vehicles = exposure_s = 0.0
        for index, (queue, served) in enumerate(zip(self.groups, self._served, strict=True)):
            own = served.close_cycle(now_s, elapsed_s)
            weight = 1 / queue.line.gain if own.exposure_s else 0.0
            self.turns.on_count(index, weight * own.vehicles, weight * own.exposure_s * self.flow_per_s)
            vehicles += weight * own.vehicles
            exposure_s += weight * own.exposure_s * queue.share
        self.turns.update(elapsed_s)
        at_line = Tally(vehicles * self.count_gain, exposure_s)
        at_loops = self._loop_tally(elapsed_s, connected_behind_loops)
        if not at_line.exposure_s or not at_loops.exposure_s:
            return at_loops if at_loops.exposure_s else at_line
        if not self._loops_whole and at_line.exposure_s > at_loops.exposure_s:
            return at_line
        # If the two disagree, one is failing. It is the one further from what was expected.
        line_veh, loops_veh = (each.vehicles * elapsed_s / each.exposure_s for each in (at_line, at_loops))
        if abs(line_veh - loops_veh) > _DISAGREEMENT_VEH + _DISAGREEMENT_SHARE * min(line_veh, loops_veh):
            expected_veh = self.flow_per_s * elapsed_s
            if abs(line_veh - expected_veh) < abs(loops_veh - expected_veh):
                return at_line
        return at_loops

    def _loop_tally(self, elapsed_s: float, connected_behind_loops: int) -> Tally:
        """Those counted, and the growth of the queue behind the loops."""
        self._counted_s += elapsed_s
        if not self._loops_changed and any(loop.overdue for loop in self.loops.channels):
            return Tally(0.0, 0.0)
        stored_veh = self.hidden_veh + self.coverage * connected_behind_loops
        vehicles = self._counted_veh * self.count_gain + stored_veh - self._stored_veh
        exposure_s = 0.0 if self._loops_changed else self.coverage * self._counted_s
        self._counted_veh = self._counted_s = 0.0
        self._stored_veh, self._loops_changed = stored_veh, False
        return Tally(max(vehicles, 0.0) if exposure_s else 0.0, exposure_s)

    def restart(self, now_s: int) -> None:
        """The controller was not heard for a while: start the cycle's count again."""
        self.loops = RowCounter(self.bank, self.loops.channels, self.speed_mps)
        self._counted_veh = self._counted_s = self._stored_veh = self.hidden_veh = 0.0
        self.spilled = self._loops_changed = False
        self.passing.clear()
        for queue in self.groups:
            queue.restart(now_s)
        self._served = [ServedCount(queue) for queue in self.groups]


def rival_of(
    queue: GroupQueue, model: ApproachModel, models: Sequence[ApproachModel], signal: Signal
) -> GroupQueue | None:
    """The through traffic that a turn from `model` must give way to, when it is not protected."""
    movement = queue.group.main_movement
    if movement.turn == "through" or not (movement.permitted_phases or movement.right_on_red):
        return None
    heading_deg = movement.exit_heading_deg if movement.turn == "right" else model.approach.heading_deg + 180
    node = signal.node_of(model.approach)
    for other in models:
        aligned = abs((other.approach.heading_deg - heading_deg + 180) % 360 - 180) < 45
        if aligned and other is not model and signal.node_of(other.approach) == node:
            return next((each for each in other.groups if each.group.main_movement.turn == "through"), None)
    return None
