"""What needs a person, and the life of each alarm: raised, acknowledged, cleared."""

import shutil
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from coordinator.operations.rows import Alarm
from protocols.messages import Status

CLEAR_AFTER_S = 30.0  # a cause that returns sooner belongs to the same alarm
SILENT_HOLD_S = 10.0
FALLBACK_HOLD_S = 60.0
PREEMPT_HOLD_S = 300.0
LOW_DISK_SHARE, LOW_DISK_BYTES, AMPLE_DISK_BYTES = 0.05, 200e6, 10e9
_FLASH_TEXT = "the signal is in flash"

Key = tuple[str, int | None, str]


class Condition(NamedTuple):
    """Something that is wrong now. It becomes an alarm once it has lasted `hold_s`."""

    corridor: str  # empty for the coordinator itself
    signal: int | None
    kind: str
    text: str
    hold_s: float = 0.0

    @property
    def key(self) -> Key:
        return self.corridor, self.signal, self.kind


def signal_conditions(corridor: str, signal_id: int, status: Status | None) -> list[Condition]:
    """In any mode. An edge of the first release names no alarms, so what its mode shows is read from that."""
    if status is None:
        return [Condition(corridor, signal_id, "silent", "its edge agent is silent", SILENT_HOLD_S)]
    found = {each.kind: (each.text, 0.0) for each in status.alarms}
    if status.reason.startswith(_FLASH_TEXT):
        found.setdefault("flash", (_FLASH_TEXT, 0.0))
    if status.mode == "preempted":
        found.setdefault("stuck-preempt", ("a preempt has not ended", PREEMPT_HOLD_S))
    if status.mode == "fallback" and "unfit" not in found:
        found["fallback"] = status.reason, FALLBACK_HOLD_S
    for channel, fault in status.sensing.detector_faults.items():
        found[f"detector-{channel}"] = f"detector {channel} is {fault}", 0.0
    return [Condition(corridor, signal_id, kind, *each) for kind, each in found.items()]


def disk_conditions(folder: Path) -> Iterator[Condition]:
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return  # Writing the history will fail too, and say why.
    if usage.free < min(max(LOW_DISK_SHARE * usage.total, LOW_DISK_BYTES), AMPLE_DISK_BYTES):
        text = f"the coordinator's disk is nearly full: {usage.free / 1e6:,.0f} MB are free"
        yield Condition("", None, "disk-full", text)


class AlarmBook:
    def __init__(self, still_open: Iterable[Alarm] = (), last_id: int = 0) -> None:
        self.open = {alarm.key: alarm for alarm in still_open}
        self._last_id = last_id
        self._since_s: dict[Key, float] = {}
        self._gone_s: dict[Key, float] = {}

    def ending(self, alarm: Alarm) -> bool:
        """Its cause has gone, but not yet for long enough."""
        return alarm.key in self._gone_s

    def review(
        self, conditions: Iterable[Condition], unheard: Container[tuple[str, int | None]], now_s: float
    ) -> list[Alarm]:
        """Those raised or cleared just now. No news of a signal clears none of its alarms."""
        holding, changed = {each.key: each for each in conditions}, []
        self._since_s = {key: min(self._since_s.get(key, now_s), now_s) for key in holding}
        for key, condition in holding.items():
            if alarm := self.open.get(key):
                self._gone_s.pop(key, None)
                if alarm.text != condition.text:
                    self.open[key] = alarm._replace(text=condition.text)
            elif now_s - self._since_s[key] >= condition.hold_s:
                self._last_id += 1
                self.open[key] = Alarm(self._last_id, *key, condition.text, now_s)
                changed.append(self.open[key])
        for key in self.open.keys() - holding.keys():
            if key[:2] in unheard:
                self._gone_s.pop(key, None)
            elif abs(now_s - self._gone_s.setdefault(key, now_s)) >= CLEAR_AFTER_S:
                changed.append(self.open.pop(key)._replace(cleared_s=self._gone_s.pop(key)))
        return changed

    def acknowledge(self, ids: Container[int], user: str, now_s: float) -> list[Alarm]:
        """Those that were open and not yet acknowledged."""
        chosen = [each for each in self.open.values() if each.id in ids and each.acknowledged_s is None]
        done = [each._replace(acknowledged_s=now_s, acknowledged_by=user) for each in chosen]
        self.open |= {each.key: each for each in done}
        return done
