"""What polling a controller would have returned, worked out from the instants at which things changed."""

from collections.abc import Iterable

from edge_agent.observations import ControllerSample, DetectorCounts


class EventPoller:
    """Give it changes in time order, and poll it between them. Counting periods start at `start_s`."""

    def __init__(self, channels: Iterable[int], start_s: float, period_s: float = 1.0) -> None:
        self.greens = 0
        self.yellows = 0
        self.faulted: set[int] = set()
        self._period_s = period_s
        self._end_s = start_s + period_s
        self._volume = dict.fromkeys(channels, 0)
        self._occupied_s = dict.fromkeys(self._volume, 0.0)
        self._on_since_s: dict[int, float] = {}
        self._counts: DetectorCounts | None = None

    def actuate(self, time_s: float, channel: int, on: bool) -> None:
        """An on that follows an on is a new vehicle whose off was lost."""
        if channel not in self._volume:
            return
        self._close_periods(time_s)
        self._occupied_s[channel] += time_s - self._on_since_s.pop(channel, time_s)
        if on:
            self._volume[channel] += 1
            self._on_since_s[channel] = time_s

    def _close_periods(self, time_s: float) -> None:
        if time_s - self._end_s > 2 * self._period_s:
            # As in a controller, only the latest period can be read.
            self._end_s += ((time_s - self._end_s) // self._period_s - 1) * self._period_s
        while self._end_s <= time_s:
            for channel, since_s in self._on_since_s.items():
                self._occupied_s[channel] += self._end_s - since_s
                self._on_since_s[channel] = self._end_s
            occupancy = {channel: each / self._period_s for channel, each in self._occupied_s.items()}
            self._counts = DetectorCounts(
                self._period_s, self._end_s, self._volume, occupancy, frozenset(self.faulted)
            )
            self._volume = dict.fromkeys(self._volume, 0)
            self._occupied_s = dict.fromkeys(self._volume, 0.0)
            self._end_s += self._period_s

    def poll(self, time_s: float) -> ControllerSample:
        self._close_periods(time_s)
        counts, self._counts = self._counts, None
        detectors_on = sum(1 << (channel - 1) for channel in self._on_since_s)
        return ControllerSample(time_s, self.greens, self.yellows, detectors_on=detectors_on, counts=counts)
