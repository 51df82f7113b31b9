"""Amounts that can be added over signals and time, and the measures that are ratios of them.

What was not measured adds to neither side of its ratio, and a ratio of nothing is None.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from corridor.model import Signal
from protocols.messages import Forecast, Green
from protocols.messages.forecast import Measured

MAX_SPAN_S = 1800.0
AMOUNTS = (
    *("seen_s", "adaptive_s", "overruled_s"),
    *(
        "greens",
        "judged_greens",
        "split_failures",
        "arrivals",
        "arrivals_on_green",
        "ped_waits",
        "ped_wait_s",
    ),
    *("major_veh", "major_delay_s", "minor_veh", "minor_delay_s", "timed_veh", "timed_delay_s"),
)

Amounts = Mapping[str, float]


class Measure(NamedTuple):
    label: str
    unit: str
    above: tuple[str, ...]
    below: tuple[str, ...]
    lower_is_better: bool = True

    def sample(self, amounts: Amounts) -> float:
        return sum(amounts.get(name, 0.0) for name in self.below)

    def value(self, amounts: Amounts) -> float | None:
        count, scale = self.sample(amounts), 100 if self.unit == "%" else 1
        return scale * sum(amounts.get(name, 0.0) for name in self.above) / count if count > 0 else None


MEASURES = {
    "total_delay_s": Measure(
        "Delay, all vehicles", "s", ("major_delay_s", "minor_delay_s"), ("major_veh", "minor_veh")
    ),
    "major_delay_s": Measure("Delay on the arterial", "s", ("major_delay_s",), ("major_veh",)),
    "minor_delay_s": Measure("Delay on the side streets", "s", ("minor_delay_s",), ("minor_veh",)),
    "timed_delay_s": Measure("Delay of connected vehicles alone", "s", ("timed_delay_s",), ("timed_veh",)),
    "arrivals_on_green_pct": Measure("Arrivals on green", "%", ("arrivals_on_green",), ("arrivals",), False),
    "split_failures_pct": Measure(
        "Greens with a split failure", "%", ("split_failures",), ("judged_greens",)
    ),
    "ped_wait_s": Measure("Pedestrian wait", "s", ("ped_wait_s",), ("ped_waits",)),
}


class Tally(NamedTuple):
    """What one signal measured over a span."""

    signal: int
    from_s: float
    to_s: float
    amounts: Amounts


def green_tally(signal_id: int, green: Green) -> Tally:
    amounts: dict[str, float] = {"greens": 1}
    if green.split_failure is not None:
        amounts |= {"judged_greens": 1, "split_failures": green.split_failure}
    if green.arrival_tenths is not None:
        amounts |= {"arrivals": len(green.arrival_tenths), "arrivals_on_green": green.arrivals_on_green or 0}
    if green.ped_wait_s is not None:
        amounts |= {"ped_waits": 1, "ped_wait_s": green.ped_wait_s}
    end_s = green.start_s + green.green_s
    return Tally(signal_id, end_s, end_s, amounts)


class DelayReader:
    """Turns the running totals in a signal's forecasts into what happened between one and the next."""

    def __init__(self, signal: Signal) -> None:
        self._streets = {g.id: "major" if approach.major else "minor" for approach, g in signal.lane_groups()}
        self._read: dict[str, Measured] = {}

    def tallies(self, forecast: Forecast) -> Iterator[Tally]:
        for group in forecast.groups:
            new, old, street = group.measured, self._read.get(group.group), self._streets.get(group.group)
            if new is None or street is None:
                continue
            self._read[group.group] = new
            if old is None or old.since_s != new.since_s or new.observed_s <= old.observed_s:
                continue
            amounts = {
                f"{street}_veh": new.served_veh - old.served_veh,
                f"{street}_delay_s": new.delay_veh_s - old.delay_veh_s,
                "timed_veh": new.timed_veh - old.timed_veh,
                "timed_delay_s": new.timed_delay_veh_s - old.timed_delay_veh_s,
            }
            # What grew during a long silence belongs to no one hour.
            if 0 < new.until_s - old.until_s <= MAX_SPAN_S:
                yield Tally(forecast.signal, old.until_s, new.until_s, amounts)
