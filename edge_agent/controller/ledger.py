"""The record of what we have written to the controller, which outlives a crash."""

import msgspec
from msgspec import Struct

from corridor.errors import InputError
from edge_agent.store import Store
from protocols.ntcip.objects import FREE_PATTERN

LEDGER_FORMAT = 1
DAY_S = 86_400
_LEDGER_NAME = "ledger.json"


class Entries(Struct, frozen=True, kw_only=True):
    format: int
    signal: int
    spares: tuple[int, ...] = ()  # patterns that were empty before we wrote to them
    downloads_s: tuple[float, ...] = ()  # when each recent download began
    commanding: bool = False  # a command of ours may stand in the controller
    transaction_open: bool = False  # a database transaction of ours may be open


class _Version(Struct):
    format: int


class Ledger:
    """What we have done to the controller. Each entry is saved before the act, so a crash loses none."""

    def __init__(self, store: Store, signal_id: int) -> None:
        self._store = store
        self.entries = Entries(format=LEDGER_FORMAT, signal=signal_id)
        data = store.load(_LEDGER_NAME)
        if data is None:
            return
        place = store.place(_LEDGER_NAME)
        try:
            if (found := msgspec.json.decode(data, type=_Version).format) > LEDGER_FORMAT:
                raise InputError(
                    f"{place}: format {found} is from a newer tscs; this one reads {LEDGER_FORMAT}"
                )
            self.entries = msgspec.json.decode(data, type=Entries)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InputError(f"{place}: damaged ({error}). Move it away to start afresh") from error
        if self.entries.signal != signal_id:
            raise InputError(f"{place}: belongs to signal {self.entries.signal}, not {signal_id}")

    def note(self, **changes: object) -> None:
        """Change some entries. If they cannot be saved this raises OSError and changes nothing."""
        entries = msgspec.structs.replace(self.entries, **changes)
        if entries != self.entries:
            self._store.save(_LEDGER_NAME, msgspec.json.encode(entries))
            self.entries = entries

    def wrote_pattern(self, command: int) -> bool:
        """Whether a pattern command may be ours: it calls one of our spares, or free running while we command."""
        return command in self.entries.spares or (self.entries.commanding and command == FREE_PATTERN)

    def recent_downloads_s(self, now_s: float) -> tuple[float, ...]:
        """The downloads of the last 24 hours. Unlike a calendar day's, no midnight or time zone resets them."""
        return tuple(time_s for time_s in self.entries.downloads_s if abs(now_s - time_s) < DAY_S)
