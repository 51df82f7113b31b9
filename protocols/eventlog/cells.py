"""What every form of log shares: the names of its columns, device ids, whole numbers and warnings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from corridor.errors import InputError
from corridor.text import as_windows_1252

MAX_WARNINGS = 10  # of one kind

# The line, then the device, time, event code and parameter as the file spells them. The device may be empty.
Row = tuple[int, str, str, str, str]

# Of several names in one header, the one listed first is taken.
DEVICE_NAMES = (
    *("deviceid", "signalid", "locationidentifier", "locationid", "intersectionid", "intersectionnumber"),
    *("controllerid", "tscid", "intid", "device", "signal", "location", "intersection", "controller"),
)
_EVENT_NAMES = {
    "device": DEVICE_NAMES,
    "time": ("timestamp", "datetime", "eventtime", "eventtimestamp", "eventdatetime", "time", "ts"),
    "date": ("date", "eventdate"),
    "code": ("eventcode", "eventtypeid", "eventtype", "eventid", "code", "event"),
    "parameter": ("parameter", "eventparam", "eventparameter", "param"),
}
_WHOLE = re.compile(r"([+-]?\d{1,20})(?:[.,]0{1,2})?")
_EXPONENT = re.compile(r"\d(?:\.\d{1,15})?[eE]\+0\d")  # a spreadsheet's scientific format


class NotALogError(InputError):
    """The file holds no events in any known form. In a folder or an archive, it is passed over."""


class Columns(NamedTuple):
    time: int
    code: int
    parameter: int
    device: int | None = None
    date: int | None = None  # where the date has a column of its own


def plain_name(name: str) -> str:
    """A name without case, spaces or punctuation: `Event Code` is `eventcode`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", name).lower())


def find_columns(header: Sequence[str], names: Mapping[str, tuple[str, ...]]) -> dict[str, int]:
    plain = [plain_name(cell) for cell in header]
    found = {key: [plain.index(name) for name in known if name in plain] for key, known in names.items()}
    return {key: places[0] for key, places in found.items() if places}


def event_columns(header: Sequence[str]) -> Columns | None:
    """None if this is not the header of an event log."""
    found = find_columns(header, _EVENT_NAMES)
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")
    return Columns(**found) if found.keys() >= {"time", "code", "parameter"} else None


def trimmed(cell: str) -> str:
    """Without spaces, a byte-order mark, or the marks by which a spreadsheet keeps a cell as text."""
    return cell.strip().strip("\ufeff\u200b\x1a\0").lstrip("='").strip("\"'").strip()


def whole_number(cell: str) -> int | None:
    text = trimmed(cell).replace("\N{MINUS SIGN}", "-")
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    match = _WHOLE.fullmatch(text)
    return int(match[1]) if match else None


def device_id(cell: str) -> str:
    """One spelling for each device: `0007` and `7.0` are `7`, and `ald-7` is `ALD-7`."""
    number = whole_number(cell)
    return " ".join(as_windows_1252(trimmed(cell)).upper().split())[:100] if number is None else str(number)


def stated_device(cell: str) -> str:
    """The id that a controller gives itself above its events. Many leave it at 0, or put an address there."""
    device = device_id(cell)
    return "" if not re.search("[1-9]", device) or device.count(".") == 3 else device


class Warnings:
    """Passes on the first few warnings of each kind, and counts the rest."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._counts: Counter[str] = Counter()

    def add(self, kind: str, text: str) -> None:
        self._counts[kind] += 1
        if self._counts[kind] <= MAX_WARNINGS:
            self._warn(text)

    def once(self, kind: str, text: str) -> None:
        if not self._counts[kind]:
            self.add(kind, text)

    def sum_up(self) -> None:
        for kind, count in self._counts.items():
            if count > MAX_WARNINGS:
                self._warn(f"{count - MAX_WARNINGS:,} more {kind} are not listed")
