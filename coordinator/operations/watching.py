"""The live view's link to the edges. An edge sends its detail only while it is asked again and again."""

import contextlib
import math
from collections.abc import Callable, Iterable

from protocols import messages
from protocols.messages import Live, Watch
from protocols.transport import Clock, Publication

WATCH_S = 10.0
_RENEW_S = 3.0


class Watching:
    def __init__(self, publish: Callable[[Publication], None], clock: Clock) -> None:
        self._publish, self._clock = publish, clock
        self._asked_s: dict[str, float] = {}  # these two by the topic on which the edge answers
        self._latest: dict[str, tuple[Publication, float]] = {}

    @staticmethod
    def subscriptions(corridors: Iterable[str]) -> list[str]:
        return [messages.topic(Live, name) for name in corridors]

    def on_message(self, publication: Publication) -> None:
        if publication.topic in self._asked_s:
            self._latest[publication.topic] = publication, self._clock()

    def look(self, corridor: str, signal_id: int) -> tuple[Live, float] | None:
        """The latest state and its age. Looking keeps it coming."""
        topic, now_s = messages.topic(Live, corridor, signal_id), self._clock()
        if abs(now_s - self._asked_s.get(topic, -math.inf)) >= _RENEW_S:
            self._asked_s[topic] = now_s
            self._publish(messages.encode(Watch(corridor=corridor, signal=signal_id, for_s=WATCH_S)))
        if topic in self._latest:
            publication, received_s = self._latest[topic]
            with contextlib.suppress(messages.BadMessageError):
                live = messages.decode(publication)
                return (live, abs(now_s - received_s)) if isinstance(live, Live) else None
        return None
