"""Measures each green from the polls: its length, its arrivals, its stop bar's occupancy and its pedestrian wait.

The definitions are those of automated traffic signal performance measures (ATSPM). A change is dated midway
between the two polls that enclose it. After a break in polling, whatever was under way is dropped as unknown.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from corridor.model import Signal
from corridor.plan import mask_members
from edge_agent.observations import ControllerSample
from edge_agent.uplink.greens import MAX_GAP_S, REPORTED_S
from protocols.messages.detail import MAX_ARRIVALS, MAX_GREENS, Green, Observed

RED_WINDOW_S = 5.0
_STOP_BAR_M = 15.0  # a detector set farther back is an advance detector
_PRESENCE_M = 4.0  # a shorter zone fits between two standing cars
_PROMPT_PERIOD_S = 1.5  # a slower volume table cannot date a vehicle
_PULSE_S = 0.3  # nor can slower polls, as a vehicle may pass between two
_LONGEST_S = 1e5


class PhaseDetectors(NamedTuple):
    presence: frozenset[int]  # channels at the stop bar
    advance: Mapping[int, float]  # by channel, the travel time to the stop line


def phase_detectors(signal: Signal) -> dict[int, PhaseDetectors]:
    """Of several advance detectors in a lane, the farthest counts."""
    presence: dict[int, set[int]] = {phase.number: set() for phase in signal.phases}
    advance: dict[int, dict[int, float]] = {number: {} for number in presence}
    for approach, group in signal.lane_groups():
        if not group.served_by:
            continue
        own, farthest = group.served_by[0], {}
        for each in sorted(group.detectors, key=lambda detector: detector.setback_m):
            if each.setback_m > _STOP_BAR_M:
                farthest[each.lane] = each
            elif each.length_m >= _PRESENCE_M:
                presence[each.phase or own].add(each.channel)
        for each in farthest.values():
            advance[own][each.channel] = (each.setback_m + each.length_m) / approach.speed_mps
    return {number: PhaseDetectors(frozenset(presence[number]), advance[number]) for number in presence}


@dataclass(slots=True)
class _Open:
    """A green that is being measured."""

    start_s: float
    red_s: float | None
    end_s: float = math.inf
    yellow_end_s: float = math.inf
    ended: str = ""
    green_on_s: float = 0.0
    red_on_s: float = 0.0
    ped_wait_s: float | None = None


@dataclass(slots=True)
class _Phase:
    number: int
    detectors: PhaseDetectors
    presence_mask: int
    red_since_s: float | None = None
    ped_since_s: float | None = None
    arrivals_s: deque[float] = field(default_factory=lambda: deque(maxlen=MAX_ARRIVALS + 1))


class GreenMeter:
    """`why_ended` is asked, with the phase and the green's start and end, as each green ends."""

    def __init__(
        self,
        detectors: Mapping[int, PhaseDetectors],
        why_ended: Callable[[int, float, float], str],
        failed_channels: Callable[[], Collection[int]],
    ) -> None:
        self.last_greens: dict[int, tuple[float, str]] = {}  # by phase: the length, and why it ended
        self._why_ended, self._failed_channels = why_ended, failed_channels
        self._phases = {
            number: _Phase(number, each, sum(1 << (channel - 1) for channel in each.presence))
            for number, each in detectors.items()
        }
        self._advance = [
            (channel, travel_s, phase.arrivals_s)
            for phase in self._phases.values()
            for channel, travel_s in phase.detectors.advance.items()
        ]
        self._open: dict[int, _Open] = {}
        self._done: deque[tuple[float, Green]] = deque(maxlen=MAX_GREENS)
        self._last: ControllerSample | None = None
        self._from_s = self._changed_s = self._blind_s = self._tabled_s = -math.inf
        self._tabled: Collection[int] = ()
        self._interval_s = math.inf

    def observed(self) -> Observed | None:
        if self._last is None:
            return None
        to_s = self._last.time_s
        greens = tuple(green for done_s, green in self._done if done_s > to_s - REPORTED_S)
        return Observed(from_s=round(self._from_s, 1), to_s=round(to_s, 1), greens=greens)

    def observe(self, sample: ControllerSample) -> None:
        before, self._last = self._last, sample
        if before is None or not 0 <= sample.time_s - before.time_s <= MAX_GAP_S:
            self._restart(sample.time_s)
            return
        time_s = (before.time_s + sample.time_s) / 2
        if self._advance:
            self._count(before, sample, time_s)
        self._occupy(before.detectors_on, time_s)
        if (sample.greens, sample.yellows) != (before.greens, before.yellows):
            self._change(before, sample, time_s)
        if (sample.ped_calls, sample.walks) != (before.ped_calls, before.walks):
            self._walk(before, sample, time_s)

    def _restart(self, time_s: float) -> None:
        self._from_s = self._changed_s = self._blind_s = time_s
        self._open.clear()
        for phase in self._phases.values():
            phase.red_since_s = phase.ped_since_s = None
            phase.arrivals_s.clear()

    def _count(self, before: ControllerSample, sample: ControllerSample, time_s: float) -> None:
        counts, interval_s = sample.counts, sample.time_s - before.time_s
        self._interval_s = min(interval_s, self._interval_s) * 0.9 + interval_s * 0.1
        if counts and counts.period_s <= _PROMPT_PERIOD_S:
            volume, middle_s = counts.volume, counts.end_s - counts.period_s / 2
            self._tabled_s, self._tabled = time_s, volume
            for channel, travel_s, arrivals_s in self._advance:
                if (vehicles := volume.get(channel)) and channel not in counts.faulted:
                    arrivals_s.extend([middle_s + travel_s] * vehicles)
        elif time_s - self._tabled_s > 2 * _PROMPT_PERIOD_S:
            self._tabled = ()
            if self._interval_s > _PULSE_S:
                self._blind_s = time_s
            elif risen := sample.detectors_on & ~before.detectors_on:
                for channel, travel_s, arrivals_s in self._advance:
                    if risen >> (channel - 1) & 1:
                        arrivals_s.append(time_s + travel_s)

    def _occupy(self, detectors_on: int, time_s: float) -> None:
        """These detectors have been on since the last call."""
        since_s, self._changed_s = self._changed_s, time_s
        for number, green in list(self._open.items()):
            if detectors_on & self._phases[number].presence_mask:
                if green.end_s > since_s:
                    green.green_on_s += time_s - since_s
                elif green.yellow_end_s <= since_s:
                    green.red_on_s += min(time_s, green.yellow_end_s + RED_WINDOW_S) - since_s
            if time_s >= green.yellow_end_s + RED_WINDOW_S:
                self._close(number, time_s)

    def _change(self, before: ControllerSample, sample: ControllerSample, time_s: float) -> None:
        for number in mask_members(before.greens & ~sample.greens):
            if green := self._open.get(number):
                green.end_s, green.ended = time_s, self._why_ended(number, green.start_s, time_s)[:64]
                self.last_greens[number] = _amount(time_s - green.start_s), green.ended
        was_moving = (before.greens & ~sample.greens) | before.yellows
        for number in mask_members(was_moving & ~sample.yellows):
            if number in self._phases:
                self._phases[number].red_since_s = time_s
            if green := self._open.get(number):
                green.yellow_end_s = time_s
        for number in mask_members(sample.greens & ~before.greens):
            if number in self._open:
                self._close(number, time_s)
            if phase := self._phases.get(number):
                red_s = None if phase.red_since_s is None else time_s - phase.red_since_s
                self._open[number] = _Open(time_s, red_s)

    def _walk(self, before: ControllerSample, sample: ControllerSample, time_s: float) -> None:
        for number in mask_members(sample.walks & ~before.walks):
            if phase := self._phases.get(number):
                since_s, phase.ped_since_s = phase.ped_since_s, None
                if since_s is not None and number in self._open:
                    self._open[number].ped_wait_s = _amount(time_s - since_s)
        for number in mask_members(sample.ped_calls & ~before.ped_calls & ~sample.walks):
            if (phase := self._phases.get(number)) and phase.ped_since_s is None:
                phase.ped_since_s = time_s

    def _close(self, number: int, time_s: float) -> None:
        green, phase = self._open.pop(number), self._phases[number]
        green_s, yellow_end_s = green.end_s - green.start_s, min(green.yellow_end_s, time_s)
        if not 0 < green_s < _LONGEST_S:
            return
        failed, presence = self._failed_channels(), phase.detectors.presence
        sees = bool(presence) and presence.isdisjoint(failed)
        whole_red = time_s >= yellow_end_s + RED_WINDOW_S
        measured = Green(
            phase=number,
            start_s=round(green.start_s, 1),
            green_s=_amount(green_s),
            yellow_s=_amount(yellow_end_s - green.end_s),
            red_s=None if green.red_s is None else _amount(green.red_s),
            ended=green.ended,
            green_occupancy=_share(green.green_on_s / green_s) if sees else None,
            red_occupancy=_share(green.red_on_s / RED_WINDOW_S) if sees and whole_red else None,
            arrival_tenths=self._take_arrivals(phase, green, yellow_end_s, failed),
            ped_wait_s=green.ped_wait_s,
        )
        self._done.append((time_s, measured))

    def _take_arrivals(
        self, phase: _Phase, green: _Open, until_s: float, failed: Collection[int]
    ) -> tuple[int, ...] | None:
        channels, all_s = phase.detectors.advance, sorted(phase.arrivals_s)
        phase.arrivals_s.clear()
        phase.arrivals_s.extend(each for each in all_s if each >= until_s)
        if not channels or green.red_s is None or len(all_s) > MAX_ARRIVALS or green.red_s >= _LONGEST_S:
            return None
        from_s = green.start_s - green.red_s
        uncounted = any(each in failed or (self._tabled and each not in self._tabled) for each in channels)
        if uncounted or self._blind_s > from_s:
            return None
        return tuple(round(10 * (each - green.start_s)) for each in all_s if from_s <= each < until_s)


def _amount(value: float) -> float:
    return round(min(max(value, 0.0), _LONGEST_S), 1)


def _share(value: float) -> float:
    return round(min(max(value, 0.0), 1.0), 3)
