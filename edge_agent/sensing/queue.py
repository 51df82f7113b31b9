"""One lane group's queue: a count of vehicles in and out, held as a mean and a variance.

The queue is a point at the stop line. A vehicle enters it at the instant at which it would have reached the
line unhindered. The stop-bar detectors say when the queue exists, how many leave it and when it has cleared;
connected vehicles say how long it is.
"""

import math

from corridor.capacity import END_GAIN_S, GAP_USE, START_LOSS_S, permitted_flow_vps
from corridor.model import LaneGroup
from corridor.plan import phase_mask
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.measures import CycleSums
from edge_agent.sensing.stopline import StopLine

_EMPTY_DECAY = 0.5  # per second; gradual, because a counted vehicle may reach the zone a little late
_SETTLED_VARIANCE = 0.1
_HEADWAY_VARIANCE = 0.15  # per vehicle discharged
_MAX_SAT_FLOW_CHANGE = 0.25
_RECENT_S = 8.0
_RIGHT_ON_RED_SHARE = 0.6  # of the gap capacity: each driver must stop first
_NO_RIVAL_PER_S = permitted_flow_vps(0.0)
_NO_GAPS_PER_S = 0.5  # of opposing flow
_JUDGED_S = 4  # after a green, when those that it served have gone
_COUNTED_WEIGHT = 0.5  # of the detectors' departures, against the saturation flow
_EARLY_S = 4.0  # A zone sees a vehicle up to this long before it is due at the line.
_SHORT_LANE_VEH = 1.5  # in an occupied lane at most, while the lane beside it is empty


def _mean_if_positive(mean: float, variance: float) -> float:
    """The mean of a normal variable, given that it is above zero."""
    sd = math.sqrt(variance)
    z = mean / sd
    if z > 3:
        return mean
    if z < -5:
        return -sd / z
    return mean + sd * math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))


