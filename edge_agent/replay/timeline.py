"""When each green, yellow and detector went on and off, from a log that may have lost events.

An interval that lacks one end is given its usual length. That can only be done once its next event has come, so
the changes go through a spool, which puts them in order again.
"""

from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from enum import IntEnum
from statistics import median_low
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corridor.errors import InputError
from edge_agent.replay.gaps import NEIGHBOURS, gap_places
from protocols.eventlog import DETECTOR_FAULTS, Code
from protocols.eventlog.reader import MAX_EVENTS_PER_HOUR, Events
from protocols.eventlog.spool import BATCH, Spool

MAX_PHASE = 32
FIRST_COUNT_MS = 300_000
_REMEMBERED = 15  # whole intervals, for the usual length
_ALREADY_ON_MS = 120_000  # An end this soon after the log begins belongs to a start before it.
_RECORD = np.dtype(
    [("time_ms", "<i8"), ("number", "<u2"), ("on", "<u2"), ("whole", "<u2"), ("kind", "<u2")],
)


Gap = tuple[int, int]  # the times of the events on either side


class Kind(IntEnum):
    """In the order in which the changes of one instant are taken."""

    BEGIN = 0  # of a stretch of log with no gap in it
    FAULT = 1
    GREEN = 2
    YELLOW = 3
    DETECTOR = 4
    END = 5


class Change(NamedTuple):
    time_ms: int
    number: int  # the phase or channel
    on: bool
    whole: bool  # False: the log lacks an end of this interval or of the one before
    kind: Kind


_UNTIL_SEEN_MS = {Kind.GREEN: 10_000, Kind.YELLOW: 4000, Kind.DETECTOR: 1000}  # usual lengths
_STARTS = {Code.GREEN: Kind.GREEN, Code.YELLOW: Kind.YELLOW, Code.DETECTOR_ON: Kind.DETECTOR}
# What each code ends, and whether it shows that a start was lost if nothing is on.
_ENDS = {
    Code.YELLOW: (Kind.GREEN, True),
    Code.GREEN_END: (Kind.GREEN, False),
    Code.YELLOW_END: (Kind.YELLOW, True),
    Code.RED_CLEAR: (Kind.YELLOW, False),
    Code.DETECTOR_OFF: (Kind.DETECTOR, True),
}
_FAULT_CODES = (Code.DETECTOR_RESTORED, *DETECTOR_FAULTS)
_CHANNEL_CODES = (Code.DETECTOR_ON, Code.DETECTOR_OFF, *_FAULT_CODES)
_PHASE_CODES = [code for code in (*_STARTS, *_ENDS) if code not in _CHANNEL_CODES]


class _Track:
    """One green, yellow or detector."""

    def __init__(self) -> None:
        self.on_ms: int | None = None
        self.off_ms: int | None = None  # None until one has ended in this stretch
        self.whole = True  # the last interval was
        self.lengths_ms: deque[int] = deque(maxlen=_REMEMBERED)


