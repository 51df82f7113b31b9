"""Vehicles counted by a row of detectors, second by second, whatever the controller's counting period."""

from collections.abc import Callable, Sequence

from corridor.model import Approach, Detector, LaneGroup
from edge_agent.sensing.detectors import MAX_LANE_FLOW_PER_S, Channel, DetectorBank
from edge_agent.sensing.stopline import MIN_ADVANCE_SETBACK_M

_MAX_COUNTING_LENGTH_M = 10.0  # a longer zone merges vehicles in a platoon
_CATCH_PRIOR_VEH = 10.0
_CATCH_MEMORY = 0.995  # per vehicle


class RowCounter:
    """With a slow table, status bits give a first count, and the table puts it right when it comes."""

    def __init__(self, bank: DetectorBank, channels: Sequence[Channel], speed_mps: float) -> None:
        self._bank = bank
        self.channels = list(channels)
        self.mask = sum(channel.bit for channel in channels)
        self._tabled = False
        self._pulse_s = min((channel.pulse_s(speed_mps) for channel in channels), default=1.0)
        self._volume = sum(channel.volume for channel in channels)
        self._edges = sum(channel.edges for channel in channels)
        self._tabled_s = bank.tabled_s
        self._owed_veh = 0.0
        self._guessed_veh = 0.0
        self._guessed_s = 0
        self._caught_veh = self._passed_veh = 0.0
        self.late_veh = 0.0  # how far the last table was above the first count; the reader clears it

    def idle(self) -> bool:
        """Whether this second's table has come and is empty. If so, there is nothing to `take`."""
        bank = self._bank
        if self._tabled and bank.tabled_s == self._tabled_s + 1 and not bank.active & self.mask:
            self._tabled_s += 1
            return True
        return False

    def take(self, now_s: int, expected_veh: Callable[[int], float]) -> float:
        """Vehicles in the last second. `expected_veh` stands in for those that cannot have been seen."""
        bank = self._bank
        volume = edges = 0
        tabled = True
        for channel in self.channels:
            volume += channel.volume
            edges += channel.edges
            tabled = tabled and channel.tabled
        new_s, self._tabled_s = bank.tabled_s - self._tabled_s, bank.tabled_s
        counted: float = volume - self._volume
        seen, self._volume, self._edges = edges - self._edges, volume, edges
        if counted > 1:
            counted = min(counted, len(self.channels) * (MAX_LANE_FLOW_PER_S * new_s + 1))
        self._tabled = tabled and bank.prompt(now_s)
        if self._tabled:
            # A second with no table is filled in, and the filling taken back if the table was only late.
            counted += (0.0 if new_s == 1 else (1 - new_s) * expected_veh(now_s)) - self._owed_veh
            self._owed_veh = -counted if counted < 0 else 0.0
            return counted if counted > 0 else 0.0

        catch = min(self._pulse_s / bank.poll_interval_s, 1.0)
        catch = (self._caught_veh + catch * _CATCH_PRIOR_VEH) / (self._passed_veh + _CATCH_PRIOR_VEH)
        if not (tabled and bank.has_table(now_s)):
            return seen / catch
        guess = seen + max(1 - catch, 0.0) * expected_veh(now_s)
        self._guessed_veh += guess
        self._guessed_s += 1
        self._caught_veh += seen
        self._passed_veh += counted
        if new_s:
            if abs(new_s - self._guessed_s) <= 2:
                self.late_veh += counted - self._guessed_veh
            self._guessed_veh, self._guessed_s = 0.0, 0
            self._caught_veh *= _CATCH_MEMORY**counted
            self._passed_veh *= _CATCH_MEMORY**counted
        return guess


def _farthest_loops(group: LaneGroup) -> list[Detector]:
    loops = [
        detector
        for detector in sorted(group.detectors, key=lambda detector: detector.setback_m)
        if detector.setback_m >= MIN_ADVANCE_SETBACK_M and detector.length_m <= _MAX_COUNTING_LENGTH_M
    ]
    return list({detector.lane: detector for detector in loops}.values())


def advance_loops(approach: Approach) -> dict[int, list[float]]:
    """A row of loops that counts no vehicle twice: for each channel, its share of each lane group's traffic."""
    groups = approach.lane_groups
    loops = [_farthest_loops(group) for group in groups]
    full = [index for index, group in enumerate(groups) if group.bay_lanes < group.lanes]
    setback_m = min((loop.setback_m for index in full for loop in loops[index]), default=0.0)
    carried = {index: {index} for index in full}
    for index, group in enumerate(groups):
        if index not in full:
            feeder = min(full, key=lambda other: abs(other - index), default=index)
            if feeder != index and loops[feeder] and group.bay_length_m <= setback_m:
                carried[feeder].add(index)
            else:
                carried[index] = {index}
    row = {}
    for index, members in carried.items():
        group = groups[index]
        for loop in loops[index]:
            behind_bay = index in full and loop.setback_m >= group.bay_length_m
            lanes = max(group.lanes - group.bay_lanes * behind_bay, len(loops[index]))
            row[loop.channel] = [(each in members) / lanes for each in range(len(groups))]
    return row
