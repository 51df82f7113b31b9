"""Holds one signal's SPaT broadcasts against CTI 4501's rules, and against what its lights then did.

It shares no code with the edge agent: it reads each datagram by the schema, and the lights from the cabinet.
The rules and their tolerances are those of USDOT's conflict monitor.
"""

import bisect
import calendar
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from msgspec import Struct

from protocols import j2735
from protocols.j2735 import schema
from sim.maps import Head
from sim.wiring import Indications

MARK_S = 0.1 + 1e-3  # by which a mark may move, or miss
STAMP_S = 0.05
ON_AIR_S = 0.3 + 1e-3
RATE_WINDOW_S, RATE = 10.0, range(90, 111)
CONSECUTIVE_S = 2.5  # Messages further apart than this may have a whole yellow between them.
NOTICE_S, LIKELY_AHEAD_S, LIKELY_WITHIN_S = 4.0, 10.0, 2.0
_KEPT_VIOLATIONS = 20
_COLOURS = {
    "protected-Movement-Allowed": "green",
    "permissive-Movement-Allowed": "green",
    "protected-clearance": "yellow",
    "permissive-clearance": "yellow",
    "stop-And-Remain": "red",
}
_WRONG_TURNS = {
    ("permissive-Movement-Allowed", "protected-clearance"),
    ("protected-Movement-Allowed", "permissive-clearance"),
    ("permissive-clearance", "permissive-Movement-Allowed"),
    ("protected-clearance", "protected-Movement-Allowed"),
}
_WRONG_COLOURS = {("green", "red"), ("red", "yellow")}
_NEEDED_MARKS = ("startTime", "minEndTime", "maxEndTime", "nextTime")

Spans = Sequence[tuple[float, float]]


class SpatResult(Struct, kw_only=True):
    messages: int = 0
    violations: int = 0  # messages with any
    first_violations: list[str] = []
    notices_s: list[float] = []  # for each arterial green: for how long its end was certain
    likely_errors_s: list[float] = []  # and how wrong likelyTime was 10 s before it, if there was one
    unforecast: int = 0  # greens of 10 s or more that then had none
    confidence: dict[int, tuple[int, int]] = {}  # by code: forecasts, and those that came true


class Street(NamedTuple):
    """What really happened at one signal."""

    heads: Mapping[int, Head]
    changes: Sequence[tuple[float, Indications]]
    end_s: float
    overruled: Spans = ()  # preemption and flash, which may break any promise
    cut_off: Spans = ()  # the edge was dead, or could not reach the controller, so a green may outlast its maximum
    arterial: frozenset[int] = frozenset()
    measured_from_s: float = 0.0


class _Event(NamedTuple):
    state: str
    min_s: float | None = None
    max_s: float | None = None
    likely_s: float | None = None
    confidence: int | None = None


class _Message(NamedTuple):
    received_s: float
    signal: dict[str, Any]
    events: dict[int, list[_Event]]


def _read(received_s: float, datagram: bytes) -> tuple[_Message, list[str]]:
    _, body, start, end = j2735.unwrap(datagram)
    spat = schema.decode("spat", "Spat", body[start:end])
    signal = spat["intersections"][0]
    missing = [name for name in ("timeStamp",) if name not in spat or name not in signal]
    missing += ["region"] * ("region" not in signal["id"])
    new_year_s = calendar.timegm((time.gmtime(received_s).tm_year, 1, 1, 0, 0, 0))
    stamp_s = new_year_s + 60 * spat.get("timeStamp", 0) + signal.get("timeStamp", 0) / 1000

    def instant_s(mark: int) -> float | None:
        """One before the message's own time is in the next hour."""
        return None if mark >= 36_000 else stamp_s + (mark / 10 - stamp_s + 1e-3) % 3600 - 1e-3

    events: dict[int, list[_Event]] = {}
    for group in signal["states"]:
        for event in group["state-time-speed"]:
            marks = event.get("timing", {})
            missing += [name for name in _NEEDED_MARKS if name not in marks]
            min_s, max_s, likely_s = (
                instant_s(marks.get(name, 36_000)) for name in ("minEndTime", "maxEndTime", "likelyTime")
            )
            events.setdefault(group["signalGroup"], []).append(
                _Event(event["eventState"], min_s, max_s, likely_s, marks.get("confidence"))
            )
    faults = [f"{name} is missing" for name in missing[:1]]
    if abs(stamp_s - received_s) > STAMP_S:
        faults.append(f"its time stamp is {stamp_s - received_s:+.2f} s from its receipt")
    return _Message(received_s, signal, events), faults


