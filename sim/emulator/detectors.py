"""The detector rack: calls and extensions for the phases, diagnostics, and the volume and occupancy table.

Here and in the rings, time is in ticks of a tenth of a second, as controllers count it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from corridor.plan import phase_mask
from protocols.eventlog import Code
from protocols.ntcip.objects import MAX_OCCUPANCY, VOLUME_OVERFLOW

TICKS_PER_S = 10
TICKS_PER_MINUTE = 600
NEVER = 1 << 62
NO_ACTIVITY, MAX_PRESENCE, ERRATIC = 1, 2, 4  # bits of vehicleDetectorAlarms
_FAULT_CODES = {MAX_PRESENCE: 210, NO_ACTIVITY: 211, ERRATIC: 217}

Log = Callable[[int, int, int], None]  # tick, code, parameter


class DetectorSetup(NamedTuple):
    phases: tuple[int, ...] = ()
    calls: bool = False
    extends: bool = False
    locks: bool = False  # its call stays until the phase is served
    counts: bool = False
    delay: int = 0
    extend: int = 0
    no_activity: int = 0  # these three are limits, and 0 turns each off
    max_presence: int = 0
    erratic_per_minute: int = 0


@dataclass(slots=True)
class _Channel:
    setup: DetectorSetup
    since: int
    mask: int = 0  # of its phases
    sources: int = 0  # a bit for the loop, and one for an actuation by NTCIP
    forced: bool | None = None  # stuck on, or dead
    on: bool = False
    alarm: int = 0
    this_minute: int = 0


class Rack:
    def __init__(self, channels: int, now: int, log: Log) -> None:
        self.on = 0  # mask of channels
        self.sequence = 0
        self.volumes: dict[int, int] = {}  # of the last closed period; a channel with none is absent
        self.extended_until = [0] * 33  # by phase: when its last extension ended, or NEVER during one
        self._channels = {number: _Channel(DetectorSetup(), now) for number in range(1, channels + 1)}
        self._log = log
        self._calling: dict[int, _Channel] = {}
        self._extending: list[set[int]] = [set() for _ in range(33)]
        self._locked = self._failed = 0
        self._period_start, self._period = now, 1
        self._counting: dict[int, int] = {}
        self._occupying: dict[int, int] = {}
        self._occupied: dict[int, int] = {}

    def configure(self, setups: Mapping[int, DetectorSetup], now: int) -> None:
        for number, setup in setups.items():
            channel = self._channels[number]
            if setup != channel.setup:
                if channel.on:
                    self._tell_phase(number, channel, False, now)
                channel.setup, channel.mask = setup, phase_mask(setup.phases)
                if channel.on:
                    self._tell_phase(number, channel, True, now)

    def actuate(self, number: int, on: bool, now: int, source: int = 1) -> tuple[int, ...]:
        """Returns the phases that are affected."""
        channel = self._channels.get(number)
        if channel is None:
            return ()
        channel.sources = channel.sources | source if on else channel.sources & ~source
        on = bool(channel.sources) if channel.forced is None else channel.forced
        if on == channel.on:
            return ()
        if on:
            self._counting[number] = self._counting.get(number, 0) + 1
            channel.this_minute += 1
        else:
            self._occupying[number] = (
                self._occupying.get(number, 0) + now - max(channel.since, self._period_start)
            )
        channel.on, channel.since = on, now
        self.on ^= 1 << (number - 1)
        self._log(now, Code.DETECTOR_ON if on else Code.DETECTOR_OFF, number)
        if channel.mask:
            self._tell_phase(number, channel, on, now)
        return channel.setup.phases

    def force(self, number: int, state: bool | None, now: int) -> None:
        if number in self._channels:
            self._channels[number].forced = state
            self.actuate(number, False, now, source=0)

    def _tell_phase(self, number: int, channel: _Channel, on: bool, now: int) -> None:
        setup = channel.setup
        if setup.calls and channel.mask and on:
            self._calling[number] = channel
        else:
            self._calling.pop(number, None)
        for phase in setup.phases if setup.extends else ():
            extending = self._extending[phase]
            (extending.add if on else extending.discard)(number)
            self.extended_until[phase] = NEVER if extending else now + setup.extend

    def calls(self, greens: int, now: int) -> int:
        """The mask of called phases. A phase with a failed detector is always called."""
        calls = 0
        for channel in self._calling.values():
            setup = channel.setup
            if now >= channel.since + setup.delay:
                calls |= channel.mask
                if setup.locks:
                    self._locked |= channel.mask
        self._locked &= ~greens
        return calls | self._locked | self._failed

    def count(self, period: int, now: int) -> None:
        """Close the counting period if it is over."""
        if not period or now - self._period_start < period:
            return
        on = self.on
        while on:
            bit = on & -on
            on ^= bit
            number = bit.bit_length()
            since = max(self._channels[number].since, self._period_start)
            self._occupying[number] = self._occupying.get(number, 0) + now - since
        self.volumes.clear()  # in place, as the volume table's readers hold it
        for number, count in self._counting.items():
            self.volumes[number] = min(count, VOLUME_OVERFLOW)
        self._occupied, self._occupying, self._counting = self._occupying, {}, {}
        self._period, self._period_start = now - self._period_start, now
        self.sequence = (self.sequence + 1) % 256

    def occupancy(self, number: int) -> int:
        if alarm := self._channels[number].alarm:
            return _FAULT_CODES[alarm]
        return round(MAX_OCCUPANCY * self._occupied.get(number, 0) / self._period)

    def alarm(self, number: int) -> int:
        return self._channels[number].alarm

    def diagnose(self, now: int) -> None:
        """Call once a minute."""
        self._failed = 0
        for channel in self._channels.values():
            setup = channel.setup
            limit, alarm = (
                (setup.max_presence, MAX_PRESENCE) if channel.on else (setup.no_activity, NO_ACTIVITY)
            )
            channel.alarm = alarm if 0 < limit <= now - channel.since else 0
            if 0 < setup.erratic_per_minute < channel.this_minute:
                channel.alarm = ERRATIC
            channel.this_minute = 0
            if channel.alarm:
                self._failed |= channel.mask
