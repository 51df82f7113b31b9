"""One device's events out of any number of log files, in memory that does not grow with them."""

import bisect
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corridor.errors import InputError
from protocols.eventlog.archives import Part, parts, text_blocks
from protocols.eventlog.cells import NotALogError, Row, Warnings, device_id, trimmed, whole_number
from protocols.eventlog.csvrows import CsvRows
from protocols.eventlog.events import DETECTOR_FAULTS, Code, Event
from protocols.eventlog.order import STEP_BACK_MS, distinct, in_order
from protocols.eventlog.parquetrows import MAGIC, parquet_rows
from protocols.eventlog.spool import BATCH, Records, Spool
from protocols.eventlog.stamps import HOUR_MS, NO_ZONE, StampError, Stamps
from protocols.eventlog.xmlrows import XmlRows

MAX_EVENTS_PER_HOUR = 500_000  # of one device; a busy signal logs a tenth of that
_DEVICES_NAMED = 20
_CACHED = 20_000
_KNOWN_CODES = frozenset({*Code, *DETECTOR_FAULTS})
_MINUTE_MS = 60_000
# Two 64-bit words. `other` marks the events of a device that is kept only in case it proves to be the only one.
_RECORD = np.dtype(
    [("time_ms", "<i8"), ("parameter", "<i2"), ("code", "<i2"), ("zone", "<i2"), ("other", "<i2")]
)
_SKIP, _KEEP, _KEEP_AS_OTHER = -1, 0, 1 << 48


class ReadOptions(NamedTuple):
    device: str | None = None  # A log that has only one device gives that one, whatever is asked for.
    encoding: str | None = None
    day_first: bool = False
    skip_bad_rows: bool = False


class Events(NamedTuple):
    """Up to an hour of events, in order. Their clock is the log's, except that it never goes back."""

    time_ms: NDArray[np.int64]
    code: NDArray[np.int16]
    parameter: NDArray[np.int16]


class _RowError(Exception):
    pass


