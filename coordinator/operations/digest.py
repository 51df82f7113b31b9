"""Which alarms go into the next notice, and when. However many there are, notices stay few."""

import math
from collections import deque

from coordinator.operations.alarms import Key
from coordinator.operations.rows import Alarm

GATHER_S = 5.0  # what one fault sets off goes out together
QUIET_S = 60.0  # between notices
FLAPPING_S = 3600.0
FLAPPING_MENTIONS = 3  # raised, cleared, raised; then it counts as raised until the hour has passed
FIRST_RETRY_S, LAST_RETRY_S = 5.0, 600.0


class Digest:
    """For one receiver. It holds only the latest news of each cause, so an outage cannot make it grow."""

    def __init__(self) -> None:
        self._news: dict[Key, tuple[Alarm, float]] = {}  # with when it began to wait
        self._told_open: set[Key] = set()
        self._mentions_s: dict[Key, deque[float]] = {}
        self._sent_s, self._wait_s = -math.inf, 0.0
        self._failures = 0

    def add(self, alarm: Alarm, now_s: float) -> None:
        if alarm.cleared_s is None and alarm.key in self._told_open:
            self._news.pop(alarm.key, None)  # They never heard that it had cleared.
        else:
            self._news[alarm.key] = alarm, self._news.get(alarm.key, (alarm, now_s))[1]

    def _held(self, alarm: Alarm, now_s: float) -> bool:
        """Only good news is ever held back."""
        mentions_s = self._mentions_s.get(alarm.key, deque())
        flapping = len(mentions_s) == FLAPPING_MENTIONS and abs(now_s - mentions_s[0]) < FLAPPING_S
        return flapping and alarm.cleared_s is not None

    def take(self, now_s: float) -> list[Alarm]:
        """What to send now, raised before cleared. `sent` or `failed` must follow, unless it is empty."""
        if abs(now_s - self._sent_s) < self._wait_s:
            return []
        ready = [(alarm, since_s) for alarm, since_s in self._news.values() if not self._held(alarm, now_s)]
        if all(abs(now_s - since_s) < GATHER_S for _, since_s in ready):
            return []
        # While a clearing is on its way, a new raise is news again.
        self._told_open -= {alarm.key for alarm, _ in ready if alarm.cleared_s is not None}
        return sorted((alarm for alarm, _ in ready), key=lambda each: (each.cleared_s is not None, each.id))

    def sent(self, alarms: list[Alarm], now_s: float) -> None:
        self._sent_s, self._wait_s, self._failures = now_s, QUIET_S, 0
        self._mentions_s = {k: v for k, v in self._mentions_s.items() if abs(now_s - v[-1]) < FLAPPING_S}
        for alarm in alarms:
            key = alarm.key
            if alarm.cleared_s is None:
                self._told_open.add(key)
            self._mentions_s.setdefault(key, deque(maxlen=FLAPPING_MENTIONS)).append(now_s)
            if self._news.get(key, (None,))[0] is alarm:
                del self._news[key]

    def failed(self, now_s: float) -> None:
        self._sent_s, self._wait_s = now_s, min(FIRST_RETRY_S * 2 ** min(self._failures, 10), LAST_RETRY_S)
        self._failures += 1
