"""The coordinator's record, in SQLite: plans, events and the operator's standing orders.

One thread of its own does all the reading and writing, so a slow disk never delays a stage.
"""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec

from coordinator.operations.orders import StandingOrders
from corridor.errors import InputError

FORMAT_VERSION = 1
_APPLICATION_ID = 0x74736373  # "tscs"
_SCHEMA = f"""
BEGIN;
CREATE TABLE plans (
    id INTEGER PRIMARY KEY, corridor TEXT, time_s REAL, serial INTEGER, signal INTEGER, stage TEXT, change TEXT,
    reason TEXT, delay_before_s REAL, delay_after_s REAL, solve_s REAL, outcome TEXT, timing TEXT
);
CREATE INDEX plans_by_corridor ON plans (corridor);
CREATE INDEX plans_by_serial ON plans (serial);
CREATE INDEX plans_by_time ON plans (time_s);
CREATE TABLE events (id INTEGER PRIMARY KEY, corridor TEXT, time_s REAL, signal INTEGER, user TEXT, text TEXT);
CREATE INDEX events_by_corridor ON events (corridor);
CREATE INDEX events_by_time ON events (time_s);
CREATE TABLE orders (corridor TEXT PRIMARY KEY, orders TEXT);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_PRUNED_AT_ONCE = 20_000

Table = Literal["plans", "events"]
Result = TypeVar("Result")


class PlanRow(NamedTuple):
    corridor: str
    time_s: float
    serial: int
    signal: int
    stage: str
    change: str
    reason: str
    delay_before_s: float
    delay_after_s: float
    solve_s: float
    outcome: str
    timing: str  # JSON


class EventRow(NamedTuple):
    corridor: str
    time_s: float
    signal: int | None
    user: str  # empty unless a person did it
    text: str


class Outcome(NamedTuple):
    outcome: str
    corridor: str
    serial: int
    signal: int


Entry = PlanRow | EventRow | Outcome
COLUMNS: dict[Table, tuple[str, ...]] = {"plans": PlanRow._fields, "events": EventRow._fields}
_STATEMENTS = {
    PlanRow: f"INSERT INTO plans VALUES (NULL{', ?' * len(PlanRow._fields)})",
    EventRow: f"INSERT INTO events VALUES (NULL{', ?' * len(EventRow._fields)})",
    Outcome: "UPDATE plans INDEXED BY plans_by_serial SET outcome = ? WHERE corridor = ? AND serial = ? AND signal = ?",
}


class History:
    """Each call is one transaction, on the disk when it returns. A failure raises sqlite3.Error."""

    def __init__(self, path: Path) -> None:
        try:
            self._db = db = sqlite3.connect(path, check_same_thread=False)
            db.row_factory = sqlite3.Row
            self._check(path)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            self.orders = {
                name: msgspec.json.decode(text, type=StandingOrders)
                for name, text in db.execute("SELECT corridor, orders FROM orders")
            }
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise InputError(f"{path}: cannot be opened as a tscs history: {error}") from error
        self._thread = ThreadPoolExecutor(1, "history")

    def _check(self, path: Path) -> None:
        if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            self._db.executescript(_SCHEMA)
        (owner,), (version,) = (
            self._db.execute(f"PRAGMA {n}").fetchone() for n in ("application_id", "user_version")
        )
        if owner != _APPLICATION_ID:
            raise InputError(f"{path}: this database is not a tscs history")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: format {version} is from a newer tscs; this one reads {FORMAT_VERSION}"
            )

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
            self._db.execute(_STATEMENTS[type(entry)], entry)

    async def write(self, entries: Sequence[Entry]) -> None:
        await self._transact(lambda: self._insert(entries))

    async def set_orders(self, orders: StandingOrders, audit: EventRow) -> None:
        """The orders and their audit entry are stored together or not at all."""

        def store() -> None:
            text = msgspec.json.encode(orders).decode()
            self._db.execute("INSERT OR REPLACE INTO orders VALUES (?, ?)", (audit.corridor, text))
            self._insert([audit])

        await self._transact(store)
        self.orders[audit.corridor] = orders

    async def read(
        self, table: Table, corridor: str, limit: int, before_id: int | None = None, signal: int | None = None
    ) -> list[dict[str, Any]]:
        """Newest first."""
        query = (
            f"SELECT * FROM {table} WHERE corridor = ?1 AND id < ?2 "
            "AND (?3 IS NULL OR signal IS NULL OR signal = ?3) ORDER BY id DESC LIMIT ?4"
        )
        values = corridor, before_id or 2**62, signal, limit
        return await self._transact(lambda: [dict(row) for row in self._db.execute(query, values)])

    async def prune(self, before_s: float) -> None:
        """Delete some of what is older. Call it often."""

        def delete() -> None:
            for table in COLUMNS:
                oldest = f"SELECT id FROM {table} WHERE time_s < ? LIMIT {_PRUNED_AT_ONCE}"
                self._db.execute(f"DELETE FROM {table} WHERE id IN ({oldest})", (before_s,))

        await self._transact(delete)