class GroupQueue:
    """`queue_veh` is the estimate; `step` moves it on by one second."""

    __slots__ = (
        *("_balance_veh", "_bank", "_ended_green_s", "_green", "_recent_per_s", "_recent_s", "_served"),
        *("_shown_s", "_yellow_s", "ended_s", "filling", "supposed_veh", "_early_veh", "_early_s"),
        *("arrived_veh", "capacity_per_s", "cleared", "cleared_s", "departed_before_green_veh"),
        *("departed_veh", "failures", "flow_per_s", "flowing", "green_start_s", "greens_ended", "group"),
        *("held", "lanes", "leaving_veh", "line", "overflowed_s", "permitted", "protected", "queue_veh"),
        *("resting", "right_on_red", "rival", "sat_flow_per_s", "share", "storage_veh", "sums", "variance"),
    )

    def __init__(self, group: LaneGroup, bank: DetectorBank, storage_veh: float) -> None:
        self.group = group
        self.lanes = group.lanes
        self.storage_veh = storage_veh
        self.line = StopLine(group, bank)
        self._bank = bank
        movement = group.main_movement
        self.protected = phase_mask(movement.phases)
        self.permitted = phase_mask(movement.permitted_phases)
        self._served = self.protected | self.permitted
        self.right_on_red = movement.right_on_red and movement.turn == "right"
        self.rival: GroupQueue | None = None  # the stream in whose gaps it turns
        self.share = 0.0  # of the approach's traffic
        self.flow_per_s = 0.0
        self.sat_flow_per_s = group.sat_flow_vph / 3600

        self.queue_veh = 0.0
        self.variance = float(group.lanes)
        self._balance_veh = 0.0  # in less out; below zero when a queue outlasts the count
        self.flowing = False  # it has the right of way
        self.cleared = False  # in this green
        self.resting = False  # it is empty, and no step will change that until a signal or a detector does
        self.filling = False  # likewise, it can only grow
        self.green_start_s = 0.0
        self.cleared_s = 0.0  # when last known to be empty
        self.capacity_per_s = 0.0
        self.arrived_veh = 0.0
        self.departed_veh = 0.0
        self.departed_before_green_veh = 0.0
        self.leaving_veh = 0.0  # in the last second
        self.supposed_veh = 0.0  # the same by the model alone, for where counts come late
        self._recent_per_s = self._recent_s = 0.0
        self._early_veh = self._early_s = 0.0  # put in the queue by a zone before they were due, and when
        self.held = 0  # connected vehicles that have stopped in it and not yet left

        self.sums = CycleSums()
        self._green = False
        self._shown_s = self._ended_green_s = 0.0
        self._yellow_s = math.inf  # since its green ended
        self.ended_s = -math.inf  # when its last green ended
        self.greens_ended = 0
        self.failures = 0  # greens in a row that have left a queue
        self.overflowed_s = -math.inf  # when a connected vehicle last proved that one had

    def set_sat_flow(self, flow_per_s: float) -> None:
        file_per_s = self.group.sat_flow_vph / 3600
        change = min(max(flow_per_s / file_per_s - 1, -_MAX_SAT_FLOW_CHANGE), _MAX_SAT_FLOW_CHANGE)
        self.sat_flow_per_s = file_per_s * (1 + change)

    def green_s(self, now_s: float) -> float:
        """All the green that it has had."""
        return self._ended_green_s + (now_s - self._shown_s if self._green else 0.0)

    def step(
        self, now_s: float, greens: int, yellows: int, arrivals_veh: float, variance: float, seen: bool
    ) -> None:
        """`greens` and `yellows` were shown in the second that ends at `now_s`. Arrivals are `seen` or guessed."""
        if self.resting:
            self.resting, self.failures = False, 0
            self.cleared_s = now_s - 1
        self.filling = False
        self.arrived_veh += arrivals_veh
        self.variance += variance
        if seen and self.early_veh(now_s):
            same_veh = min(arrivals_veh, self._early_veh)
            arrivals_veh, self._early_veh = arrivals_veh - same_veh, self._early_veh - same_veh
        served = self._served
        if greens & served or not served:
            if not self._green:
                self._green, self._shown_s, self._yellow_s = True, now_s - 1, 0.0
            moving = True
        else:
            if self._green:
                self._end_green(now_s - 1)
            self._yellow_s += 1.0
            if self._yellow_s == _JUDGED_S:
                self._judge_green()
            moving = self._yellow_s <= END_GAIN_S and yellows & served != 0
        if moving and (self.rival is None or (greens | yellows) & self.protected or not served):
            leaving_veh = self._flow(now_s, arrivals_veh)
        else:
            leaving_veh = self._wait(now_s, arrivals_veh, moving, seen)
            self.supposed_veh = 0.0 if self.line.zones else leaving_veh
        self.leaving_veh = leaving_veh
        sums = self.sums
        sums.queued_veh_s += self.queue_veh
        if leaving_veh:
            self.resting = self.filling = False
            sums.served_veh += leaving_veh
            if self.cleared_s < now_s - 1:
                sums.stopped_veh += leaving_veh
            self._recent_per_s = self.recent_per_s(now_s) + leaving_veh / _RECENT_S
            self._recent_s = now_s

    def early_veh(self, now_s: float) -> float:
        """Those in the queue that a loop or their own messages have still to announce. They must not count twice."""
        return self._early_veh if now_s - self._early_s <= _EARLY_S else 0.0

    def fill(self, arrivals_veh: float, variance: float) -> None:
        """The same as `step`, and much quicker, while `filling` holds and no signal or detector has changed."""
        self.arrived_veh += arrivals_veh
        self.variance += variance
        if (queue_veh := self.queue_veh + arrivals_veh) < self.storage_veh:
            self.queue_veh = self._balance_veh = queue_veh
        self.sums.queued_veh_s += queue_veh

    def _end_green(self, now_s: float) -> None:
        self._ended_green_s = self.green_s(now_s)
        self._green, self.ended_s = False, now_s
        self.greens_ended += 1
        self.sums.greens += 1

    def _judge_green(self) -> None:
        late_veh = self.flow_per_s * _JUDGED_S + self.lanes / 2
        failed = self.cleared_s < self._shown_s and self.queue_veh > late_veh
        self.failures = self.failures + 1 if failed else 0
        self.sums.uncleared += failed

    def recent_per_s(self, now_s: float) -> float:
        """The flow over the stop line in the last few seconds."""
        return self._recent_per_s * math.exp((self._recent_s - now_s) / _RECENT_S)

    def gap_capacity(self, now_s: float, green: bool) -> float:
        rival = self.rival
        if rival is None or not rival.flowing or (green and self._yellow_s):
            per_lane = _NO_RIVAL_PER_S
        elif not rival.cleared:
            return 0.0
        elif green and not (self.line.zones or self.protected or self.right_on_red):
            # Nothing will show that this left turn found fewer gaps than supposed, so suppose few.
            per_lane = (
                GAP_USE * _NO_RIVAL_PER_S * max(1 - rival.recent_per_s(now_s) / _NO_GAPS_PER_S, 0.0) ** 2
            )
        elif green:  # A green carries more than the mean flow, and a platoon leaves no gaps at all.
            per_lane = permitted_flow_vps(max(rival.flow_per_s, rival.recent_per_s(now_s)))
        else:
            per_lane = permitted_flow_vps(rival.flow_per_s / rival.lanes)
        return per_lane * self.lanes * (1.0 if green else _RIGHT_ON_RED_SHARE)

    def right_on_red_per_s(self) -> float:
        """The mean capacity in red, for when the rival's state is not known."""
        rival = self.rival
        rival_per_s, busy = (rival.flow_per_s / rival.lanes, 0.5) if rival else (0.0, 0.0)
        return permitted_flow_vps(rival_per_s) * (1 - busy) * self.lanes * _RIGHT_ON_RED_SHARE

    def _wait(self, now_s: float, arrivals_veh: float, green: bool, seen: bool) -> float:
        """A second of red, or of turning through gaps. Returns the vehicles that left."""
        line, bank = self.line, self._bank
        self.flowing = self.cleared = False
        queue_veh = self.queue_veh + arrivals_veh
        leaving_veh = line.pulses_ended() * line.gain if bank.active & line.mask else 0.0
        occupied = (bank.on & line.mask).bit_count()
        empty = line.sees_presence and not occupied and not self.held
        # A short zone goes off while the next car of a queue moves up.
        if empty and (not self.queue_veh or self.variance < 1 or line.idle_s(now_s) >= line.move_up_s):
            queue_veh = (queue_veh if seen else self.queue_veh) - leaving_veh
            queue_veh = queue_veh * _EMPTY_DECAY if queue_veh > 0.1 else 0.0
            self.variance = _SETTLED_VARIANCE + queue_veh
            self.cleared_s, self.capacity_per_s = now_s, 0.0
            self.departed_veh += leaving_veh
            self.queue_veh = self._balance_veh = queue_veh
            self.resting = not queue_veh and (self._green or self._yellow_s >= _JUDGED_S)
            return leaving_veh
        self.capacity_per_s = 0.0
        if green or self.right_on_red:
            self.capacity_per_s = capacity_veh = self.gap_capacity(now_s, green)
            if not line.zones:
                leaving_veh = min(queue_veh, capacity_veh)
            elif line.holds_two and occupied:
                # A zone that stays on shows that there were fewer gaps than supposed, and hides who used them.
                behind_veh = queue_veh - leaving_veh - occupied
                leaving_veh += max(min(behind_veh, capacity_veh / (1 + self.failures)), 0.0)
            elif not occupied and line.idle_s(now_s) > 2 * line.gap_s:
                queue_veh = max(queue_veh - capacity_veh, 0.0)
                self.cleared_s = self.cleared_s if queue_veh else now_s
            self.variance = min(self.variance + leaving_veh / 2, 1 + queue_veh * 2)
        self.departed_veh += leaving_veh
        queue_veh -= leaving_veh
        lane_is_empty = line.sees_presence and 0 < occupied < self.lanes and not line.overdue
        if lane_is_empty and queue_veh > _SHORT_LANE_VEH * occupied + 1:
            # Drivers would have taken the empty lane, so those that were only guessed have not come.
            queue_veh -= 0.0 if seen else arrivals_veh
        self.filling = (
            self._yellow_s >= _JUDGED_S
            and not self.right_on_red
            and (occupied >= self.lanes or not line.sees_presence)
        )
        if queue_veh < occupied:
            self._early_veh, self._early_s = self.early_veh(now_s) + occupied - queue_veh, now_s
            queue_veh = occupied
        if queue_veh < self.held:
            queue_veh = self.held
        self.queue_veh = self._balance_veh = queue_veh if queue_veh < self.storage_veh else self.storage_veh
        return leaving_veh

    def _flow(self, now_s: float, arrivals_veh: float) -> float:
        """A second with the right of way. Returns the vehicles that left."""
        line, bank = self.line, self._bank
        if not self.flowing:
            self.flowing = True
            self.green_start_s = now_s - 1
            self.departed_before_green_veh = self.departed_veh
        green_s = now_s - self.green_start_s
        capacity_veh = self.sat_flow_per_s
        if green_s < START_LOSS_S + 1:
            capacity_veh *= max(green_s - START_LOSS_S, 0.0)
        self.capacity_per_s = capacity_veh
        counted_veh = line.pulses_ended() if bank.active & line.mask else 0.0
        occupied = bank.on & line.mask
        if occupied and line.merges:
            counted_veh += line.merged_veh(now_s, green_s, self.sat_flow_per_s / self.lanes)
        counted_veh *= line.gain
        if self.cleared:
            self.variance = _SETTLED_VARIANCE
            self.cleared_s = now_s
            self.queue_veh = self._balance_veh = self.held
            self.resting = self._green and line.prompt and not occupied and not self.held
            self.supposed_veh = arrivals_veh
            self.departed_veh += counted_veh if line.prompt else arrivals_veh
            return counted_veh if line.zones else arrivals_veh
        if line.prompt:
            capacity_veh += _COUNTED_WEIGHT * (counted_veh - capacity_veh)
        self.departed_veh += capacity_veh
        self._balance_veh += arrivals_veh - capacity_veh
        self.variance += capacity_veh * _HEADWAY_VARIANCE
        if self._has_cleared(now_s):
            capacity_veh = max(capacity_veh + min(self._balance_veh, 0.0), 0.0)
            self.cleared = True
            self.cleared_s = now_s
            self.queue_veh = self._balance_veh = 0.0
        else:
            self._report()
        self.supposed_veh = capacity_veh
        return counted_veh if line.zones else capacity_veh

    def _has_cleared(self, now_s: float) -> bool:
        line, balance_veh = self.line, self._balance_veh
        if self.held:
            return False
        if not line.zones:
            return balance_veh <= 0
        idle_s, sd_veh = line.idle_s(now_s), math.sqrt(self.variance)
        if idle_s and not line.sees_presence:
            idle_s = min(idle_s, now_s - self.green_start_s - START_LOSS_S)
        # A slow driver also leaves a gap, so the more vehicles the count still holds, the longer it must be.
        if idle_s >= line.gap_s:
            doubt = max(balance_veh, 0.0) / (sd_veh + self.lanes)
            if idle_s >= line.gap_s * min(1 + doubt / 2, 2.5):
                return True
        # Steady traffic on several lanes may never leave them all empty at once.
        return balance_veh < -2 * sd_veh - self.lanes and not line.standing(now_s)

    def _report(self) -> None:
        queue_veh = self._balance_veh
        if self.flowing and self.line.zones:
            queue_veh = _mean_if_positive(queue_veh, self.variance)
        if queue_veh < self.held:
            queue_veh = self.held
        self.queue_veh = queue_veh if queue_veh < self.storage_veh else self.storage_veh

    def hold(self, vehicles: int) -> None:
        """A connected vehicle has stopped in it, or has left."""
        self.held += vehicles
        self.resting = self.filling = False

    def shift(self, vehicles: float) -> None:
        """Add vehicles that the count had missed, or take away ones that never came."""
        if not self.cleared and not self.resting:
            self._balance_veh += vehicles
            self.filling = False
            self._report()

    def surprise_veh(self, queue_veh: float) -> float:
        return queue_veh - self._balance_veh

    def measure(self, queue_veh: float, noise: float, limit_veh: float) -> float:
        """The Kalman update. Returns the correction, which no one reading can push past `limit_veh`."""
        gain = self.variance / (self.variance + noise)
        correction_veh = min(gain * self.surprise_veh(queue_veh), limit_veh)
        self.variance = max(self.variance * (1 - gain), _SETTLED_VARIANCE)
        self.shift(correction_veh)
        return correction_veh

    def forget(self, now_s: float) -> None:
        """A detector behind the count has proved false, so go by the mean rate since the last green."""
        if not self.cleared and not self.resting and not self.failures:
            usual_veh = self.flow_per_s * min(now_s - self.cleared_s, now_s - self.ended_s)
            self.shift(min(usual_veh - self._balance_veh, 0.0))
            self.variance += usual_veh

    def restart(self, now_s: float) -> None:
        """The signal was not seen for a while."""
        self.flowing = self.cleared = self.resting = self.filling = self._green = False
        self._yellow_s = math.inf
        self.variance += self.queue_veh**2 + self.lanes**2
        self.cleared_s = self._recent_s = now_s
        self.ended_s = self.overflowed_s = -math.inf
        self.failures, self._early_veh = 0, 0.0
        self.sums = CycleSums()
        self.line.restart()
