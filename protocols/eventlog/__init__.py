"""High-resolution controller event logs, in the Indiana enumerations.

A log is read in a stream. `archives` unpacks its files; `csvrows`, `xmlrows` and `parquetrows` give their rows as
text; `reader` keeps one device's events in a `spool` on disk; and `order` gives them back an hour at a time.
"""

from protocols.eventlog.events import DETECTOR_FAULTS, Code, Event, EventLog
from protocols.eventlog.reader import DeviceLog, ReadOptions, open_log, read_events

__all__ = [
    "DETECTOR_FAULTS",
    "Code",
    "DeviceLog",
    "Event",
    "EventLog",
    "ReadOptions",
    "open_log",
    "read_events",
]
