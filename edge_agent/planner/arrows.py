"""Leaves out a leading left arrow for one round, so that its traffic turns through gaps instead."""

from collections.abc import Sequence

from corridor.model import Signal
from edge_agent.planner.lane_groups import spare_arrows
from edge_agent.planner.rings import RingWatch

MAX_OMISSION_S = 30.0  # should the green that replaces it never come


class Arrows:
    """`omitted` and `calls` are the phases to leave out, and to call in their place."""

    def __init__(self, signal: Signal, watch: RingWatch) -> None:
        self._watch = watch
        self._permitted_in = spare_arrows(signal)
        self._passed_over: set[int] = set()  # left out, and called ever since
        self._now_s = self._since_s = 0.0
        self.omitted: frozenset[int] = frozenset()
        self.calls: frozenset[int] = frozenset()

    def spare(self) -> frozenset[int]:
        """Those that lead their ring, beside the phase that permits the turn. None is left out twice running."""
        return frozenset(
            ring[0]
            for stage in self._watch.stages
            for ring in stage
            if len(ring) > 1
            and ring[0] in self._permitted_in.keys() - self._passed_over
            and all(any(number in each for each in stage) for number in self._permitted_in[ring[0]])
        )

    def omit(self, numbers: Sequence[int]) -> None:
        if not self.omitted:
            self._since_s = self._now_s
        self.omitted = frozenset(numbers)
        # The turn's detector calls only its arrow, so its other green must be called for it.
        called = [number for number in numbers if number in self._watch.called_since_s]
        self.calls = frozenset(each for number in called for each in self._permitted_in[number])

    def observe(self, now_s: float) -> None:
        watch, self._now_s = self._watch, now_s
        self._passed_over &= watch.called_since_s.keys()
        if not self.omitted:
            return
        numbers = self.omitted
        entered = any(since_s > self._since_s for since_s in watch.green_since_s.values())
        if entered or now_s - self._since_s > MAX_OMISSION_S:
            self.omitted = frozenset()
            for number in watch.called_since_s.keys() & numbers:
                self._passed_over.add(number)
                watch.called_since_s[number] = now_s
            self.calls = frozenset()
