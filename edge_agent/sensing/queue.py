"""One lane group's queue: a count of vehicles in and out, held as a mean and a variance.

The queue is a point at the stop line. A vehicle enters it at the instant at which it would have reached the
line unhindered. The stop-bar detectors say when the queue exists and when it has cleared; connected vehicles
say how long it is.
"""

import math

from corridor.capacity import END_GAIN_S, START_LOSS_S, permitted_flow_vps
from corridor.model import LaneGroup
from corridor.plan import phase_mask
from edge_agent.sensing.detectors import Channel

_STOP_BAR_SETBACK_M = 8.0
_PRESENCE_LENGTH_M = 4.0  # a shorter loop can lie between two standing cars
_DISCHARGE_SPEED_MPS = 10.0
_GAP_HEADWAY_S = 3.2  # a longer headway ends a lane's discharge
_MIN_GAP_S = 1.2
_STANDING_S = 3.5
_EMPTY_DECAY = 0.7  # per second; gradual, because a counted vehicle may reach the zone a little late
_SETTLED_VARIANCE = 0.1
_HEADWAY_VARIANCE = 0.15  # per vehicle discharged
_MAX_SAT_FLOW_CHANGE = 0.25
_RECENT_S = 8.0
_RIGHT_ON_RED_SHARE = 0.6  # of the gap capacity: each driver must stop first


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

    def __init__(self, group: LaneGroup, channels: dict[int, Channel], storage_veh: float) -> None:
        self.group = group
        self.lanes = group.lanes
        self.storage_veh = storage_veh
        movement = group.main_movement
        self.protected = phase_mask(movement.phases)
        self.permitted = phase_mask(movement.permitted_phases)
        self.right_on_red = movement.right_on_red and movement.turn == "right"
        self.rival: GroupQueue | None = None  # the stream in whose gaps it turns
        self.share = 0.0  # of the approach's traffic
        self.flow_per_s = 0.0
        self.sat_flow_per_s = group.sat_flow_vph / 3600

        nearest = sorted(group.detectors, key=lambda detector: -detector.setback_m)
        by_lane = {each.lane: each for each in nearest if each.setback_m <= _STOP_BAR_SETBACK_M}
        self._all_stop_bars = [channels[detector.channel] for detector in by_lane.values()]
        self.stop_bars: list[Channel] = []
        self.sees_presence = False
        self._gap_s = math.inf

        self.queue_veh = 0.0
        self.variance = float(group.lanes)
        self._balance_veh = 0.0  # in less out; below zero when a queue outlasts the count
        self.flowing = False  # it has the right of way
        self.cleared = False  # in this green
        self.green_start_s = 0.0
        self.cleared_s = 0.0  # when last known to be empty
        self._yellow_s = 0.0
        self.capacity_per_s = 0.0
        self.arrived_veh = 0.0
        self.departed_veh = 0.0
        self.departed_before_green_veh = 0.0
        self.leaving_veh = 0.0  # in the last second
        self.recent_per_s = 0.0
        self.merged_veh = 0.0  # left behind another vehicle within one pulse of a stop-bar zone, so uncounted
        self.held = 0  # connected vehicles that have stopped in it and not yet left

    def set_sat_flow(self, flow_per_s: float) -> None:
        file_per_s = self.group.sat_flow_vph / 3600
        change = min(max(flow_per_s / file_per_s - 1, -_MAX_SAT_FLOW_CHANGE), _MAX_SAT_FLOW_CHANGE)
        self.sat_flow_per_s = file_per_s * (1 + change)

    def review_detectors(self, blind_s: float) -> None:
        """Choose the detectors to trust. `blind_s` is the longest pulse that can go unseen."""
        self.stop_bars = [channel for channel in self._all_stop_bars if not channel.fault]
        shortest_m = min((channel.detector.length_m for channel in self.stop_bars), default=0.0)
        self.sees_presence = len(self.stop_bars) >= self.lanes and shortest_m >= _PRESENCE_LENGTH_M
        pulse_s = min((channel.pulse_s(_DISCHARGE_SPEED_MPS) for channel in self.stop_bars), default=0.0)
        self._gap_s = max(_GAP_HEADWAY_S - pulse_s, _MIN_GAP_S) * (2.5 if pulse_s < blind_s else 1.0)

    def step(self, now_s: float, greens: int, yellows: int, arrivals_veh: float, variance: float) -> None:
        """`greens` and `yellows` were shown in the second that ends at `now_s`."""
        self.arrived_veh += arrivals_veh
        self.variance += variance
        served = self.protected | self.permitted
        if greens & served or not served:
            self._yellow_s = 0.0
            moving = True
        elif yellows & served:
            self._yellow_s += 1.0
            moving = self._yellow_s <= END_GAIN_S
        else:
            moving = False
        if moving and (self.rival is None or (greens | yellows) & self.protected or not served):
            self._flow(now_s, arrivals_veh)
        else:
            self.flowing = self.cleared = False
            capacity = self._gap_capacity(moving) if moving or self.right_on_red else 0.0
            self._wait(now_s, arrivals_veh, capacity)
        self.departed_veh += self.leaving_veh
        self.recent_per_s += (self.leaving_veh - self.recent_per_s) / _RECENT_S

    def _gap_capacity(self, green: bool) -> float:
        rival = self.rival
        if rival is None or not rival.flowing or (green and self._yellow_s):
            per_lane = permitted_flow_vps(0.0)
        elif not rival.cleared:
            return 0.0
        else:
            # A green carries more than the mean flow, and a platoon leaves no gaps at all.
            rival_per_s = max(rival.flow_per_s, rival.recent_per_s)
            per_lane = permitted_flow_vps(rival_per_s if green else rival.flow_per_s / rival.lanes)
        return per_lane * self.lanes * (1.0 if green else _RIGHT_ON_RED_SHARE)

    def right_on_red_per_s(self) -> float:
        """The mean capacity in red, for when the rival's state is not known."""
        rival = self.rival
        rival_per_s, busy = (rival.flow_per_s / rival.lanes, 0.5) if rival else (0.0, 0.0)
        return permitted_flow_vps(rival_per_s) * (1 - busy) * self.lanes * _RIGHT_ON_RED_SHARE

    def _wait(self, now_s: float, arrivals_veh: float, capacity_per_s: float) -> None:
        """A second of red, or of turning through gaps."""
        queue_veh = self.queue_veh + arrivals_veh
        self.capacity_per_s = capacity_per_s
        self.leaving_veh = 0.0
        if capacity_per_s:
            self.leaving_veh = min(queue_veh, capacity_per_s)
            queue_veh -= self.leaving_veh
            self.variance = min(self.variance + self.leaving_veh / 2, 1 + queue_veh * 2)
            self._count_merged(now_s)
        if self.sees_presence:
            occupied = 0
            for channel in self.stop_bars:
                occupied += channel.on
            if not occupied and not self.held:
                queue_veh = queue_veh * _EMPTY_DECAY if queue_veh > 0.05 else 0.0
                self.variance = _SETTLED_VARIANCE + queue_veh
                self.cleared_s = now_s
            elif queue_veh < occupied:
                queue_veh = occupied
        if queue_veh < self.held:
            queue_veh = self.held
        self.queue_veh = self._balance_veh = queue_veh if queue_veh < self.storage_veh else self.storage_veh

    def _flow(self, now_s: float, arrivals_veh: float) -> None:
        """A second with the right of way."""
        if not self.flowing:
            self.flowing = True
            self.green_start_s = now_s - 1
            self.departed_before_green_veh = self.departed_veh
        green_s = now_s - self.green_start_s
        self.capacity_per_s = self.sat_flow_per_s
        if green_s < START_LOSS_S + 1:
            self.capacity_per_s *= max(green_s - START_LOSS_S, 0.0)
        self._count_merged(now_s)
        if self.cleared:
            self.leaving_veh = arrivals_veh
            self.variance = _SETTLED_VARIANCE
            self.cleared_s = now_s
            self.queue_veh = self._balance_veh = self.held
            return
        self.leaving_veh = self.capacity_per_s
        self._balance_veh = min(self._balance_veh + arrivals_veh - self.leaving_veh, self.storage_veh)
        self.variance += self.leaving_veh * _HEADWAY_VARIANCE
        if self._has_cleared(now_s):
            self.leaving_veh = arrivals_veh
            self.cleared = True
            self.queue_veh = self._balance_veh = 0.0
        else:
            self._report()

    def _has_cleared(self, now_s: float) -> bool:
        if self.held:
            return False
        if not self.stop_bars:
            return self._balance_veh <= 0
        idle_s = min([channel.idle_s(now_s) for channel in self.stop_bars])
        if not self.sees_presence:
            idle_s = min(idle_s, now_s - self.green_start_s - START_LOSS_S)
        # A slow driver also leaves a gap, so the more vehicles the count still holds, the longer it must be.
        doubt = max(self._balance_veh, 0.0) / (math.sqrt(self.variance) + self.lanes)
        if idle_s >= self._gap_s * min(1 + doubt / 2, 2.5):
            return True
        # Steady traffic on several lanes may never leave them all empty at once.
        return self._balance_veh < -2 * math.sqrt(self.variance) - self.lanes and not self._standing(now_s)

    def _standing(self, now_s: float) -> bool:
        return any(channel.covered_s(now_s) >= _STANDING_S for channel in self.stop_bars)

    def _report(self) -> None:
        queue_veh = self._balance_veh
        if self.flowing and self.stop_bars:
            queue_veh = _mean_if_positive(queue_veh, self.variance)
        self.queue_veh = min(max(queue_veh, self.held), self.storage_veh)

    def _count_merged(self, now_s: float) -> None:
        for channel in self.stop_bars:
            if channel.on and now_s - channel.since_s > channel.pulse_s(_DISCHARGE_SPEED_MPS):
                self.merged_veh += self.capacity_per_s / self.lanes

    def shift(self, vehicles: float) -> None:
        """Add vehicles that the count had missed, or take away ones that never came."""
        if not self.cleared:
            self._balance_veh += vehicles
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

    def restart(self) -> None:
        """The signal was not seen for a while."""
        self.flowing = self.cleared = False
        self.variance += self.queue_veh**2 + self.lanes**2
