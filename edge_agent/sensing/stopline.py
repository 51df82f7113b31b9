"""One lane group's stop-bar detectors: who stands there, and how many have left.

A long zone stays on from one queued car to the next, so its pulses undercount. While it stays on in green,
vehicles are taken to leave at the saturation headway.
"""

import math

from corridor.model import LaneGroup
from edge_agent.sensing.detectors import PRESENCE_LENGTH_M, Channel, DetectorBank

STOP_BAR_SETBACK_M = 8.0  # Behind this, a whole car can wait unseen.
MIN_ADVANCE_SETBACK_M = 20.0
_THROUGH_MPS, _TURNING_MPS = 12.0, 8.0  # over the zone, as a queue discharges
_GAP_HEADWAY_S = 3.2  # a longer headway ends a lane's discharge
_MIN_GAP_S = 1.2
_TWO_CARS_M = 10.0
_STANDING_S = 3.5
_MOVE_UP_S = 3.0
_SLOW_CAR_S = 0.2
# A lone car is off the zone this long into the green. If it is still on, another stood behind that one.
_FIRST_LEAVES_S, _STANDING_VEH = 3.5, 1.0
_MERGING_SHARE = 0.9  # of the saturation flow: cars so close together are still slow


class StopLine:
    def __init__(self, group: LaneGroup, bank: DetectorBank) -> None:
        nearest = sorted(group.detectors, key=lambda detector: -detector.setback_m)
        by_lane = {each.lane: each for each in nearest if each.setback_m < MIN_ADVANCE_SETBACK_M}
        # The zones of a group that has any at the line are those alone.
        at_line = {lane: each for lane, each in by_lane.items() if each.setback_m <= STOP_BAR_SETBACK_M}
        by_lane = at_line or by_lane
        self.setback_m = 0.0 if at_line else min((each.setback_m for each in by_lane.values()), default=0.0)
        self.installed = [bank.channels[detector.channel] for detector in by_lane.values()]
        self.zones: list[Channel] = []  # those that work
        self.mask = 0
        self.complete = False  # every lane has one
        self.sees_presence = False
        self.prompt = False  # it tells of each departure within a second or so
        self.gap_s = math.inf  # with all zones off for this long, the queue has cleared
        self.gain = 0.0  # from the lanes that have a zone to all
        self.merges = False  # a zone stays on between two queued cars
        self.holds_two = False  # even when the first turns through a gap, and the second starts from rest
        self.move_up_s = 0.0  # for which the zones can all be off in the middle of a queue
        self._lanes = group.lanes
        self._speed_mps = _THROUGH_MPS if group.main_movement.turn == "through" else _TURNING_MPS
        self._pulse_s = 0.0
        self._left = 0

    def review(self, blind_s: float) -> bool:
        """Go on with the zones that work, and say if they are others. Pulses under `blind_s` can go unseen."""
        zones = [channel for channel in self.installed if channel.working]
        changed, self.zones = zones != self.zones, zones
        self.mask = sum(channel.bit for channel in zones)
        self.complete = len(zones) >= self._lanes
        shortest_m = min((channel.detector.length_m for channel in zones), default=0.0)
        self.merges = shortest_m >= PRESENCE_LENGTH_M
        self.holds_two = shortest_m >= _TWO_CARS_M
        self.move_up_s = 0.0 if self.holds_two else _MOVE_UP_S
        self.sees_presence = self.complete and self.merges
        self._pulse_s = min((channel.pulse_s(self._speed_mps) for channel in zones), default=0.0)
        self.prompt = self._pulse_s > blind_s
        self.gap_s = max(_GAP_HEADWAY_S - self._pulse_s, _MIN_GAP_S) * (1.0 if self.prompt else 2.5)
        self.gain = max(self._lanes / len(zones), 1.0) if zones else 0.0
        if changed:
            self.restart()
        return changed

    @property
    def overdue(self) -> bool:
        """A zone has been silent for so long that its lane may not be as empty as it seems."""
        return any(channel.overdue for channel in self.zones)

    def restart(self) -> None:
        self._left = sum(channel.pulses - channel.on for channel in self.zones)

    def pulses_ended(self) -> int:
        """Since the last call."""
        left = 0
        for channel in self.zones:
            left += channel.pulses - channel.on
        if left <= self._left:
            return 0
        ended, self._left = left - self._left, left
        return ended

    def merged_veh(self, now_s: float, green_s: float, lane_per_s: float) -> float:
        """Those that left in the last second, behind another within one pulse."""
        vehicles = 0.0
        for channel in self.zones:
            if not channel.on:
                continue
            covered_s, own_veh = now_s - channel.since_s, 0.0
            if covered_s > green_s:  # since before the green
                if green_s > _FIRST_LEAVES_S:
                    own_veh = lane_per_s * _MERGING_SHARE + _STANDING_VEH * (green_s <= _FIRST_LEAVES_S + 1)
            elif (over_s := covered_s - self._pulse_s - _SLOW_CAR_S) > 0:
                own_veh = lane_per_s * _MERGING_SHARE * (over_s if over_s < 1 else 1.0)
            channel.merged_veh += own_veh
            vehicles += own_veh
        return vehicles

    def idle_s(self, now_s: float) -> float:
        """For how long all zones have been off."""
        since_s = -math.inf
        for channel in self.zones:
            if channel.on:
                return 0.0
            if channel.since_s > since_s:
                since_s = channel.since_s
        return now_s - since_s

    def covered_s(self, now_s: float) -> float:
        """The longest that a zone has now been on."""
        return max([channel.covered_s(now_s) for channel in self.zones], default=0.0)

    def standing(self, now_s: float) -> bool:
        return self.covered_s(now_s) >= _STANDING_S
