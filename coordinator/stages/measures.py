"""Turns the running totals that the edges report into what is new since their last report."""

from typing import NamedTuple

from coordinator.optimizer.harm import GroupKey
from protocols.messages import Forecast
from protocols.messages.forecast import Measured


class Tally(NamedTuple):
    """One lane group, over one or more whole cycles."""

    observed_s: float = 0.0
    greens: float = 0.0
    uncleared: float = 0.0  # greens that ended with a queue
    served_veh: float = 0.0
    delay_veh_s: float = 0.0  # from the edge's estimate of the queue
    timed_veh: float = 0.0  # connected vehicles, whose delay was timed
    timed_delay_veh_s: float = 0.0
    green_s: float = 0.0
    caught_veh: float = 0.0  # in a dilemma zone, where the edge counts them


class Tallies:
    def __init__(self) -> None:
        self._last: dict[GroupKey, Measured] = {}

    def news(self, forecast: Forecast, group_ids: set[str], from_s: float) -> dict[str, Tally]:
        """By lane group, what was measured wholly after `from_s`. A group that was not watched is left out."""
        found = {}
        for group in forecast.groups:
            if group.measured is None or group.group not in group_ids:
                continue
            key, new = (forecast.signal, group.group), group.measured
            old, self._last[key] = self._last.get(key), new
            if old and old.since_s == new.since_s and old.until_s >= from_s:
                tally = Tally(*((getattr(new, n) or 0) - (getattr(old, n) or 0) for n in Tally._fields))
                if tally.observed_s > 0 and min(tally) >= 0:
                    found[group.group] = tally
        return found
