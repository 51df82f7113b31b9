"""What an edge agent keeps across a restart."""

from pathlib import Path
from typing import Protocol

import msgspec
from msgspec import Struct

from corridor.errors import InputError
from corridor.text import write_atomic

LEDGER_FORMAT = 1
DAY_S = 86_400
_LEDGER_NAME = "ledger.json"


class Store(Protocol):
    def load(self, name: str) -> bytes | None: ...

    def save(self, name: str, data: bytes) -> None: ...

    def place(self, name: str) -> str:
        """Where the item is, for a message."""


class MemoryStore:
    """Outlives an agent but not its process, which is enough on the bench."""

    def __init__(self) -> None:
        self._items: dict[str, bytes] = {}

    def load(self, name: str) -> bytes | None:
        return self._items.get(name)

    def save(self, name: str, data: bytes) -> None:
        self._items[name] = data

    def place(self, name: str) -> str:
        return name


class FileStore:
    """A file for each item. A kill or a power cut during `save` leaves the old content or the new."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._directory = directory

    def load(self, name: str) -> bytes | None:
        try:
            return (self._directory / name).read_bytes()
        except FileNotFoundError:
            return None

    def save(self, name: str, data: bytes) -> None:
        write_atomic(self._directory / name, data)

    def place(self, name: str) -> str:
        return str(self._directory / name)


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

    def recent_downloads_s(self, now_s: float) -> tuple[float, ...]:
        """The downloads of the last 24 hours. Unlike a calendar day's, no midnight or time zone resets them."""
        return tuple(time_s for time_s in self.entries.downloads_s if abs(now_s - time_s) < DAY_S)
