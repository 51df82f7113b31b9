"""What the operator has asked of a corridor, and which of it holds at a given time."""

from collections.abc import Container, Iterable
from datetime import date, datetime, timedelta
from typing import Annotated, Literal, Self

from msgspec import Meta, field, structs

from coordinator.operations.trials import Trial
from coordinator.stages.decisions import OperatorOrders
from corridor.plan import Record
from protocols.messages import Directive, Scheme

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"]
WEEKDAYS: tuple[Day, ...] = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
TimeOfDay = Annotated[str, Meta(pattern=r"\A([01][0-9]|2[0-3]):[0-5][0-9]\Z")]
Dates = Annotated[tuple[date, ...], Meta(max_length=400)]


class Period(Record, frozen=True, kw_only=True):
    """It begins on each of its days. An end that is not after the start is on the next day."""

    days: Annotated[tuple[Day, ...], Meta(min_length=1, max_length=8)]
    start: TimeOfDay
    end: TimeOfDay
    directive: Directive
    signal: int | None = None  # None: the whole corridor
    scheme: Scheme | None = None
    first_date: date | None = None
    last_date: date | None = None

    def __post_init__(self) -> None:
        if self.scheme and self.signal is not None:
            raise ValueError("a scheme is for the whole corridor, not for one signal")
        if self.first_date and self.last_date:
            if self.last_date < self.first_date:
                raise ValueError("the last date is before the first")
            span = range(min((self.last_date - self.first_date).days + 1, 7))
            weekdays = {WEEKDAYS[(self.first_date.weekday() + n) % 7] for n in span}
            if weekdays.isdisjoint(self.days) and "holiday" not in self.days:
                raise ValueError("none of its days falls between its dates")

    @property
    def dated(self) -> bool:
        return bool(self.first_date or self.last_date)

    def _begins_on(self, day: date, holidays: Container[date]) -> bool:
        """A holiday is no weekday, except to a period for that one date."""
        if not (self.first_date or date.min) <= day <= (self.last_date or date.max):
            return False
        if day in holidays:
            return "holiday" in self.days or self.first_date == self.last_date == day
        return WEEKDAYS[day.weekday()] in self.days

    def holds(self, local: datetime, holidays: Container[date] = ()) -> bool:
        now, today = f"{local.hour:02}:{local.minute:02}", local.date()
        if self.start < self.end:
            return self.start <= now < self.end and self._begins_on(today, holidays)
        if now >= self.start:
            return self._begins_on(today, holidays)
        return now < self.end and self._begins_on(today - timedelta(days=1), holidays)

    def __str__(self) -> str:
        words = [
            self.directive,
            self.scheme and f"({self.scheme})",
            self.signal is not None and f"at signal {self.signal}",
            *self.days,
            f"{self.start} to {self.end}",
            self.first_date and f"from {self.first_date}",
            self.last_date and f"until {self.last_date}",
        ]
        return " ".join(word for word in words if word)


Schedule = Annotated[tuple[Period, ...], Meta(max_length=200)]


class TimedOrder(Record, frozen=True, kw_only=True):
    """It lies over the other orders, which hold again when it runs out."""

    directive: Directive
    until_s: float


class StandingOrders(Record, frozen=True, kw_only=True, omit_defaults=False):
    directive: Directive | None = None  # for the corridor, until it is changed; None: by the schedule
    signals: dict[int, Directive] = field(default_factory=dict)
    schedule: Schedule = ()
    fixed_cycle_s: int | None = None
    timed: dict[int, TimedOrder] = field(default_factory=dict)  # by signal
    scheme: Scheme | None = None  # None: by the schedule, else by the settings
    holidays: Dates = ()
    trial: Trial | None = None  # the latest; it may be over
    lost: bool = False  # the orders before these were lost, and no operator has chosen since

    def at(self, local: datetime, signal_ids: Iterable[int], default: Directive) -> OperatorOrders:
        """Among periods, a signal's outranks the corridor's, one with dates one without, a later an earlier."""
        now_s = local.timestamp()
        holding = (period for period in self.schedule if period.holds(local, self.holidays))
        due = {period.signal: period for period in sorted(holding, key=lambda period: period.dated)}
        tried = self.trial.directive_at(now_s) if self.trial else None

        def directive(signal_id: int) -> Directive:
            timed, period = self.timed.get(signal_id), due.get(signal_id) or due.get(None)
            if timed and now_s < timed.until_s:
                return timed.directive
            scheduled = period.directive if period and not self.directive else None
            # A trial never takes control at a time when the schedule gives it back.
            in_trial = tried if scheduled in (None, "adaptive") else None
            return self.signals.get(signal_id) or in_trial or self.directive or scheduled or default

        return OperatorOrders(
            directives={each: directive(each) for each in signal_ids},
            fixed_cycle_s=self.fixed_cycle_s,
            scheme=self.scheme or (due[None].scheme if None in due else None),
        )

    def for_corridor(self, directive: Directive | None, now_s: float) -> Self:
        """An order for the corridor leaves no signal out, and ends a trial."""
        ended = self.without_trial(now_s)
        return structs.replace(ended, directive=directive, signals={}, timed={}, lost=False)

    def for_signal(self, signal_id: int, directive: Directive | None) -> Self:
        signals = {key: each for key, each in (self.signals | {signal_id: directive}).items() if each}
        timed = {key: each for key, each in self.timed.items() if key != signal_id}
        return structs.replace(self, signals=signals, timed=timed)

    def for_a_time(self, signal_ids: Iterable[int], order: TimedOrder) -> Self:
        return structs.replace(self, timed=self.timed | dict.fromkeys(signal_ids, order))

    def without_trial(self, now_s: float) -> Self:
        if self.trial is None or self.trial.end_s <= now_s:
            return self
        return structs.replace(self, trial=structs.replace(self.trial, end_s=max(now_s, self.trial.start_s)))

    def after_loss(self, now_s: float) -> Self:
        return structs.replace(self.for_corridor("shadow", now_s), lost=True)
