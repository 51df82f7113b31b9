"""What each detector channel has seen, from status bits and the volume and occupancy table together.

The bits are prompt but miss a vehicle that passes between two polls. The table misses none, but comes once a
period. With a period of one second the table alone is prompt enough.
"""

from collections.abc import Iterable

from corridor.model import Detector
from edge_agent.observations import ControllerSample, DetectorCounts

VEHICLE_LENGTH_M = 5.0
PROMPT_PERIOD_S = 1.5
# No lane carries more. The excess is chatter, and must not reach the queues while the fault is unconfirmed.
MAX_LANE_FLOW_PER_S = 1.1


class Channel:
    """One detector. Its counters only rise; each reader remembers what it has already taken."""

    __slots__ = ("detector", "edges", "fault", "on", "reported_fault", "since_s", "tabled", "volume")

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.on = False
        self.since_s = 0.0  # when it last turned on or off
        self.edges = 0  # times that a poll found it newly on
        self.volume = 0
        self.tabled = False  # the last table had a row for it
        self.reported_fault = False
        self.fault = ""

    def idle_s(self, now_s: float) -> float:
        return 0.0 if self.on else now_s - self.since_s

    def covered_s(self, now_s: float) -> float:
        return now_s - self.since_s if self.on else 0.0

    def pulse_s(self, speed_mps: float) -> float:
        """How long a passing car holds it on."""
        return (self.detector.length_m + VEHICLE_LENGTH_M) / speed_mps


class DetectorBank:
    """All channels of one controller."""

    def __init__(self, detectors: Iterable[Detector]) -> None:
        self.channels = {detector.channel: Channel(detector) for detector in detectors}
        self.poll_interval_s = 1.0
        self.period_s = 0.0
        self.table_end_s = 0.0
        self.tabled_s = 0.0  # the sum of all periods received
        self._known = sum(1 << (number - 1) for number in self.channels)
        self._mask = 0
        self._polled_s = 0.0
        self._rows = -1
        self._faulted: frozenset[int] = frozenset()

    def prompt(self, now_s: float) -> bool:
        """Whether counts arrive within a second or two of the vehicles."""
        return self.period_s <= PROMPT_PERIOD_S and now_s - self.table_end_s <= 2 * PROMPT_PERIOD_S

    def has_table(self, now_s: float) -> bool:
        return now_s - self.table_end_s <= 2 * self.period_s + 2 * PROMPT_PERIOD_S

    def restart(self, now_s: float) -> None:
        """Nothing was seen for a while, so no duration that spans the gap can be trusted."""
        self._polled_s = now_s - self.poll_interval_s
        self.table_end_s = min(self.table_end_s, now_s)
        for channel in self.channels.values():
            channel.since_s = now_s

    def on_sample(self, sample: ControllerSample) -> None:
        interval_s = sample.time_s - self._polled_s
        self.poll_interval_s += 0.05 * (interval_s - self.poll_interval_s)
        self._polled_s = sample.time_s
        mask = sample.detectors_on & self._known
        changed, self._mask = mask ^ self._mask, mask
        changed_s = sample.time_s - interval_s / 2
        while changed:
            bit = changed & -changed
            changed ^= bit
            channel = self.channels[bit.bit_length()]
            channel.on = not channel.on
            channel.edges += channel.on
            channel.since_s = changed_s
        if sample.counts is not None and sample.counts.period_s > 0:
            self._on_table(sample.counts)

    def _on_table(self, counts: DetectorCounts) -> None:
        self.period_s, self.table_end_s = counts.period_s, counts.end_s
        self.tabled_s += counts.period_s
        if len(counts.volume) != self._rows or counts.faulted != self._faulted:
            self._rows, self._faulted = len(counts.volume), counts.faulted
            for number, each in self.channels.items():
                each.tabled = number in counts.volume
                each.reported_fault = number in counts.faulted
        middle_s = counts.end_s - counts.period_s / 2
        prompt = counts.period_s <= PROMPT_PERIOD_S
        for number, volume in counts.volume.items():
            if volume and (channel := self.channels.get(number)):
                channel.volume += volume
                if prompt and channel.since_s < middle_s:
                    # The bit looked unchanged, but the zone went off and on, or on and off, between polls.
                    half_pulse_s = 0.0 if channel.on else counts.occupancy.get(number, 0.0) / 2
                    channel.since_s = middle_s + half_pulse_s * counts.period_s
