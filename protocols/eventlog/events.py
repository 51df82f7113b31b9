"""The events of a high-resolution log, and the files in which the edge and the emulator write them."""

from collections.abc import Iterable
from datetime import UTC, datetime
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

HEADER = "TimeStamp,DeviceId,EventId,Parameter\n"
KEPT_DAYS = 31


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
