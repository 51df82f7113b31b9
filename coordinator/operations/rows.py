"""The history's tables, and what is written to each."""

from typing import Literal, NamedTuple

from coordinator.operations.totals import AMOUNTS

FORMAT_VERSION = 2
APPLICATION_ID = 0x74736373  # "tscs"
_AMOUNT_COLUMNS = ", ".join(f"{name} REAL" for name in AMOUNTS)

# Step n takes a history of format n to the next, so a new one and an old one end up alike.
MIGRATIONS = (
    f"""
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
PRAGMA application_id = {APPLICATION_ID};
""",
    f"""
ALTER TABLE plans ADD COLUMN scheme TEXT;
CREATE INDEX plans_by_signal ON plans (corridor, signal);
CREATE INDEX events_by_signal ON events (corridor, signal);
CREATE TABLE alarms (
    id INTEGER PRIMARY KEY, corridor TEXT, signal INTEGER, kind TEXT, text TEXT, raised_s REAL,
    acknowledged_s REAL, acknowledged_by TEXT, cleared_s REAL
);
CREATE INDEX alarms_by_end ON alarms (cleared_s);
CREATE TABLE greens (id INTEGER PRIMARY KEY, corridor TEXT, signal INTEGER, time_s REAL, greens BLOB);
CREATE INDEX greens_by_signal ON greens (corridor, signal, time_s);
CREATE INDEX greens_by_time ON greens (time_s);
CREATE TABLE hours (
    corridor TEXT, time_s INTEGER, signal INTEGER, {_AMOUNT_COLUMNS}, PRIMARY KEY (corridor, time_s, signal)
) WITHOUT ROWID;
CREATE TABLE requests (
    id INTEGER PRIMARY KEY, corridor TEXT, time_s REAL, signal INTEGER, number INTEGER, length_s REAL, role TEXT,
    approach TEXT, outcome TEXT, reason TEXT, weighed_s REAL, stopped INTEGER, UNIQUE (time_s, corridor, signal, number)
);
CREATE INDEX requests_by_corridor ON requests (corridor);
CREATE INDEX requests_by_signal ON requests (corridor, signal);
CREATE TABLE trials (corridor TEXT, start_s INTEGER, trial TEXT, PRIMARY KEY (corridor, start_s));
CREATE TABLE trial_periods (
    corridor TEXT, start_s INTEGER, period INTEGER, signal INTEGER, {_AMOUNT_COLUMNS},
    PRIMARY KEY (corridor, start_s, period, signal)
) WITHOUT ROWID;
""",
)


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
    scheme: str | None = None  # None in a row of format 1


class EventRow(NamedTuple):
    corridor: str
    time_s: float
    signal: int | None
    user: str  # empty unless a person did it
    text: str


class RequestRow(NamedTuple):
    """A request for priority that has ended. `time_s` is when it began."""

    corridor: str
    time_s: float
    signal: int
    number: int
    length_s: float
    role: str
    approach: str
    outcome: str
    reason: str
    weighed_s: float
    stopped: bool | None


class Outcome(NamedTuple):
    outcome: str
    corridor: str
    serial: int
    signal: int


class Alarm(NamedTuple):
    id: int
    corridor: str  # empty for the coordinator itself
    signal: int | None
    kind: str
    text: str
    raised_s: float
    acknowledged_s: float | None = None
    acknowledged_by: str | None = None
    cleared_s: float | None = None

    @property
    def key(self) -> tuple[str, int | None, str]:
        return self.corridor, self.signal, self.kind


class GreensRow(NamedTuple):
    corridor: str
    signal: int
    time_s: float  # the start of the last of them
    greens: bytes  # some minutes of `Green`, as zlib over a JSON list


class HourRow(NamedTuple):
    """Its amounts are added to those already stored, as are a `TrialRow`'s."""

    corridor: str
    time_s: int
    signal: int
    amounts: tuple[float, ...]


class TrialRow(NamedTuple):
    corridor: str
    start_s: int
    period: int
    signal: int
    amounts: tuple[float, ...]


Table = Literal["plans", "events", "requests"]
Entry = PlanRow | EventRow | RequestRow | Outcome | Alarm | GreensRow | HourRow | TrialRow
COLUMNS: dict[Table, tuple[str, ...]] = {
    "plans": PlanRow._fields,
    "events": EventRow._fields,
    "requests": RequestRow._fields,
}


def _marks(count: int) -> str:
    return ", ".join("?" * count)


_ADD = "ON CONFLICT DO UPDATE SET " + ", ".join(f"{name} = {name} + excluded.{name}" for name in AMOUNTS)
_STATEMENTS = {
    PlanRow: f"INSERT INTO plans VALUES (NULL, {_marks(len(PlanRow._fields))})",
    EventRow: f"INSERT INTO events VALUES (NULL, {_marks(len(EventRow._fields))})",
    RequestRow: f"INSERT OR IGNORE INTO requests VALUES (NULL, {_marks(len(RequestRow._fields))})",
    Outcome: "UPDATE plans INDEXED BY plans_by_serial SET outcome = ? WHERE corridor = ? AND serial = ? AND signal = ?",
    Alarm: f"INSERT OR REPLACE INTO alarms VALUES ({_marks(len(Alarm._fields))})",
    GreensRow: "INSERT INTO greens VALUES (NULL, ?, ?, ?, ?)",
    HourRow: f"INSERT INTO hours VALUES ({_marks(3 + len(AMOUNTS))}) {_ADD}",
    TrialRow: f"INSERT INTO trial_periods VALUES ({_marks(4 + len(AMOUNTS))}) {_ADD}",
}


def statement(entry: Entry) -> tuple[str, tuple[object, ...]]:
    values = (*entry[:-1], *entry.amounts) if isinstance(entry, HourRow | TrialRow) else entry
    return _STATEMENTS[type(entry)], values
