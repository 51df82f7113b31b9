"""What the operator has asked of a corridor, now and by the week, and which of it holds at a given time."""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Literal, get_args

from msgspec import Meta, field

from coordinator.stages.decisions import OperatorOrders
from corridor.plan import Record
from protocols.messages import Directive

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
DAYS: tuple[Day, ...] = get_args(Day)
TimeOfDay = Annotated[str, Meta(pattern=r"\A([01][0-9]|2[0-3]):[0-5][0-9]\Z")]


class Period(Record, frozen=True, kw_only=True):
    """It begins on each of its days. An end that is not after the start is on the next day."""

    days: Annotated[tuple[Day, ...], Meta(min_length=1, max_length=7)]
    start: TimeOfDay
    end: TimeOfDay
    directive: Directive
    signal: int | None = None  # None: the whole corridor

    def holds(self, local: datetime) -> bool:
        now, today, yesterday = f"{local:%H:%M}", DAYS[local.weekday()], DAYS[local.weekday() - 1]
        if self.start < self.end:
            return today in self.days and self.start <= now < self.end
        return (today in self.days and now >= self.start) or (yesterday in self.days and now < self.end)

    def __str__(self) -> str:
        whose = "" if self.signal is None else f" at signal {self.signal}"
        return f"{self.directive}{whose} {' '.join(self.days)} {self.start} to {self.end}"


Schedule = Annotated[tuple[Period, ...], Meta(max_length=200)]


class StandingOrders(Record, frozen=True, kw_only=True, omit_defaults=False):
    directive: Directive | None = None  # for the corridor, until it is changed; None: by the schedule
    signals: dict[int, Directive] = field(default_factory=dict)
    schedule: Schedule = ()
    fixed_cycle_s: int | None = None

    def at(self, local: datetime, signal_ids: Iterable[int], default: Directive) -> OperatorOrders:
        """An order for now outranks the schedule, a signal's outranks the corridor's, a later period an earlier."""
        due = {period.signal: period.directive for period in self.schedule if period.holds(local)}
        directives = {
            each: self.signals.get(each) or self.directive or due.get(each) or due.get(None) or default
            for each in signal_ids
        }
        return OperatorOrders(directives=directives, fixed_cycle_s=self.fixed_cycle_s)
