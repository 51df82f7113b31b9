"""Sees whether a free-running controller serves its phases in the order that it was given."""

from corridor.plan import Sequence, sequence_phases
from edge_agent.controller.waits import Waits

SETTLED_S = 3.0  # A call that came later than this before a green ended may rightly have been passed over.


class OrderWatch:
    """A ring that goes from one phase to another past a waiting call, twice running, has another order."""

    def __init__(self, sequence: Sequence) -> None:
        self._rings = [list(sequence_phases((ring,))) for ring in sequence]
        self._greens: dict[int, float] = {}
        self._ended: dict[int, tuple[int, float]] = {}  # by ring: its last green, and when that ended
        self._doubted: dict[int, int] = {}  # the phase that followed each, if wrongly

    def mismatch(self, waits: Waits, omitted: int, now_s: float) -> str:
        """Call after each poll. Empty unless the order is wrong."""
        before, self._greens = self._greens, waits.green_since_s
        if before is self._greens:
            return ""
        found = ""
        for index, ring in enumerate(self._rings):
            for number in ring:
                if number in before and number not in self._greens:
                    self._ended[index] = number, now_s
            for number in ring:
                if number in self._greens and number not in before and index in self._ended:
                    found = self._check(ring, *self._ended.pop(index), number, waits, omitted) or found
        return found

    def _check(
        self, ring: list[int], last: int, ended_s: float, now_green: int, waits: Waits, omitted: int
    ) -> str:
        place = ring.index(last)
        onward = ring[place + 1 :] + ring[: place + 1]
        passed = [
            number
            for number in onward[: onward.index(now_green)]
            if waits.called_since_s.get(number, ended_s) < ended_s - SETTLED_S
            and not omitted >> (number - 1) & 1
        ]
        doubted = self._doubted.pop(last, None)
        if not passed:
            return ""
        self._doubted[last] = now_green
        if doubted is None:
            return ""
        return f"the phases run in another order: {now_green} followed {last}, while {passed[0]} waited"
