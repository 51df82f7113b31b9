"""What one lane group has been through: the sums of the cycle in hand, and the totals that are reported."""

from msgspec import structs

from protocols.messages.forecast import Measured


class CycleSums:
    __slots__ = (
        *("green_s", "greens", "queued_veh_s", "served_veh", "stopped_veh", "timed_delay_veh_s", "timed_veh"),
        *("caught_veh", "uncleared"),
    )

    def __init__(self) -> None:
        self.green_s = self.queued_veh_s = self.served_veh = self.stopped_veh = self.timed_delay_veh_s = 0.0
        self.greens = self.uncleared = self.timed_veh = 0
        self.caught_veh: float | None = None  # None until a green of through traffic ends


def added(totals: Measured | None, sums: CycleSums, start_s: int, end_s: int, stop_s: float) -> Measured:
    """The totals with one more cycle. `stop_s` is what a stop costs, beyond the time in the queue."""
    totals = totals or Measured(since_s=start_s, until_s=start_s, observed_s=0.0)
    caught_veh = totals.caught_veh
    if sums.caught_veh is not None:
        caught_veh = round((caught_veh or 0.0) + sums.caught_veh, 2)
    return structs.replace(
        totals,
        until_s=end_s,
        observed_s=totals.observed_s + end_s - start_s,
        green_s=totals.green_s + sums.green_s,
        greens=totals.greens + sums.greens,
        uncleared=totals.uncleared + sums.uncleared,
        served_veh=round(totals.served_veh + sums.served_veh, 2),
        delay_veh_s=round(totals.delay_veh_s + sums.queued_veh_s + stop_s * sums.stopped_veh, 1),
        timed_veh=totals.timed_veh + sums.timed_veh,
        timed_delay_veh_s=round(totals.timed_delay_veh_s + sums.timed_delay_veh_s, 1),
        caught_veh=caught_veh,
    )
