"""The record of what we have written to the controller, which outlives a crash."""

import contextlib

import msgspec
import structlog
from msgspec import Struct

from corridor.errors import InputError
from edge_agent.store import Store
from protocols.ntcip.objects import FREE_PATTERN

LEDGER_FORMAT = 1
DAY_S = 86_400
LEDGER_NAME = "ledger.json"
DAMAGED_NAME = "ledger.damaged.json"

Content = tuple[int, ...]  # a pattern's values, in the order of `pattern_objects`
Claims = dict[int, tuple[Content, ...]]  # what each spare may hold; nothing if that was not recorded

log = structlog.get_logger()


class Entries(Struct, frozen=True, kw_only=True):
    format: int
    signal: int
    spares: tuple[int, ...] = ()  # patterns that were empty before we wrote to them
    downloads_s: tuple[float, ...] = ()  # when each recent download began
    commanding: bool = False  # a command of ours may stand in the controller
    transaction_open: bool = False  # a database transaction of ours may be open
    called: tuple[int, ...] | None = None  # the pattern commands that may stand; None in an older ledger
    holding: bool = False  # holds or omits of ours may stand
    contents: Claims = msgspec.field(default_factory=dict)  # before and after each spare's last download
    damaged_s: float | None = None  # when a damaged ledger was last set aside


class _Version(Struct):
    format: int


class Ledger:
    """What we have done to the controller. Each entry is saved before the act, so a crash loses none."""

    def __init__(self, store: Store, signal_id: int, now_s: float = 0.0) -> None:
        self._store = store
        self.entries = Entries(format=LEDGER_FORMAT, signal=signal_id, called=())
        self.is_new = True  # so it cannot say whether what stands in the controller is ours
        data, place = None, store.place(LEDGER_NAME)
        try:
            data = store.load(LEDGER_NAME)
            if data is None:
                return
            if (found := msgspec.json.decode(data, type=_Version).format) > LEDGER_FORMAT:
                raise InputError(
                    f"{place}: format {found} is from a newer tscs; this one reads {LEDGER_FORMAT}"
                )
            entries = msgspec.json.decode(data, type=Entries)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OSError) as error:
            log.warning("ledger_damaged", place=place, cause=str(error))
            self.entries = msgspec.structs.replace(self.entries, damaged_s=now_s)
            with contextlib.suppress(OSError):
                store.save(DAMAGED_NAME, data or b"")
            return
        if entries.signal != signal_id:
            raise InputError(f"{place}: belongs to signal {entries.signal}, not {signal_id}")
        if entries.called is None:  # Its writer called free running, and held phases.
            called = (*entries.spares, FREE_PATTERN) if entries.commanding else ()
            entries = msgspec.structs.replace(entries, called=called, holding=entries.commanding)
        self.entries, self.is_new = entries, False

    def note(self, **changes: object) -> None:
        """Change some entries. If they cannot be saved this raises OSError and changes nothing."""
        entries = msgspec.structs.replace(self.entries, **changes)
        if entries != self.entries or self.is_new:
            self._store.save(LEDGER_NAME, msgspec.json.encode(entries))
            self.entries, self.is_new = entries, False

    def note_if_possible(self, **changes: object) -> None:
        """For what must go on with a full disk: handing back."""
        try:
            self.note(**changes)
        except OSError:
            self.entries, self.is_new = msgspec.structs.replace(self.entries, **changes), False

    @property
    def claims(self) -> Claims:
        return {spare: self.entries.contents.get(spare, ()) for spare in self.entries.spares}

    def wrote_pattern(self, command: int) -> bool:
        """Whether a value of systemPatternControl may be one that we wrote and have not taken back."""
        return command in (self.entries.called or ())

    def recently_damaged(self, now_s: float) -> bool:
        damaged_s = self.entries.damaged_s
        return damaged_s is not None and abs(now_s - damaged_s) < DAY_S

    def recent_downloads_s(self, now_s: float) -> tuple[float, ...]:
        """The downloads of the last 24 hours. Unlike a calendar day's, no midnight or time zone resets them."""
        return tuple(time_s for time_s in self.entries.downloads_s if abs(now_s - time_s) < DAY_S)
