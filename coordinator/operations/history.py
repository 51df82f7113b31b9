"""The coordinator's record, in SQLite: plans, events, alarms, measures and the operator's standing orders.

One thread of its own does all the reading and writing, so a slow disk never delays a stage.

A database cannot tell that it has been emptied, so a folder of empty files stands beside it. The folder says
that there has been a history, `ID.stored` that a corridor has orders, and `ID.unstored` that an order took
effect which the disk refused. An empty file can usually be made on a full disk.
"""

import asyncio
import contextlib
import itertools
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import structlog

from coordinator.operations.orders import StandingOrders
from coordinator.operations.rows import (
    APPLICATION_ID,
    FORMAT_VERSION,
    MIGRATIONS,
    Alarm,
    Entry,
    EventRow,
    Table,
    statement,
)
from corridor.errors import InputError

__all__ = ["EventRow", "History"]

_PRUNED_AT_ONCE = 20_000
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)  # the last: a table is gone

Result = TypeVar("Result")

log = structlog.get_logger()


class History:
    """Each call is one transaction, on the disk when it returns. A failure raises sqlite3.Error.

    `orders`, `open_alarms` and `last_alarm_id` are as they were found when it was opened.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._marks = path, path.with_name(f"{path.name}.marks")
        self._all_lost = False
        self._unreadable: set[str] = set()
        try:
            try:
                self._open()
            except sqlite3.DatabaseError as error:
                if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF not in _DAMAGE:
                    raise
                self._set_aside(error)
                self._open()
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{path}: cannot be opened as a tscs history: {error}") from error
        if self._all_lost:
            self._mark(".lost")  # in case this process ends before the loss is stored
        self._all_lost |= (self._marks / ".lost").exists()
        with contextlib.suppress(OSError):
            self._marks.mkdir(exist_ok=True)
        for name in self.orders:
            self._mark(f"{name}.stored")
        self._thread = ThreadPoolExecutor(1, "history")

    def _open(self) -> None:
        existed = self.path.exists() or self._marks.exists()
        self._db = db = sqlite3.connect(self.path, check_same_thread=False)
        try:
            db.row_factory = sqlite3.Row
            self._migrate(existed)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            self.orders: dict[str, StandingOrders] = {}
            for name, text in db.execute("SELECT corridor, orders FROM orders").fetchall():
                try:
                    self.orders[name] = msgspec.json.decode(text, type=StandingOrders)
                except (msgspec.DecodeError, TypeError, UnicodeError):
                    self._unreadable.add(name)
            rows = db.execute("SELECT * FROM alarms WHERE cleared_s IS NULL ORDER BY id")
            self.open_alarms = [Alarm(*row) for row in rows]
            self.last_alarm_id: int = db.execute("SELECT max(id) FROM alarms").fetchone()[0] or 0
        except BaseException:
            db.close()
            raise

    def _migrate(self, existed: bool) -> None:
        db, version = self._db, 0
        if db.execute("SELECT 1 FROM sqlite_master").fetchone():
            (owner,), (version,) = (
                db.execute(f"PRAGMA {n}").fetchone() for n in ("application_id", "user_version")
            )
            if owner != APPLICATION_ID:
                raise InputError(f"{self.path}: this database is not a tscs history")
        else:
            self._all_lost |= existed
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: format {version} is from a newer tscs; this one reads {FORMAT_VERSION}"
            )
        if steps := "".join(MIGRATIONS[version:]):
            db.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")

    def _set_aside(self, cause: Exception) -> None:
        """The damaged file is kept, for whoever wants to salvage it."""
        names = (f"{self.path}.damaged-{number}" for number in itertools.count(1))
        kept = next(name for name in names if not Path(name).exists())
        for suffix in ("", "-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(kept + suffix)
        self._all_lost = True
        log.error("history_damaged", kept_as=kept, cause=str(cause))

    def _mark(self, name: str, present: bool = True) -> None:
        with contextlib.suppress(OSError):
            if present:
                self._marks.mkdir(exist_ok=True)
                (self._marks / name).touch()
            else:
                (self._marks / name).unlink(missing_ok=True)

    def lost_orders(self, corridors: Iterable[str]) -> list[str]:
        """Those of the corridors whose last orders are not the ones in `orders`. Each is marked as unstored."""
        lost = [
            name
            for name in corridors
            if self._all_lost
            or name in self._unreadable
            or (self._marks / f"{name}.unstored").exists()
            or (name not in self.orders and (self._marks / f"{name}.stored").exists())
        ]
        for name in lost:
            self.mark_unstored(name)
        self._mark(".lost", present=False)
        return lost

    def mark_unstored(self, corridor: str, unstored: bool = True) -> None:
        self._mark(f"{corridor}.unstored", unstored)

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()

    async def _transact(self, work: Callable[[], Result]) -> Result:
        def run() -> Result:
            with self._db:
                return work()

        return await asyncio.get_running_loop().run_in_executor(self._thread, run)

    def _insert(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self._db.execute(*statement(entry))

    async def write(self, entries: Sequence[Entry]) -> None:
        await self._transact(lambda: self._insert(entries))

    async def set_orders(self, corridor: str, orders: StandingOrders, audit: Sequence[EventRow] = ()) -> None:
        """The orders and their audit entries are stored together or not at all."""

        def store() -> None:
            text = msgspec.json.encode(orders).decode()
            self._db.execute("INSERT OR REPLACE INTO orders VALUES (?, ?)", (corridor, text))
            if trial := orders.trial:
                values = corridor, trial.start_s, msgspec.json.encode(trial).decode()
                self._db.execute("INSERT OR REPLACE INTO trials VALUES (?, ?, ?)", values)
            self._insert(audit)

        await self._transact(store)
        self._mark(f"{corridor}.stored")

    async def select(self, query: str, *values: object) -> list[sqlite3.Row]:
        return await self._transact(lambda: self._db.execute(query, values).fetchall())

    async def read(
        self, table: Table, corridor: str, limit: int, before_id: int | None = None, signal: int | None = None
    ) -> list[dict[str, Any]]:
        """Newest first. A signal's rows come with those of the whole corridor."""
        some = f"SELECT * FROM {table} WHERE corridor = ?1 AND id < ?2 {{}} ORDER BY id DESC LIMIT ?3"
        if signal is None:
            rows = await self.select(some.format(""), corridor, before_id or 2**62, limit)
        else:
            own, common = some.format("AND signal = ?4"), some.format("AND signal IS NULL")
            both = f"SELECT * FROM ({own}) UNION ALL SELECT * FROM ({common}) ORDER BY id DESC LIMIT ?3"
            rows = await self.select(both, corridor, before_id or 2**62, limit, signal)
        return [dict(row) for row in rows]

    async def prune(
        self, before_s: float, greens_before_s: float, hours_before_s: float, corridors: Iterable[str]
    ) -> None:
        """Delete some of what is older. Call it often. Trials are kept for ever."""
        limits = (
            ("plans", "time_s", before_s),
            ("events", "time_s", before_s),
            ("requests", "time_s", before_s),
            ("alarms", "cleared_s", before_s),
            ("greens", "time_s", greens_before_s),
        )
        hours = [(name, hours_before_s) for name in corridors]

        def delete() -> None:
            for table, column, limit_s in limits:
                oldest = f"SELECT id FROM {table} WHERE {column} < ? LIMIT {_PRUNED_AT_ONCE}"
                self._db.execute(f"DELETE FROM {table} WHERE id IN ({oldest})", (limit_s,))
            self._db.executemany("DELETE FROM hours WHERE corridor = ? AND time_s < ?", hours)

        await self._transact(delete)
