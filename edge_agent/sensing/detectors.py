"""What each detector channel has seen, from status bits and the volume and occupancy table together.

The bits are prompt but miss a vehicle that passes between two polls. The table misses none, but comes once a
period. With a period of one second the table alone is prompt enough.
"""

from collections.abc import Iterable
from itertools import compress

from corridor.model import Detector
from edge_agent.observations import ControllerSample, DetectorCounts

VEHICLE_LENGTH_M = 5.0
PROMPT_PERIOD_S = 1.5
PRESENCE_LENGTH_M = 4.0  # a shorter loop can lie between two standing cars
# No lane carries more. The excess is chatter, and must not reach the queues while the fault is unconfirmed.
MAX_LANE_FLOW_PER_S = 1.1


class Channel:
    """One detector. Its counters only rise; each reader remembers what it has already taken."""

    __slots__ = (
        *("bit", "by_table", "detector", "edges", "fault", "on", "overdue", "pulses", "reported_fault"),
        *("merged_veh", "since_s", "suspect", "tabled", "volume"),
    )

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.bit = 1 << (detector.channel - 1)
        self.on = False
        self.since_s = 0.0  # when it last turned on or off
        self.edges = 0  # times that a poll found it newly on
        self.volume = 0
        self.pulses = 0  # from whichever of those two is the better
        self.merged_veh = 0.0  # taken to have passed within those pulses, behind the first
        self.by_table = False
        self.tabled = False  # the last table had a row for it
        self.reported_fault = False
        # Doubt grows in three steps: its count is held back, then it is left out, then an alarm is raised.
        self.overdue = False
        self.suspect = False
        self.fault = ""

    @property
    def working(self) -> bool:
        return not (self.fault or self.suspect)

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
        self.on = 0  # mask of channels
        self.active = 0  # those that have changed or counted; the reader clears it
        self._known = sum(channel.bit for channel in self.channels.values())
        self._polled_s = 0.0
        self._layout: tuple[float, int, frozenset[int]] | None = None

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
        time_s = sample.time_s
        interval_s = time_s - self._polled_s
        self.poll_interval_s += 0.05 * (interval_s - self.poll_interval_s)
        self._polled_s = time_s
        if changed := (sample.detectors_on & self._known) ^ self.on:
            self.on ^= changed
            self.active |= changed
            changed_s, channels = time_s - interval_s / 2, self.channels
            while changed:
                channel = channels[changed.bit_length()]
                changed ^= channel.bit
                channel.since_s = changed_s
                channel.on = not channel.on
                if channel.on:
                    channel.edges += 1
                    channel.pulses += not channel.by_table
        counts = sample.counts
        if counts is not None and counts.period_s > 0:
            self._on_table(counts)
        elif self._layout and not self.has_table(time_s):
            self._layout = None
            for channel in self.channels.values():
                channel.by_table = False

    def _on_table(self, counts: DetectorCounts) -> None:
        period_s, end_s, volumes, occupancy, faulted = counts
        self.period_s, self.table_end_s = period_s, end_s
        self.tabled_s += period_s
        prompt = period_s <= PROMPT_PERIOD_S
        if (layout := (period_s, len(volumes), faulted)) != self._layout:
            self._layout = layout
            for number, each in self.channels.items():
                each.tabled = number in volumes
                each.by_table = each.tabled and (prompt or each.detector.length_m < PRESENCE_LENGTH_M)
                each.reported_fault = number in faulted
        middle_s = end_s - period_s / 2
        for number in compress(volumes, volumes.values()):
            if channel := self.channels.get(number):
                volume = volumes[number]
                self.active |= channel.bit
                channel.volume += volume
                if channel.by_table:
                    channel.pulses += volume
                if prompt and channel.since_s < middle_s:
                    # The bit looked unchanged, but the zone went off and on, or on and off, between polls.
                    half_pulse_s = 0.0 if channel.on else occupancy.get(number, 0.0) / 2
                    channel.since_s = middle_s + half_pulse_s * period_s