class DeviceLog:
    """Made by `open_log`."""

    def __init__(self, name: str, options: ReadOptions, warnings: Warnings) -> None:
        self.name, self._options, self._warnings = name, options, warnings
        self._wanted = None if options.device is None else device_id(options.device)
        self._spool = Spool(name, _RECORD)
        self._words = array("q")
        self._stamps = Stamps(options.day_first)
        self._devices: list[str] = []  # the first few, and the one wanted
        self._treatments: dict[str, int] = {}  # by the device as the file spells it
        self._numbers: dict[str, int] = {}
        self._steps_back: dict[int, str] = {}  # the place, by the time gone back to
        self._last_ms = 0
        self._unzoned = False
        self._clocks: list[
            tuple[int, int, int]
        ] = []  # from when, what to add to get the log's clock, its zone
        self.zone: int | None = None  # minutes east of Greenwich of `Events.time_ms`, if the log says
        self.device = ""  # empty if the log names none

    def close(self) -> None:
        self._spool.close()

    def read(self, part: Part) -> None:
        if part.stream.peek(len(MAGIC)).startswith(MAGIC):
            self._take(f"{part.name}: row", parquet_rows(part))
            return
        blocks = text_blocks(part, self._options.encoding)
        first = next(blocks, "")
        if not trimmed(first):
            raise NotALogError(f"{part.name}: the file is empty")
        if first.lstrip("\ufeff \t\n").startswith("<"):
            self._take(f"{part.name}: line", XmlRows(part.name).rows(chain([first], blocks)))
        else:
            table = CsvRows(part.name, self._warnings)
            self._take(f"{part.name}: line", table.rows(chain([first], blocks)), lambda: table.unended_line)

    def _take(self, place: str, rows: Iterable[Row], unended_line: Callable[[], int] = int) -> None:
        treatments, numbers, words, parse = self._treatments, self._numbers, self._words, self._stamps.parse
        for line, device, stamp, code, parameter in rows:
            treatment = treatments.get(device)
            if treatment is None:
                treatment = self._meet(device)
            if treatment == _SKIP:
                continue
            try:
                try:
                    word = numbers[code] << 16 | numbers[parameter]
                except KeyError:
                    word = self._word(code, parameter)
                time_ms, zone = parse(stamp)
            except (StampError, _RowError) as error:
                cause = f"{stamp[:40]!r} {error}" if isinstance(error, StampError) else str(error)
                self._bad_row(
                    f"{place} {line}: {cause}", line == unended_line() and bool(words or self._spool.count)
                )
                continue
            if zone == NO_ZONE:
                self._unzoned = True
            else:
                self.zone = zone if self.zone is None else self.zone
                time_ms += (self.zone - zone) * _MINUTE_MS
            if time_ms < self._last_ms - STEP_BACK_MS and len(self._steps_back) < _CACHED:
                self._steps_back[time_ms] = f"{place} {line}"
            self._last_ms = time_ms
            words.append(time_ms)
            words.append(word | (zone & 0xFFFF) << 32 | treatment)
            if len(words) >= 2 * BATCH:
                self._flush()

    def _bad_row(self, text: str, cut_short: bool) -> None:
        if not (cut_short or self._options.skip_bad_rows):
            raise InputError(f"{text}. To go on without such rows, give --skip-bad-rows")
        self._warnings.add("bad rows", f"{text}; the row is left out")

    def _word(self, code_text: str, parameter_text: str) -> int:
        """Code and parameter in 16 bits each. Vendors' codes may have any parameter, or none."""
        code, parameter = whole_number(code_text), whole_number(parameter_text)
        if not code_text and not parameter_text:
            raise _RowError("too few columns")
        if code is None or (parameter is None and code in _KNOWN_CODES):
            raise _RowError(f"{(code_text if code is None else parameter_text)[:40]!r} is not a whole number")
        halves = [each if each is not None and 0 <= each < 2**15 else 0xFFFF for each in (code, parameter)]
        if len(self._numbers) < _CACHED and parameter is not None and len(code_text + parameter_text) < 40:
            self._numbers[code_text], self._numbers[parameter_text] = halves
        return halves[0] << 16 | halves[1]

    def _meet(self, spelt: str) -> int:
        """What to do with a device's rows."""
        device = device_id(spelt)
        if device and device not in self._devices:
            if len(self._devices) == 1:
                self._treatments.clear()  # The first is no longer the only one.
            if len(self._devices) < _DEVICES_NAMED or device == self._wanted:
                self._devices.append(device)
            elif self._wanted is None:
                raise self._unchosen()
        if len(self._treatments) > _CACHED or len(spelt) > 100:
            self._treatments.clear()
        other = _KEEP_AS_OTHER if len(self._devices) == 1 else _SKIP
        self._treatments[spelt] = _KEEP if device in ("", self._wanted) else other
        return self._treatments[spelt]

    def _unchosen(self) -> InputError:
        found = ", ".join(sorted(self._devices, key=lambda each: (len(each), each)))
        found += " and perhaps more" * (len(self._devices) >= _DEVICES_NAMED)
        lack = "" if self._wanted is None else f"it has no device {self._wanted}; "
        return InputError(f"{self.name}: {lack}choose a device with --device; it has {found}")

    def _flush(self) -> None:
        if self._words:
            self._spool.add(np.array(self._words, "<i8").view(_RECORD))
            del self._words[:]

    def finish(self) -> None:
        self._flush()
        if self._wanted is not None and self._wanted in self._devices:
            self.device = self._wanted
        elif len(self._devices) > 1:
            raise self._unchosen()
        elif self._devices:
            self.device = self._devices[0]
        if not self._spool.count:
            raise InputError(f"{self.name}: the log has no events")
        if day := self._stamps.guessed:
            self._warnings.add(
                "dates",
                f"{self.name}: dates are read month first, as {day:%d %B %Y}; if wrongly, give --day-first",
            )
        if self.zone is not None and self._unzoned:
            self._warnings.add(
                "zones",
                f"{self.name}: only some times have a zone; the rest are taken as {_zone_text(self.zone)}",
            )

    def _gather(self, pieces: Iterable[Records]) -> Records:
        records = np.empty(0, _RECORD)
        for piece in pieces:
            own = piece[piece["other"] == 0] if self.device == self._wanted else piece
            records = np.concatenate((records, own))
            if len(records) > MAX_EVENTS_PER_HOUR and len(records := distinct(records)) > MAX_EVENTS_PER_HOUR:
                raise InputError(
                    f"{self.name}: more than the limit of {MAX_EVENTS_PER_HOUR:,} events of one device in the hour "
                    f"of {_clock_text(int(records['time_ms'][0]))}"
                )
        return records

    def hours(self, progress: Callable[[float], None] = lambda _: None) -> Iterator[Events]:
        """Every event once. What the log has two accounts of is left out, with a warning."""
        self._clocks, shift_ms, done = [], 0, 0
        for pieces in self._spool.hours():
            records = self._gather(pieces)
            done += len(records)
            progress(done / self._spool.count)
            if not len(records):
                continue
            hour = in_order(records)
            for start_ms, end_ms, back_to_ms in hour.clashes:
                cause = "two hours seem to be sorted into one, as when daylight time ends"
                where = f"{self.name}: {cause}" if back_to_ms is None else self._step_back(back_to_ms)
                span = f"{_clock_text(start_ms)} to {_clock_text(end_ms)}"
                self._warnings.add("steps of the clock", f"{where}. {span} is there twice, and is left out")
            for index, own in enumerate(hour.passes):
                if index:
                    shift_ms += HOUR_MS
                    where = self._step_back(int(own["time_ms"][0]))
                    self._warnings.add(
                        "steps of the clock",
                        f"{where}. Taken as the end of daylight time: that hour comes twice",
                    )
                if len(own):
                    self._note_clocks(own, shift_ms)
                    yield Events(own["time_ms"] + shift_ms, own["code"], own["parameter"])

    def _step_back(self, time_ms: int) -> str:
        return f"{self._steps_back.get(time_ms, self.name)}: the clock goes back to {_clock_text(time_ms)}"

    def _note_clocks(self, records: Records, shift_ms: int) -> None:
        changes = np.flatnonzero(records["zone"][1:] != records["zone"][:-1])[:2] + 1
        for place in (0, *changes):
            zone = int(records["zone"][place])
            ahead_ms = (0 if zone == NO_ZONE else zone - (self.zone or 0)) * _MINUTE_MS - shift_ms
            if not self._clocks or self._clocks[-1][1:] != (ahead_ms, zone):
                self._clocks.append((int(records["time_ms"][place]) + shift_ms, ahead_ms, zone))

    def time_text(self, time_ms: int) -> str:
        """A time that `hours` has passed, as the log's own clock showed it."""
        place = bisect.bisect_right(self._clocks, time_ms, key=lambda clock: clock[0])
        _, ahead_ms, zone = self._clocks[max(place - 1, 0)]
        return _clock_text(time_ms + ahead_ms) + ("" if zone == NO_ZONE else _zone_text(zone))


