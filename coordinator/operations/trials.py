"""A before-and-after trial: adaptive control and the agency's plan take turns, in pairs of periods."""

from typing import Literal

from corridor.plan import Record
from protocols.messages import Directive

PERIODS_MINUTES = (15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 720)  # a day holds whole pairs of each
SETTLE_S = 300.0  # after each change, for the controllers' transition and the queues of the period before

Treatment = Literal["adaptive", "agency"]


class Trial(Record, frozen=True, kw_only=True, omit_defaults=False):
    start_s: int  # also its id
    end_s: float
    period_minutes: int
    treatment: Treatment = "adaptive"  # "agency" changes nothing, and so checks the method itself

    def __post_init__(self) -> None:
        if self.period_minutes not in PERIODS_MINUTES:
            raise ValueError(f"a period must be one of {', '.join(map(str, PERIODS_MINUTES))} minutes")

    @property
    def period_s(self) -> int:
        return 60 * self.period_minutes

    def period_at(self, time_s: float) -> int | None:
        return int((time_s - self.start_s) // self.period_s) if self.start_s <= time_s < self.end_s else None

    def treated(self, period: int) -> bool:
        """The order within a pair turns round from each pair to the next, and from each day to the next.

        So rising or falling traffic favours neither side, and each time of day is seen under both.
        """
        day, pair = divmod(period // 2, 86_400 // (2 * self.period_s))
        return (day + pair + period) % 2 == 1

    def directive_at(self, time_s: float) -> Directive | None:
        period = self.period_at(time_s)
        return None if period is None else self.treatment if self.treated(period) else "agency"

    def measured_s(self, period: int) -> tuple[float, float]:
        """Every period loses its start, whether or not control changed, so that all are measured alike."""
        begins_s = self.start_s + period * self.period_s
        return begins_s + SETTLE_S, begins_s + self.period_s
