"""One hour of a log put in order, without duplicates, and what to make of a clock that goes back.

A file's time goes back for harmless reasons: downloads overlap, or the rows are sorted by something else. It also
goes back when the controller's clock is set back, and then sorting would merge two different stretches of traffic.
The second shows as two passes over the same minutes that both have greens of one phase, and that differ.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.eventlog.events import Code
from protocols.eventlog.spool import Records
from protocols.eventlog.stamps import HOUR_MS

STEP_BACK_MS = 30_000  # A smaller step is only sorted out.
_MAX_PASSES = 12  # With more, the rows are simply in no order.
_COPY_SHARE = 0.9
_FOLD_MS = 45 * 60_000  # the least step that is taken for the end of daylight time
_FOLD_HOURS = (23, 0, 1, 2, 3)
_MERGED_SHARE = 0.25  # of greens that follow a green
_SUNDAY = 6


class Clash(NamedTuple):
    """The log has two accounts of this time."""

    start_ms: int
    end_ms: int
    back_to_ms: int | None  # where the clock went back to; None if the rows have been sorted since


class Hour(NamedTuple):
    passes: list[Records]  # two if the hour came twice; without what lies in a clash
    clashes: list[Clash]


def _keys(records: Records) -> NDArray[np.int64]:
    code, parameter = (records[name].astype(np.int64) & 0xFFFF for name in ("code", "parameter"))
    keys: NDArray[np.int64] = records["time_ms"] % HOUR_MS << 32 | code << 16 | parameter
    return keys


def distinct(records: Records) -> Records:
    """The first of each set of duplicates, in the order given."""
    return records[np.sort(np.unique(_keys(records), return_index=True)[1])]


def _sorted(records: Records) -> Records:
    records = distinct(records)
    return records[np.argsort(records["time_ms"], kind="stable")]


def _within(records: Records, start_ms: int, end_ms: int) -> NDArray[np.bool_]:
    inside: NDArray[np.bool_] = (records["time_ms"] >= start_ms) & (records["time_ms"] <= end_ms)
    return inside


def _clash(earlier: Records, later: Records) -> Clash | None:
    start_ms = int(max(earlier["time_ms"].min(), later["time_ms"].min()))
    end_ms = int(min(earlier["time_ms"].max(), later["time_ms"].max()))
    first, second = (each[_within(each, start_ms, end_ms)] for each in (earlier, later))
    phases = [set(each["parameter"][each["code"] == Code.GREEN].tolist()) for each in (first, second)]
    if not phases[0] & phases[1]:
        return None
    fewer, more = sorted((_keys(first), _keys(second)), key=len)
    if np.isin(fewer, more).mean() >= _COPY_SHARE:
        return None
    return Clash(start_ms, end_ms, int(later["time_ms"][0]))


def _merged(records: Records) -> bool:
    """Whether these look like two hours sorted into one: each phase often turns green twice in a row."""
    if len(distinct(records)) < (1 - _COPY_SHARE / 2) * len(records):
        return False  # Nearly every row is there twice, so they are copies.
    own = records[np.isin(records["code"], (Code.GREEN, Code.YELLOW))]
    own = own[np.lexsort((own["time_ms"], own["parameter"]))]
    green = own["code"] == Code.GREEN
    again = green[1:] & green[:-1] & (np.diff(own["parameter"]) == 0)
    return bool((~green).any() and again.sum() > max(_MERGED_SHARE * green.sum(), 2))


def in_order(records: Records) -> Hour:
    """`records` are one hour's by the log's clock, in the file's order."""
    steps_ms = np.diff(records["time_ms"])
    if (steps_ms < 0).sum() > 4 * (steps_ms > 0).sum():  # newest first
        records, steps_ms = records[::-1], -steps_ms[::-1]
    start_ms = int(records["time_ms"][0]) // HOUR_MS * HOUR_MS
    start = datetime.fromtimestamp(start_ms / 1000, UTC)
    backs = (np.flatnonzero(steps_ms < -STEP_BACK_MS) + 1).tolist()
    on_change_night = start.weekday() == _SUNDAY and 1 <= start.hour <= 3
    if (
        on_change_night
        and len(backs) == 1
        and records["time_ms"][-1] < records["time_ms"][0]
        and steps_ms.min() <= -_FOLD_MS
    ):
        # The log begins late in the first of the two hours and ends early in the second, so no minute clashes.
        return Hour([_sorted(each) for each in np.split(records, backs)], [])
    clashes: list[Clash] = []
    for back, end in zip(backs, [*backs[1:], len(records)], strict=False) if len(backs) < _MAX_PASSES else ():
        if clash := _clash(records[:back], records[back:end]):
            if not clashes and start.hour in _FOLD_HOURS and steps_ms[back - 1] <= -_FOLD_MS:
                return Hour([_sorted(records[:back]), _sorted(records[back:])], [])
            clashes.append(clash)
    if not clashes and on_change_night and _merged(records):
        clashes.append(Clash(start_ms, start_ms + HOUR_MS, None))
    for clash in clashes:
        records = records[~_within(records, clash.start_ms, clash.end_ms)]
    return Hour([_sorted(records)], clashes)