def _clock_text(time_ms: int) -> str:
    return f"{datetime.fromtimestamp(time_ms // 1000, UTC):%Y-%m-%d %H:%M:%S}.{time_ms % 1000 // 100}"


def _zone_text(zone: int) -> str:
    return f"{'-' if zone < 0 else '+'}{abs(zone) // 60:02d}:{abs(zone) % 60:02d}"


@contextmanager
def open_log(
    paths: Sequence[Path],
    options: ReadOptions,
    warnings: Warnings,
    progress: Callable[[float], None] = lambda _: None,
) -> Iterator[DeviceLog]:
    """Read files, folders and archives as one log. Raises InputError."""
    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    with closing(DeviceLog(name, options, warnings)) as log:
        for part in parts(paths, progress):
            try:
                log.read(part)
            except NotALogError as error:
                if part.listed and (len(paths) == 1 or part.size):
                    raise
                warnings.add("files that are no logs", f"{error}; it is left out")
        log.finish()
        yield log


def read_events(path: Path) -> dict[int, list[Event]]:
    """The whole of a small log of one numbered device, such as `EventLog` writes."""
    with open_log([path], ReadOptions(), Warnings(lambda _: None)) as log:
        events = (
            Event(*each)
            for hour in log.hours()
            for each in zip(
                (hour.time_ms / 1000).tolist(), hour.code.tolist(), hour.parameter.tolist(), strict=True
            )
        )
        return {int(log.device): list(events)}
