"""The estimator, fed from a high-resolution event log in place of polling."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from corridor.errors import InputError
from corridor.model import Corridor, Signal
from corridor.plan import phase_mask
from edge_agent.replay.poller import EventPoller
from edge_agent.replay.timeline import Change, Gap, Kind, Timeline
from edge_agent.sensing import TrafficEstimator
from protocols.eventlog import DeviceLog
from protocols.eventlog.cells import Warnings

_HORIZON_S = 30
_MAX_UNLIT_MS = (
    255_000  # With no green for longer than any cycle, the signal flashed or the log lost its phases.
)

Progress = Callable[[float], None]


class QueueEstimate(NamedTuple):
    """One lane group at the end of a red. Counts are for all its lanes, and None where they are unknown."""

    time: str  # by the log's clock
    lane_group: str
    queue_veh: float | None
    queue_sd_veh: float | None
    flow_vph: float | None
    complete: bool  # False: the log lacks part of this green, of the one before, or of the red between


def signal_channels(signal: Signal) -> set[int]:
    return {detector.channel for _, group in signal.lane_groups() for detector in group.detectors}


def fill_timeline(timeline: Timeline, log: DeviceLog, warnings: Warnings, progress: Progress) -> None:
    """Raises InputError if the log has no greens."""

    def gaps() -> Iterator[Gap]:
        for events in log.hours(progress):
            yield from timeline.add(events)
        yield from timeline.finish()

    for start_ms, end_ms in gaps():
        span = f"{log.time_text(start_ms)} to {log.time_text(end_ms)}"
        warnings.add("gaps", f"{log.name}: a gap, with no event from {span}; that time is taken as unknown")
    if not timeline.phases:
        raise InputError(
            f"{log.name}: the log has no greens (event code 1), so there is no end of red to report"
        )


class LogReplay:
    """`datagrams` are what the radio heard meanwhile, in order, each behind its time on the timeline."""

    def __init__(
        self,
        corridor: Corridor,
        signal_id: int,
        log: DeviceLog,
        timeline: Timeline,
        warnings: Warnings,
        datagrams: Iterable[tuple[float, bytes]] = (),
    ) -> None:
        self._log, self._timeline, self._warnings = log, timeline, warnings
        signal = corridor.signal(signal_id)
        self._estimator = TrafficEstimator(corridor, signal_id)
        self._channels = signal_channels(signal)
        self._groups = {group.id: group for _, group in signal.lane_groups()}
        self._masks = {name: phase_mask(group.served_by) for name, group in self._groups.items()}
        self._poller, self._second = EventPoller((), 0), 0
        self._polled = False
        self._unlit_ms = 0  # since when no phase has been green
        self._broken: set[str] = set()  # the groups whose present red has a gap in it
        self._unknown: set[str] = set()  # the groups whose last row had no figures
        self._faults: dict[int, str] = {}
        self._datagrams = iter(datagrams)
        self._datagram = next(self._datagrams, None)
        self.datagrams_used = 0

    def _check_sources(self) -> None:
        name, timeline = self._log.name, self._timeline
        wanted = {phase for group in self._groups.values() for phase in group.served_by}
        if wanted.isdisjoint(timeline.phases):
            raise InputError(
                f"{name}: the log has greens of phases {_listed(timeline.phases)}, "
                f"but none of the detectors' phases, {_listed(wanted)}"
            )
        if dark := wanted - timeline.phases:
            self._warnings.add(
                "phases", f"{name}: never green in the log, and so without rows: phase {_listed(dark)}"
            )
        if absent := self._channels - timeline.heard:
            self._faults = dict.fromkeys(absent, "absent")
            self._estimator.mark_absent(absent)
            noun = "channels" if len(absent) > 1 else "channel"
            self._warnings.add(
                "channels", f"{name}: not in the log, and so unknown: {noun} {_listed(absent)}"
            )

    def estimates(self, progress: Progress) -> Iterator[QueueEstimate]:
        """Raises InputError, with the cause, where there would be none."""
        self._check_sources()
        count = done_s = 0
        for change in self._timeline.changes():
            if change.kind == Kind.BEGIN:
                self._begin(change.time_ms, after_gap=done_s > 0)
            while (self._second + 1) * 1000 <= change.time_ms:
                self._step()
                done_s += 1
                if done_s % 600 == 0:
                    progress(1000 * done_s / self._timeline.covered_ms)
            if change.kind == Kind.GREEN and change.on and self._polled:
                for estimate in self._at_green(change):
                    count += 1
                    yield estimate
            if change.kind == Kind.END or (change.kind == Kind.GREEN and change.on):
                self._report_faults(change.time_ms)
            self._apply(change)
        if not count:
            raise InputError(f"{self._log.name}: the log is too short: no red of a lane group ends in it")

    def _begin(self, time_ms: int, after_gap: bool) -> None:
        """Through a gap there are no polls, from which the estimator knows that it saw nothing."""
        faulted = self._poller.faulted
        self._second, self._polled, self._unlit_ms = time_ms // 1000, False, time_ms
        self._poller = EventPoller(self._channels, self._second)
        self._poller.faulted = faulted
        self._broken = set(self._groups) if after_gap else set()

    def _step(self) -> None:
        self._second += 1
        while self._datagram is not None and self._datagram[0] <= self._second:
            received_s, data = self._datagram
            if received_s >= self._second - 1:
                self._estimator.on_datagram(data, received_s)
                self.datagrams_used += 1
            self._datagram = next(self._datagrams, None)
        self._estimator.on_sample(self._poller.poll(self._second))
        self._estimator.advance(self._second)
        self._polled = True

    def _at_green(self, change: Change) -> Iterator[QueueEstimate]:
        bit, greens, time = (
            phase_mask([change.number]),
            self._poller.greens,
            self._log.time_text(change.time_ms),
        )
        if not greens and change.time_ms - self._unlit_ms > _MAX_UNLIT_MS:
            self._broken = set(self._groups)
            span = f"{self._log.time_text(self._unlit_ms)} to {time}"
            self._warnings.add("times without greens", f"{self._log.name}: no phase is green from {span}")
        released = {name for name, mask in self._masks.items() if mask & bit and not mask & greens}
        for each in self._estimator.forecast(self._second, {}, _HORIZON_S) if released else ():
            if each.group in released and each.valid:
                self._unknown.discard(each.group)
                complete = bool(change.whole) and each.group not in self._broken
                yield QueueEstimate(
                    time, each.group, each.queue_veh, each.queue_sd_veh, each.flow_vph, complete
                )
            elif each.group in released:
                if each.group not in self._unknown:
                    self._unknown.add(each.group)
                    self._warnings.add(
                        f"unknown times of {each.group}",
                        f"{self._log.name}: from {time}, {each.group} is unknown: no detector of it seems to work",
                    )
                yield QueueEstimate(time, each.group, None, None, None, False)

    def _report_faults(self, time_ms: int) -> None:
        faults = self._estimator.health().detector_faults
        for channel, fault in faults.items():
            if self._faults.get(channel) != fault:
                self._warnings.add(
                    f"faults of channel {channel}",
                    f"{self._log.name}: by {self._log.time_text(time_ms)}, channel {channel} is left out: {fault}",
                )
        self._faults = faults

    def _apply(self, change: Change) -> None:
        poller = self._poller
        if change.kind == Kind.DETECTOR:
            poller.actuate(change.time_ms / 1000, change.number, bool(change.on))
        elif change.kind == Kind.FAULT:
            (poller.faulted.add if change.on else poller.faulted.discard)(change.number)
        elif change.kind == Kind.YELLOW:
            bit = phase_mask([change.number])
            poller.yellows = poller.yellows & ~bit | bit * change.on
        elif change.kind == Kind.GREEN:
            bit = phase_mask([change.number])
            poller.greens = poller.greens & ~bit | bit * change.on
            self._unlit_ms = change.time_ms
            self._broken -= {name for name in self._broken if self._masks[name] & bit}


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))