def _between(before: _Message, after: _Message) -> Iterator[str]:
    content = [(each.signal["status"], each.signal["states"]) for each in (before, after)]
    if (after.signal["revision"] - before.signal["revision"]) % 128 != (content[0] != content[1]):
        yield "the revision does not follow the content"
    for number in before.events.keys() & after.events.keys():
        old, new = before.events[number][0], after.events[number][0]
        if (old.state, new.state) in _WRONG_TURNS or (
            _COLOURS.get(old.state),
            _COLOURS.get(new.state),
        ) in _WRONG_COLOURS:
            yield f"group {number} went from {old.state} to {new.state}"
        if old.state != new.state:
            continue
        earlier_s = (old.min_s or math.inf) - (new.min_s or math.inf)  # NaN if both are unknown, and no move
        later_s = (new.max_s or math.inf) - (old.max_s or math.inf)
        if _COLOURS.get(new.state) == "yellow":
            earlier_s, later_s = abs(earlier_s), abs(later_s)
        if earlier_s > MARK_S or later_s > MARK_S:
            yield f"group {number}: {'minEndTime' if earlier_s > MARK_S else 'maxEndTime'} moved"


def _shown(head: Head, lights: Indications) -> tuple[str, bool]:
    """The colour, and whether it is that of the head's own phase."""
    for phase in filter(None, (head.phase, head.permitted)):
        for colour, mask in (("green", lights.green), ("yellow", lights.yellow)):
            if mask >> (phase - 1) & 1:
                return colour, phase == head.phase
    return ("flash" if lights.flash else "red"), True


class _Timeline:
    def __init__(self, head: Head, street: Street) -> None:
        self.head, self.starts_s, self.states = head, [-math.inf], [("red", True)]
        for time_s, lights in street.changes:
            if (state := _shown(head, lights)) != self.states[-1]:
                self.starts_s.append(time_s)
                self.states.append(state)
        self.starts_s.append(math.inf)

    def place(self, state: str, time_s: float) -> int | None:
        """Which of its states a message at this time may rightly be telling of."""
        first, last = (bisect.bisect(self.starts_s, t) - 1 for t in (time_s - ON_AIR_S, time_s + MARK_S))
        for at in range(last, first - 1, -1):
            colour, own = self.states[at]
            protected = state.startswith("protected")
            fits = (own and not self.head.yields) if protected else (not own or not self.head.permitted)
            if colour == _COLOURS.get(state) and (fits or colour == "red"):
                return at
        return None


def _overlaps(spans: Spans, from_s: float, to_s: float) -> bool:
    return any(start_s <= to_s and from_s <= end_s for start_s, end_s in spans)


def _belied(event: _Event, sent_s: float, end_s: float, street: Street) -> Iterator[str]:
    if _overlaps(street.overruled, sent_s, end_s):
        return
    if event.min_s and event.min_s > sent_s + MARK_S and end_s < event.min_s - MARK_S:
        yield f"{event.state} ended {event.min_s - end_s:.1f} s before its minEndTime"
    late_s = min(end_s, street.end_s) - (event.max_s or math.inf)
    if late_s > MARK_S and not _overlaps(street.cut_off, sent_s, end_s):
        yield f"{event.state} ended {late_s:.1f} s after its maxEndTime"


