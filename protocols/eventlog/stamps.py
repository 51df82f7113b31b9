"""Times as logs spell them."""

import re
from datetime import date

from protocols.eventlog.cells import trimmed

HOUR_MS = 3_600_000
NO_ZONE = -(2**15)  # in place of the minutes east of Greenwich
_CACHED = 50_000
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_YEARS = range(1970, 2200)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES_H = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "hst": -10, "akst": -9, "akdt": -8}
_ZONES_H |= {f"{z}{kind}t": -5 - west + (kind == "d") for west, z in enumerate("ecmp") for kind in "sd"}

# A stamp is cut at its first colon. Both halves recur, so each is parsed once.
_DATE_AND_HOUR = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?:(\d{4})(\d\d)(\d\d)|(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})[-/.,]? ?(?<=\D)(\d{1,4}))"
    r"(?:,? +|[t_-])(\d{1,2})"
)
_REST = re.compile(
    r"([0-5]?\d):([0-5]?\d|60)(?:[.,](\d{1,9})|:(\d{3}))? ?(?:([ap])\.?m\.?)? ?"
    r"([a-z]{1,4})? ?(?:([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?)?"
)
_UNIX = re.compile(r"(\d{10})(?:[.,](\d{1,9}))?|(\d{13})(?:\d{3}|\d{6})?")
_ADVICE = "is not a time such as 2024-04-15 12:00:00.1"


class StampError(Exception):
    """The text goes on from the quoted stamp."""


class Stamps:
    """Parses the stamps of one log. In a date that ends with the year, the month comes first by default."""

    def __init__(self, day_first: bool = False) -> None:
        self._day_first: bool | None = day_first or None  # None until a date settles it
        self._guessed: date | None = None
        self._hours: dict[str, tuple[int, int]] = {}
        self._rests: dict[str, tuple[int, str, int]] = {}

    @property
    def guessed(self) -> date | None:
        """A date that was read month first, if none in the log showed that to be right."""
        return self._guessed if self._day_first is None else None

    def parse(self, stamp: str) -> tuple[int, int]:
        """The clock's reading, in milliseconds since 1970, and its zone. Raises StampError."""
        head, _, tail = stamp.partition(":")
        try:
            (hour_ms, hour), (rest_ms, half, zone) = self._hours[head], self._rests[tail]
        except KeyError:
            if not tail:
                return _unix_ms(stamp), 0
            if len(self._hours) + len(self._rests) > _CACHED:
                self._hours, self._rests = {}, {}
            rest_ms, half, zone = self._rests[tail] = _rest(tail)
            hour_ms, hour = self._hours[head] = self._hours.get(head) or self._hour(head)
        if half:
            hour_ms += (hour % 12 + 12 * (half == "p") - hour) * HOUR_MS
        return hour_ms + rest_ms, zone

    def _hour(self, head: str) -> tuple[int, int]:
        match = _DATE_AND_HOUR.fullmatch(_plain(head))
        if match is None or int(match[8]) > 23:
            raise StampError(_ADVICE)
        try:
            day = date(*map(int, match.group(1, 2, 3))) if match[1] else self._date(*match.group(4, 5, 6, 7))
        except ValueError:
            raise StampError("has a date that does not exist") from None
        if day.year not in _YEARS:
            raise StampError(f"is outside the years {_YEARS[0]} to {_YEARS[-1]}")
        return ((day.toordinal() - _EPOCH_DAY) * 24 + int(match[8])) * HOUR_MS, int(match[8])

    def _date(self, first: str, mark: str, second: str, third: str) -> date:
        if first.isdigit() and len(first) == 4:
            return date(int(first), _month(second), int(third))
        year = int(third) + 2000 * (len(third) == 2)
        if first.isalpha():
            return date(year, _month(first), int(second))
        if second.isalpha() or (mark == "." and int(second) <= 12):
            return date(year, _month(second), int(first))
        if int(first) > 12 and not self._day_first:
            if self._day_first is False or self._guessed:
                raise StampError(
                    "has the day first, but earlier dates were read month first; try --day-first"
                )
            self._day_first = True
        if self._day_first:
            return date(year, int(second), int(first))
        day = date(year, int(first), int(second))
        if day.day > 12:
            self._day_first = False
        elif day.day != day.month:
            self._guessed = self._guessed or day
        return day


def _plain(text: str) -> str:
    if len(text) > 100:
        raise StampError(_ADVICE)
    return " ".join(trimmed(text).lower().split())


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3]) + 1


def _fraction_ms(digits: str | None) -> int:
    return round(int(digits) * 1000 / 10 ** len(digits)) if digits else 0


def _rest(tail: str) -> tuple[int, str, int]:
    """Milliseconds past the hour, `a` or `p` on a twelve-hour clock, and the zone."""
    match = _REST.fullmatch(text := _plain(tail))
    if match is None or (match[6] and match[6] not in _ZONES_H):
        if re.fullmatch(r"\d\d(?:[.,]\d+)? ?(?:[ap]m)?", text):
            raise StampError("is not a whole time. A spreadsheet may have cut it; export the log again")
        raise StampError(_ADVICE)
    minutes, seconds, fraction, thousandths, half, name, sign, zone_h, zone_min = match.groups()
    zone = 60 * _ZONES_H[name] if name else NO_ZONE
    if sign:
        zone = int(f"{sign}1") * (60 * int(zone_h) + int(zone_min or 0))
    return (
        60_000 * int(minutes) + 1000 * int(seconds) + _fraction_ms(fraction or thousandths),
        half or "",
        zone,
    )


def _unix_ms(stamp: str) -> int:
    match = _UNIX.fullmatch(trimmed(stamp))
    if match is None:
        raise StampError(_ADVICE)
    return int(match[3]) if match[3] else 1000 * int(match[1]) + _fraction_ms(match[2])


def looks_like_stamp(cell: str) -> bool:
    return bool(re.search(r"\d:\d", cell[:100]) or _UNIX.fullmatch(trimmed(cell)))
