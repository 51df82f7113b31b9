"""The controller's own clock, with its error, time zone and daylight saving."""

import calendar
import time

from protocols.ntcip import objects as ntcip
from sim.emulator.database import Database
from sim.emulator.options import EmulatorOptions

DAY_S = 86_400
_LAST = 5  # of the occurrences of a weekday in a month
_OLD_US_RULE, _TABLE = 3, 20  # globalDaylightSaving
_Change = tuple[int, int, int, int]  # month, occurrence, weekday from Sunday = 1, seconds after midnight
_BEGIN = (ntcip.DST_BEGIN_MONTH, ntcip.DST_BEGIN_OCCURRENCES, ntcip.DST_BEGIN_DAY_OF_WEEK)
_END = (ntcip.DST_END_MONTH, ntcip.DST_END_OCCURRENCES, ntcip.DST_END_DAY_OF_WEEK)


def _instant_s(year: int, change: _Change) -> int:
    month, occurrence, weekday, seconds = change
    days = [day for week in calendar.monthcalendar(year, month) if (day := week[(weekday - 2) % 7])]
    return calendar.timegm((year, month, days[-1 if occurrence == _LAST else occurrence - 1], 0, 0, seconds))


class LocalClock:
    def __init__(self, options: EmulatorOptions, start_s: float) -> None:
        self.error_s = options.clock_error_s
        self._drift, self._start_s = options.clock_drift_s_per_day / DAY_S, start_s
        self._zone_s = self._saving_s = 0
        self._changes: tuple[_Change, _Change] | None = None
        self._summers_s: dict[int, tuple[int, int]] = {}

    def configure(self, database: Database) -> None:
        self._zone_s = database.number(ntcip.CONTROLLER_STANDARD_TIME_ZONE)
        self._changes, self._summers_s = None, {}
        rule = database.number(ntcip.GLOBAL_DAYLIGHT_SAVING)
        if rule == _OLD_US_RULE:
            self._changes, self._saving_s = ((4, 1, 1, 7200), (10, _LAST, 1, 7200)), 3600
        elif rule == _TABLE:
            begin, end = (
                (*(database.number(column, 1) for column in columns), database.number(seconds, 1))
                for columns, seconds in (
                    (_BEGIN, ntcip.DST_BEGIN_SECONDS_TO_TRANSITION),
                    (_END, ntcip.DST_END_SECONDS_TO_TRANSITION),
                )
            )
            self._changes = (begin[0], begin[1], begin[2], begin[3]), (end[0], end[1], end[2], end[3])
            self._saving_s = database.number(ntcip.DST_SECONDS_TO_ADJUST, 1)

    def utc_s(self, true_s: float) -> float:
        return true_s + self.error_s + (true_s - self._start_s) * self._drift

    def local_s(self, true_s: float) -> float:
        standard_s = self.utc_s(true_s) + self._zone_s
        if self._changes is None:
            return standard_s
        year = time.gmtime(standard_s).tm_year
        if year not in self._summers_s:
            begin, end = self._changes
            self._summers_s[year] = _instant_s(year, begin), _instant_s(year, end) - self._saving_s
        begin_s, end_s = self._summers_s[year]
        summer = (begin_s <= standard_s) + (standard_s < end_s) > (begin_s < end_s)
        return standard_s + self._saving_s * summer
