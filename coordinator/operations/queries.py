"""Reading measures, alarms and trials back from the history."""

import asyncio
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, Literal

import msgspec

from coordinator.operations.comparison import Report, compare
from coordinator.operations.measuring import unpack_greens
from coordinator.operations.rows import Alarm
from coordinator.operations.supervision import MEASURES_INTERVAL_S, Supervisor
from coordinator.operations.totals import AMOUNTS, MEASURES
from coordinator.operations.trials import Trial
from protocols.messages import Green

Step = Literal["hour", "day", "week"]
_ROW_SPAN_S = MEASURES_INTERVAL_S + 3600  # a row is dated by its last green; its first may have rested long
_SUMS = ", ".join(f"sum({name})" for name in AMOUNTS)


async def greens(
    supervisor: Supervisor, name: str, signal_id: int, from_s: float, to_s: float
) -> list[Green]:
    """Those that began in the span, in order."""
    await supervisor.flush([name])
    query = "SELECT greens FROM greens WHERE corridor = ? AND signal = ? AND time_s BETWEEN ? AND ?"
    rows = await supervisor.history.select(query, name, signal_id, from_s, to_s + _ROW_SPAN_S)
    found = (green for (packed,) in rows for green in unpack_greens(packed) if from_s <= green.start_s < to_s)
    return sorted(found, key=lambda green: green.start_s)


def _midnight(local: datetime) -> datetime:
    return local.replace(hour=0, minute=0, second=0, microsecond=0)


_STEP_STARTS: dict[Step, Callable[[datetime], datetime]] = {
    "hour": lambda local: local,
    "day": _midnight,
    "week": lambda local: _midnight(local) - timedelta(days=local.weekday()),
}


async def trend(
    supervisor: Supervisor, name: str, signal_id: int | None, step: Step, days: int
) -> list[dict[str, Any]]:
    """One row for each local hour, day or week that has data. Weeks begin on Monday."""
    await supervisor.flush([name])
    zone, start_of = supervisor.zone, _STEP_STARTS[step]
    first = start_of(datetime.fromtimestamp(supervisor.clock() - days * 86_400, zone))
    query = (
        f"SELECT time_s, {_SUMS} FROM hours WHERE corridor = ?1 AND time_s >= ?2 "
        "AND (?3 IS NULL OR signal = ?3) GROUP BY time_s ORDER BY time_s"
    )
    sums: dict[float, list[float]] = {}
    for time_s, *amounts in await supervisor.history.select(query, name, first.timestamp(), signal_id):
        start_s = start_of(datetime.fromtimestamp(time_s, zone)).timestamp()
        sums[start_s] = list(map(float.__add__, sums[start_s], amounts)) if start_s in sums else amounts
    rows = []
    for start_s, values in sums.items():
        named = dict(zip(AMOUNTS, values, strict=True))
        measures = {key: measure.value(named) for key, measure in MEASURES.items()}
        measures["adaptive_pct"] = 100 * named["adaptive_s"] / named["seen_s"] if named["seen_s"] else None
        rows.append(
            {"time_s": start_s, "local_time": f"{datetime.fromtimestamp(start_s, zone):%Y-%m-%d %H:%M}"}
            | {key: value and round(value, 1) for key, value in measures.items()}
            | {"signal_hours": round(named["seen_s"] / 3600, 2)}
        )
    return rows


async def cleared_alarms(supervisor: Supervisor, limit: int, before_id: int | None) -> list[Alarm]:
    """Newest first."""
    await supervisor.flush()
    query = "SELECT * FROM alarms NOT INDEXED WHERE id < ? AND cleared_s IS NOT NULL ORDER BY id DESC LIMIT ?"
    return [Alarm(*row) for row in await supervisor.history.select(query, before_id or 2**62, limit)]


async def trials(supervisor: Supervisor, name: str) -> list[Trial]:
    """Newest first."""
    rows = await supervisor.history.select("SELECT trial FROM trials WHERE corridor = ?", name)
    found = [*(msgspec.json.decode(text, type=Trial) for (text,) in rows), supervisor.orders(name).trial]
    latest = {each.start_s: each for each in found if each}
    return [latest[start_s] for start_s in sorted(latest, reverse=True)]


async def report(supervisor: Supervisor, name: str, trial: Trial) -> Report:
    await supervisor.flush([name])
    query = (
        f"SELECT period, signal, {', '.join(AMOUNTS)} FROM trial_periods WHERE corridor = ? AND start_s = ?"
    )
    periods = {
        (period, signal_id): dict(zip(AMOUNTS, amounts, strict=True))
        for period, signal_id, *amounts in await supervisor.history.select(query, name, trial.start_s)
    }
    signals = len(supervisor.recorders[name].with_edges)
    return await asyncio.to_thread(compare, trial, periods, signals, supervisor.clock())