class _Audit:
    def __init__(self, street: Street) -> None:
        self.result, self._street = SpatResult(), street
        self._timelines = {number: _Timeline(head, street) for number, head in street.heads.items()}
        self._certain_s: dict[tuple[int, int], float] = {}
        self._likely_s: dict[tuple[int, int], float | None] = {}

    def against_street(self, message: _Message) -> Iterator[str]:
        sent_s, street = message.received_s, self._street
        for number, (event, *later) in message.events.items():
            if event.state == "unavailable":
                continue
            if (
                _COLOURS.get(event.state) == "yellow"
                and abs((event.min_s or 0) - (event.max_s or 0)) > MARK_S
            ):
                yield f"group {number}: the two ends of its yellow differ"
            line = self._timelines.get(number)
            at = line.place(event.state, sent_s) if line else None
            if line is None or at is None:
                if not _overlaps(street.overruled, sent_s - ON_AIR_S, sent_s):
                    yield f"group {number} did not show {event.state}"
                continue
            for each, end_s in zip((event, *later), line.starts_s[at + 1 : at + 3], strict=False):
                yield from (f"group {number}: {text}" for text in _belied(each, sent_s, end_s, street))
            self._weigh((number, at), event, sent_s, line.starts_s[at + 1])

    def _weigh(self, key: tuple[int, int], event: _Event, sent_s: float, end_s: float) -> None:
        if event.max_s and event.min_s == event.max_s:
            self._certain_s.setdefault(key, sent_s)
        if 0 <= end_s - LIKELY_AHEAD_S - sent_s < CONSECUTIVE_S:
            self._likely_s[key] = event.likely_s
        if (
            event.likely_s
            and event.confidence is not None
            and self._street.measured_from_s <= sent_s < end_s < math.inf
        ):
            told, true = self.result.confidence.get(event.confidence, (0, 0))
            self.result.confidence[event.confidence] = (
                told + 1,
                true + (abs(event.likely_s - end_s) <= LIKELY_WITHIN_S),
            )

    def weigh_arterial(self) -> None:
        result, street = self.result, self._street
        for number in street.arterial & self._timelines.keys():
            line = self._timelines[number]
            for at, (start_s, end_s) in enumerate(pairwise(line.starts_s)):
                if line.states[at] == ("green", True) and street.measured_from_s < end_s < math.inf:
                    result.notices_s.append(round(end_s - self._certain_s.get((number, at), end_s), 2))
                    if end_s - start_s >= LIKELY_AHEAD_S + 1:
                        likely_s = self._likely_s.get((number, at))
                        result.likely_errors_s += [round(abs(likely_s - end_s), 2)] if likely_s else []
                        result.unforecast += not likely_s


def check(broadcasts: Iterable[tuple[float, bytes]], street: Street, name: str = "") -> SpatResult:
    """`broadcasts` are the times of receipt and the datagrams, in order."""
    audit, before = _Audit(street), None
    result = audit.result
    for received_s, datagram in broadcasts:
        message, faults = _read(received_s, datagram)
        consecutive = before is not None and received_s - before.received_s <= CONSECUTIVE_S
        if before and consecutive and not _overlaps(street.overruled, before.received_s, received_s):
            faults += _between(before, message)
        faults += audit.against_street(message)
        before = message
        result.messages += 1
        result.violations += bool(faults)
        if faults and len(result.first_violations) < _KEPT_VIOLATIONS:
            result.first_violations.append(f"{name}at {received_s:.1f} s: {'; '.join(faults)}")
    audit.weigh_arterial()
    return result


def rate_faults(times_s: Sequence[float]) -> list[str]:
    """For broadcasts in real time. The bench samples them at its own step, and so cannot show the rate."""
    windows = int((times_s[-1] - times_s[0]) // RATE_WINDOW_S)
    edges = [bisect.bisect_left(times_s, times_s[0] + at * RATE_WINDOW_S) for at in range(windows + 1)]
    return [f"{end - start} messages in 10 s" for start, end in pairwise(edges) if end - start not in RATE]


def combined(results: Iterable[SpatResult]) -> SpatResult:
    whole = SpatResult()
    for each in results:
        whole.messages += each.messages
        whole.violations += each.violations
        whole.first_violations = (whole.first_violations + each.first_violations)[:_KEPT_VIOLATIONS]
        whole.notices_s += each.notices_s
        whole.likely_errors_s += each.likely_errors_s
        whole.unforecast += each.unforecast
        for code, (told, true) in each.confidence.items():
            so_far = whole.confidence.get(code, (0, 0))
            whole.confidence[code] = so_far[0] + told, so_far[1] + true
    return whole


def summary(result: SpatResult) -> dict[str, Any]:
    """The keys that `--spat` adds to summary.json."""
    notices_s, errors_s = result.notices_s, result.likely_errors_s
    certain = sum(each >= NOTICE_S for each in notices_s)
    return {
        "spat_messages": result.messages,
        "spat_violations": result.violations,
        "spat_first_violations": result.first_violations,
        "spat_certain_share": round(certain / len(notices_s), 3) if notices_s else None,
        "spat_likely_error_s": round(sum(errors_s) / len(errors_s), 2) if errors_s else None,
    }
