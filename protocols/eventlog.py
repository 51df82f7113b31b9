"""High-resolution controller event logs, in the Indiana enumerations, as CSV."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from corridor.errors import InputError
from corridor.text import read_text

MAX_BYTES = 200_000_000
HEADER = "TimeStamp,DeviceId,EventId,Parameter\n"
KEPT_DAYS = 31
_COLUMNS = {
    "TimeStamp": ("timestamp", "time"),
    "DeviceId": ("deviceid", "signalid"),
    "EventId": ("eventid", "eventcode"),
    "Parameter": ("parameter", "eventparam"),
}
_US_FORMATS = ("%m/%d/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S.%f %p", "%m/%d/%Y %I:%M:%S %p")


class Code(IntEnum):
    GREEN = 1
    GAP_OUT = 4
    MAX_OUT = 5
    FORCE_OFF = 6
    GREEN_END = 7
    YELLOW = 8
    YELLOW_END = 9
    RED_CLEAR = 10
    RED_CLEAR_END = 11
    WALK = 21
    PED_CLEAR = 22
    DONT_WALK = 23
    PED_CALL = 45
    DETECTOR_OFF = 81
    DETECTOR_ON = 82
    DETECTOR_RESTORED = 83
    BUTTON_ON = 90
    PREEMPT_ON = 102
    PREEMPT_OFF = 104
    PATTERN = 131
    CYCLE = 132
    OFFSET = 133


DETECTOR_FAULTS = range(84, 89)


class Event(NamedTuple):
    time_s: float  # A log has no time zone; its clock is read as UTC.
    code: int
    parameter: int


class EventLog:
    """Appends to one file a day in a folder, and deletes a signal's files beyond `KEPT_DAYS`."""

    def __init__(self, folder: Path, device: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._device = folder, device

    def write(self, events: Iterable[Event]) -> None:
        days: dict[str, list[str]] = {}
        for event in events:
            stamp = datetime.fromtimestamp(round(event.time_s, 1), UTC).isoformat(" ", "milliseconds")[:23]
            days.setdefault(stamp[:10], []).append(
                f"{stamp},{self._device},{event.code:d},{event.parameter}\n"
            )
        for day, lines in days.items():
            with (self._folder / f"events-{self._device}-{day}.csv").open("a") as file:
                if not file.tell():
                    file.write(HEADER)
                    for old in sorted(self._folder.glob(f"events-{self._device}-????-??-??.csv"))[
                        :-KEPT_DAYS
                    ]:
                        old.unlink()
                file.writelines(lines)


def table_rows(path: Path, columns: Mapping[str, tuple[str, ...]]) -> Iterator[tuple[int, list[str]]]:
    """The line number and the wanted cells of each row of a CSV file. Each column may have several names."""
    text = read_text(path, MAX_BYTES)
    separator = max(",;\t|", key=text[:4000].count)
    if header := re.search(r"(?i)(?:deviceid|signalid)[\" ]*([,;\t|])", text[:4000]):
        separator = header[1]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    places: list[int] = []
    try:
        for cells in reader:
            if not places:
                names = [re.sub(r"[\s_]", "", cell).lower() for cell in cells]
                found = [[i for i, name in enumerate(names) if name in known] for known in columns.values()]
                places = [each[0] for each in found] if all(found) else []
                if reader.line_num > 20 and not places:
                    break
            elif "".join(cells).strip() and not cells[0].startswith("#"):
                if len(cells) <= max(places):
                    raise InputError(f"{path}: line {reader.line_num}: too few columns")
                yield reader.line_num, [cells[place].strip() for place in places]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}") from error
    if not places:
        raise InputError(f"{path}: no header with the columns {', '.join(columns)}")


def whole_number(text: str, path: Path, line: int) -> int:
    match = re.fullmatch(r"(\d{1,9})(?:[.,]0{1,2})?", text)
    if match is None:
        raise InputError(f"{path}: line {line}: {text[:40]!r} is not a whole number")
    return int(match[1])


def read_events(path: Path) -> dict[int, list[Event]]:
    """Each device's events in time order, without duplicates. Those of one instant keep the file's order."""
    devices: dict[int, dict[Event, None]] = {}
    for line, (stamp, *numbers) in table_rows(path, _COLUMNS):
        device, code, parameter = (whole_number(text, path, line) for text in numbers)
        instant = _instant(stamp)
        if instant is None:
            raise InputError(
                f"{path}: line {line}: {stamp[:40]!r} is not a time such as 2024-04-15 12:00:00.1"
            )
        time_s = instant.replace(tzinfo=instant.tzinfo or UTC).timestamp()
        devices.setdefault(device, {})[Event(time_s, code, parameter)] = None
    return {device: sorted(events, key=lambda event: event.time_s) for device, events in devices.items()}


def _instant(stamp: str) -> datetime | None:
    """A time without seconds is refused: a spreadsheet has dropped them, and the log is of no use."""
    if stamp.count(":") < 2:
        return None
    for form in (None, *_US_FORMATS):
        try:
            return datetime.strptime(stamp, form) if form else datetime.fromisoformat(stamp)
        except ValueError:
            continue
    return None