class Timeline:
    """Give it a log's hours in order, call `finish`, and read its `changes`."""

    def __init__(self, name: str, channels: Collection[int]) -> None:
        self._name, self._channels = name, list(channels)
        self._waiting = np.empty((0, 3), np.int64)  # time, code and parameter
        self._spool = Spool(name, _RECORD)
        self._words = array("q")
        self._tracks: dict[tuple[Kind, int], _Track] = defaultdict(_Track)
        self._recent_ms = np.empty(0, np.int64)  # the last instants with an event of any kind
        self._begin_ms = 0
        self._covered_ms = 0
        self.phases: set[int] = set()  # that turn green
        self.heard: set[int] = set()  # channels that turn on or off
        self._first_counts: Counter[int] = Counter()

    def close(self) -> None:
        self._spool.close()

    @property
    def covered_ms(self) -> int:
        """The length of the log without its gaps."""
        return self._covered_ms

    def first_flow_vph(self, channel: int) -> float:
        """Over the log's first five minutes."""
        return self._first_counts[channel] * 3_600_000 / max(min(self._covered_ms, FIRST_COUNT_MS), 60_000)

    def add(self, events: Events) -> list[Gap]:
        """Returns the gaps that have come to light. The last events wait, as a gap is judged by both sides."""
        rows = np.concatenate((self._waiting, np.column_stack(events))).astype(np.int64, copy=False)
        instants_ms = np.unique(rows[:, 0])
        return self._settle(rows, instants_ms, max(len(instants_ms) - NEIGHBOURS, 0))

    def finish(self) -> list[Gap]:
        instants_ms = np.unique(self._waiting[:, 0])
        gaps = self._settle(self._waiting, instants_ms, len(instants_ms))
        if len(self._recent_ms):
            self._end(int(self._recent_ms[-1]))
        self._flush()
        return gaps

    def _settle(self, rows: NDArray[np.int64], instants_ms: NDArray[np.int64], count: int) -> list[Gap]:
        """Take the rows of the first `count` instants."""
        rows, self._waiting = np.split(
            rows, [np.searchsorted(rows[:, 0], instants_ms[count - 1], "right") if count else 0]
        )
        if len(self._waiting) > MAX_EVENTS_PER_HOUR:
            raise InputError(
                f"{self._name}: thousands of events share each time, so the times cannot be right"
            )
        known, instants_ms = len(self._recent_ms), np.concatenate((self._recent_ms, instants_ms))
        self._recent_ms = instants_ms[: known + count][-NEIGHBOURS:]
        if count and not known:
            self._begin(int(instants_ms[0]))
        places = (place for place in gap_places(instants_ms) if known <= place < known + count)
        gaps = [(int(instants_ms[place - 1]), int(instants_ms[place])) for place in places]
        _, code, number = rows.T
        of_phase = np.isin(code, _PHASE_CODES) & (number >= 1) & (number <= MAX_PHASE)
        rows = rows[of_phase | np.isin(code, _CHANNEL_CODES) & np.isin(number, self._channels)]
        for index, stretch in enumerate(
            np.split(rows, np.searchsorted(rows[:, 0], [end for _, end in gaps]))
        ):
            if index:
                self._end(gaps[index - 1][0])
                self._begin(gaps[index - 1][1])
            for start in range(0, len(stretch), BATCH // 10):
                self._take(stretch[start : start + BATCH // 10].tolist())
        return gaps

    def _take(self, rows: Iterable[tuple[int, Code, int]]) -> None:
        for time_ms, code, number in rows:
            if code in _ENDS:
                self._turn_off(time_ms, number, *_ENDS[code])
            if code in _STARTS:
                self._turn_on(time_ms, number, _STARTS[code])
            elif code in _FAULT_CODES:
                self._put(time_ms, Kind.FAULT, number, code != Code.DETECTOR_RESTORED)
        if len(self._words) >= 2 * BATCH:
            self._flush()

    def _turn_on(self, time_ms: int, number: int, kind: Kind) -> None:
        track = self._tracks[kind, number]
        if track.on_ms is not None:
            self._close(
                track, kind, number, track.on_ms, min(track.on_ms + _usual_ms(track, kind), time_ms), False
            )
        track.on_ms = time_ms
        if kind == Kind.GREEN:
            self.phases.add(number)
        elif kind == Kind.DETECTOR:
            self.heard.add(number)
            if self._covered_ms + time_ms - self._begin_ms < FIRST_COUNT_MS:
                self._first_counts[number] += 1

    def _turn_off(self, time_ms: int, number: int, kind: Kind, shows_loss: bool) -> None:
        track = self._tracks[kind, number]
        if track.on_ms is not None:
            track.lengths_ms.append(time_ms - track.on_ms)
            self._close(track, kind, number, track.on_ms, time_ms, True)
        elif shows_loss and track.off_ms != time_ms:
            start_ms = max(time_ms - _usual_ms(track, kind), track.off_ms or self._begin_ms)
            if kind == Kind.GREEN and track.off_ms is None and time_ms - self._begin_ms < _ALREADY_ON_MS:
                start_ms = self._begin_ms
            self._close(track, kind, number, start_ms, time_ms, False)

    def _close(self, track: _Track, kind: Kind, number: int, start_ms: int, end_ms: int, whole: bool) -> None:
        self._put(start_ms, kind, number, True, whole and track.whole)
        self._put(end_ms, kind, number, False)
        track.on_ms, track.off_ms, track.whole = None, end_ms, whole

    def _begin(self, time_ms: int) -> None:
        self._begin_ms = time_ms
        self._put(time_ms, Kind.BEGIN, 0, True)

    def _end(self, time_ms: int) -> None:
        """Whatever is on stays on to the end of the stretch, as a stuck detector does."""
        for (kind, number), track in self._tracks.items():
            if track.on_ms is not None:
                self._put(track.on_ms, kind, number, True, track.whole)
            track.on_ms = track.off_ms = None
        self._put(time_ms, Kind.END, 0, False)
        self._covered_ms += time_ms - self._begin_ms

    def _put(self, time_ms: int, kind: Kind, number: int, on: bool, whole: bool = True) -> None:
        self._words.append(time_ms)
        self._words.append(kind << 48 | whole << 32 | on << 16 | number)

    def _flush(self) -> None:
        if self._words:
            self._spool.add(np.array(self._words, "<i8").view(_RECORD))
            del self._words[:]

    def changes(self) -> Iterator[Change]:
        for pieces in self._spool.hours():
            records = np.concatenate(list(pieces))
            records = records[np.lexsort((records["number"], records["kind"], records["time_ms"]))]
            for start in range(0, len(records), BATCH // 10):
                yield from map(Change._make, records[start : start + BATCH // 10].tolist())


def _usual_ms(track: _Track, kind: Kind) -> int:
    return median_low(track.lengths_ms) if track.lengths_ms else _UNTIL_SEEN_MS[kind]
