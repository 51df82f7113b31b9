"""The rows of a log in CSV. Files may be joined, so the header, separator and device can change at any line."""

import csv
import re
from collections.abc import Iterable, Iterator

from corridor.errors import InputError
from protocols.eventlog.cells import (
    Columns,
    NotALogError,
    Row,
    Warnings,
    event_columns,
    stated_device,
    trimmed,
    whole_number,
)
from protocols.eventlog.stamps import looks_like_stamp

MAX_LINE = 10_000  # characters
SEPARATORS = ",;\t|"
_MAX_TITLE_LINES = 100
# What a controller says of itself, where its maker's translator has kept that above the events.
_PREAMBLE = re.compile(
    r"(?i)version ?#|\.datz?\b|intersection ?(?:#|number)|(?:ip|mac) address|data log (?:beginning|ending)"
    r"|phases in use"
)
_STATED_DEVICE = re.compile(r"(?i)intersection ?(?:#|number)[:\" ]*[,;\t|]([^,;\t|]*)")
# Comments, rules, and what database tools and Excel put round a table.
_NOISE = re.compile(r"(?i)[\s,;|\"+=\-\x1a\0]*$|\"?#|sep=.$|\(\d+ rows?( affected)?\)")
# Where a file with no final line ending runs into the next.
_SEAM = re.compile(r"(?i)\ufeff|(?<=\d)(?=\"?(?:time ?stamp|signal ?id|location ?id|device ?id))")


def split_cells(line: str, separator: str) -> list[str]:
    """A quote that is never closed ends with its line."""
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader((line.replace("\0", ""),), delimiter=separator, skipinitialspace=True))


def _headerless(cells: list[str]) -> Columns | None:
    """A time, then the code and the parameter. The device, if there is one, stands before or after the time."""
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    if len(cells) not in (3, 4) or any(whole_number(cell) is None for cell in cells[-2:]):
        return None
    times = [place for place, cell in enumerate(cells[:-2]) if looks_like_stamp(cell)]
    if not times:
        return None
    time = max(times, key=lambda place: ":" in cells[place])
    if len(cells) == 3:
        return Columns(time, 1, 2)
    return (
        Columns(1, 2, 3, date=0)
        if time and len(cells[1]) <= 16 and ":" in cells[1][:3]
        else Columns(time, 2, 3, 1 - time)
    )


class CsvRows:
    def __init__(self, name: str, warnings: Warnings) -> None:
        self._name, self._warnings = name, warnings
        self._columns: Columns | None = None
        self._separator = ","
        self._width = 0  # of a row that needs no second look; 0 while every row does
        self._device = ""
        self._line = 0
        self.unended_line = 0  # the last line, if it has no line ending and so may have been cut short

    def rows(self, blocks: Iterable[str]) -> Iterator[Row]:
        rest = ""
        for block in blocks:
            *lines, rest = (rest + block).split("\n")
            if len(rest) > MAX_LINE or max(map(len, lines), default=0) > MAX_LINE:
                line = self._line + 1 + [len(each) > MAX_LINE for each in (*lines, rest)].index(True)
                kind = InputError if self._columns else NotALogError
                raise kind(f"{self._name}: line {line} is longer than the limit of {MAX_LINE:,} characters")
            yield from self._rows_of(lines)
        self.unended_line = self._line + 1
        yield from self._rows_of([rest])
        if self._columns is None:
            raise self._not_a_log()

    def _not_a_log(self) -> NotALogError:
        return NotALogError(
            f"{self._name}: not an event log: it has no header such as TimeStamp, DeviceId, EventId, Parameter, "
            "and no row of device, time, code and parameter"
        )

    def _rows_of(self, lines: list[str]) -> Iterator[Row]:
        separator, width, stated = self._separator, self._width, self._device
        time, code, parameter, device, _ = self._columns or Columns(0, 0, 0)
        for number, line in enumerate(lines, self._line + 1):
            cells = split_cells(line, separator) if '"' in line else line.split(separator)
            if len(cells) == width and cells[code].isdigit() and ":" in cells[time]:
                yield (
                    number,
                    stated if device is None else cells[device],
                    cells[time],
                    cells[code],
                    cells[parameter],
                )
            elif line:
                for piece in _SEAM.split(line):
                    if row := self._unusual(number, piece):
                        yield row
                separator, width, stated = self._separator, self._width, self._device
                time, code, parameter, device, _ = self._columns or Columns(0, 0, 0)
        self._line += len(lines)

    def _unusual(self, number: int, line: str) -> Row | None:
        """A header, a title, a preamble, or an event in a form other than the last one's."""
        if self._columns is None and number > _MAX_TITLE_LINES and not _NOISE.match(line):
            raise self._not_a_log()
        if _NOISE.match(line):
            if line.startswith("#"):  # Some tools write the header as a comment.
                self._take_header(line)
            return None
        cells = split_cells(line, self._separator)
        row = self._row(number, cells)
        if row and whole_number(row[3]) is not None and looks_like_stamp(row[2]):
            if self._columns and self._columns.date is None:
                self._width = len(cells)
            return row
        if self._take_header(line):
            return None
        if _PREAMBLE.search(line) or (row and not row[3].strip() and re.search(r"[^\s\d.+-]", row[4])):
            if stated := _STATED_DEVICE.search(line):
                self._device = stated_device(stated[1])
            return None
        if headerless := self._take_headerless(number, line):
            return headerless
        if self._columns is None:
            return None
        if any(map(looks_like_stamp, cells)) or sum(whole_number(cell) is not None for cell in cells) > 1:
            return row or (number, self._device, line, "", "")
        self._warnings.add("lines of text", f"{self._name}: line {number} is not an event: {line[:40]!r}")
        return None

    def _take_header(self, line: str) -> bool:
        for separator in SEPARATORS:
            if separator in line and (columns := event_columns(split_cells(line, separator))):
                self._columns, self._separator, self._width = columns, separator, 0
                return True
        return False

    def _take_headerless(self, number: int, line: str) -> Row | None:
        for separator in SEPARATORS:
            own = split_cells(line, separator)
            if columns := _headerless(own):
                # A row that has lost a cell must not pass for the start of another file.
                if self._columns and separator == self._separator and len(own) < self._width:
                    break
                self._columns, self._separator, self._width = columns, separator, 0
                if columns.device == 1:
                    self._warnings.once(
                        "column orders", f"{self._name}: no header; taken as time, device, code and parameter"
                    )
                return self._row(number, own)
        return None

    def _row(self, number: int, cells: list[str]) -> Row | None:
        columns = self._columns
        if columns is None or len(cells) <= max(place or 0 for place in columns):
            return None
        stamp = cells[columns.time]
        if columns.date is not None and ":" in trimmed(stamp)[:3]:
            stamp = f"{trimmed(cells[columns.date])} {trimmed(stamp)}"
        device = self._device if columns.device is None else cells[columns.device]
        return number, device, stamp, cells[columns.code], cells[columns.parameter]
