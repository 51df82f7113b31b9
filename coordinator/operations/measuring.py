"""Gathers one corridor's measures from its edges' messages, into rows for the history."""

import zlib
from collections import defaultdict
from collections.abc import Iterator

import msgspec

from coordinator.operations.rows import Entry, GreensRow, HourRow, TrialRow
from coordinator.operations.totals import AMOUNTS, DelayReader, Tally, green_tally
from coordinator.operations.trials import Trial
from coordinator.stages.control import CorridorControl
from protocols.messages import Forecast, Green, Status

MAX_CLOCK_ERROR_S = 60.0  # what an edge dates farther from our own time belongs to no period

_GREENS = msgspec.json.Decoder(list[Green])


def pack_greens(greens: list[Green]) -> bytes:
    return zlib.compress(msgspec.json.encode(greens))


def unpack_greens(packed: bytes) -> list[Green]:
    """Nothing, if it is damaged."""
    try:
        return _GREENS.decode(zlib.decompress(packed))
    except (zlib.error, msgspec.DecodeError):
        return []


class Measuring:
    def __init__(self, control: CorridorControl, started_s: float) -> None:
        self._control, self._started_s = control, started_s
        self._readers = {signal.id: DelayReader(signal) for signal in control.corridor.signals}
        self._statuses: dict[int, Status] = {}
        self._forecasts: dict[int, Forecast] = {}
        self._greens: defaultdict[int, list[Green]] = defaultdict(list)
        self._hours: defaultdict[tuple[int, int], dict[str, float]] = defaultdict(_zeros)
        self._periods: defaultdict[tuple[int, int, int], dict[str, float]] = defaultdict(_zeros)

    def review(self, trial: Trial | None, utc_offset_s: float, now_s: float) -> None:
        for tally in self._tallies(trial, now_s):
            middle_s = (tally.from_s + tally.to_s) / 2
            sums = [self._hours[round(middle_s - (middle_s + utc_offset_s) % 3600), tally.signal]]
            period = trial.period_at(tally.to_s) if trial else None
            if trial and period is not None and tally.from_s >= trial.measured_s(period)[0]:
                sums.append(self._periods[trial.start_s, period, tally.signal])
            for amounts in sums:
                for name, amount in tally.amounts.items():
                    amounts[name] += amount

    def _tallies(self, trial: Trial | None, now_s: float) -> Iterator[Tally]:
        for signal_id, status in self._control.statuses.items():
            before = self._statuses.get(signal_id)
            if status is not before and abs(status.time_s - now_s) <= MAX_CLOCK_ERROR_S:
                self._statuses[signal_id] = status
                yield from self._of_status(before, status, trial)
        for signal_id, forecast in self._control.forecasts.items():
            if forecast is not self._forecasts.get(signal_id):
                self._forecasts[signal_id] = forecast
                if abs(forecast.time_s - now_s) <= MAX_CLOCK_ERROR_S:
                    yield from self._readers[signal_id].tallies(forecast)

    def _of_status(self, before: Status | None, status: Status, trial: Trial | None) -> Iterator[Tally]:
        """Each green comes in two or three statuses, and counts once."""
        observed, earlier = status.observed, before and before.observed
        if observed is None:
            return
        for green in observed.greens:
            # After a restart, one that ended before it may have been stored already.
            if (
                green not in (earlier.greens if earlier else ())
                and green.start_s + green.green_s > self._started_s
            ):
                self._greens[status.signal].append(green)
                yield green_tally(status.signal, green)
        if before and earlier and 0 < (seen_s := observed.to_s - max(earlier.to_s, observed.from_s)) < 30:
            wanted = trial and trial.directive_at(observed.to_s)
            amounts = {
                "seen_s": seen_s,
                "adaptive_s": seen_s * (before.mode == "adaptive"),
                "overruled_s": seen_s
                * (wanted not in (None, self._control.orders.directives.get(status.signal))),
            }
            yield Tally(status.signal, observed.to_s - seen_s, observed.to_s, amounts)

    def take(self) -> Iterator[Entry]:
        """All that has been gathered since the last call."""
        name = self._control.corridor.id
        for signal_id, greens in self._greens.items():
            yield GreensRow(name, signal_id, max(each.start_s for each in greens), pack_greens(greens))
        yield from (HourRow(name, *key, tuple(sums.values())) for key, sums in self._hours.items())
        yield from (TrialRow(name, *key, tuple(sums.values())) for key, sums in self._periods.items())
        for gathered in (self._greens, self._hours, self._periods):
            gathered.clear()


def _zeros() -> dict[str, float]:
    return dict.fromkeys(AMOUNTS, 0.0)
