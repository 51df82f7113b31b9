"""Left turns that wait for a gap: one with no arrow keeps its green, and one with an arrow is not put off for ever.

The best time to serve the other street is just after a platoon, and that is also the only time in which a driver can
turn across it. Left to the cost alone, that driver would wait through one platoon after another. Where no gap
comes at all, only the end of the green lets the driver go.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from edge_agent.observations import Outlook
from edge_agent.planner.lane_groups import GroupService

WAITED_S = 15.0  # by the driver at the head of the lane
WAITING_VEH = 0.9
TURNING_VEH = 0.6  # A driver who waits inside the junction is known only as a chance.
GAP_AHEAD_S, GAP_VPS = 8, 0.5  # a gap is likely if the opposing flow is below this for so long
LONGEST_S = 10.0  # that any one green is kept
LIKELY_VEH = 0.3  # With no arrow there is often no detector either, and the queue is only an expectation.
STRANDED_S, STRANDED_WEIGHT = (
    10.0,
    1.5,
)  # with no gap, and with a weight that the guard against harm has raised


class GapWait:
    def __init__(self, lanes: Sequence[GroupService]) -> None:
        self._lefts = [row for row in lanes if row.yielding and not row.protected]
        self._since_s: dict[int, float] = {}  # when each phase was last first kept
        self._lanes = lanes
        self._hoping_s: dict[str, float] = {}  # since when each lane group has had its chance of a gap

    def missed_s(self, outlook: Mapping[str, Outlook], greens: Collection[int], now_s: float) -> list[float]:
        """For each lane group that yields: how long it has waited in green with no queue opposite."""
        self._hoping_s = {
            row.group.id: self._hoping_s.get(row.group.id, now_s)
            for row in self._lanes
            if any(number in greens for number in row.yielding)
            and outlook[row.group.id].queue_veh >= (WAITING_VEH if row.protected else LIKELY_VEH)
            and sum(outlook[name].queue_veh for name in row.opposing) < WAITING_VEH
        }
        return [now_s - self._hoping_s.get(row.group.id, now_s) for row in self._lanes]

    def stranded(self, missed_s: Sequence[float], weights: Sequence[float]) -> bool:
        """Whether a left turn with no arrow needs its green to end."""
        return any(
            not row.protected and wait_s >= STRANDED_S and weight > STRANDED_WEIGHT
            for row, wait_s, weight in zip(self._lanes, missed_s, weights, strict=True)
        )

    def keeps(
        self,
        greens_s: Mapping[int, float],
        phases: Collection[int],
        look: Callable[[int], Mapping[str, Outlook]],
        now_s: float,
    ) -> bool:
        """Ask when these phases are otherwise to end. `greens_s` tells when each green began."""
        for row in self._lefts:
            if (number := row.own_phase) not in phases:
                continue
            since_s = self._since_s.get(number, -math.inf)
            since_s = now_s if since_s < greens_s[number] else since_s
            if now_s - since_s < LONGEST_S and _gap_is_near(row, look(GAP_AHEAD_S)):
                self._since_s[number] = since_s
                return True
        return False


def _gap_is_near(row: GroupService, outlook: Mapping[str, Outlook]) -> bool:
    seen = outlook[row.group.id]
    opposing_veh = sum(outlook[name].queue_veh + sum(outlook[name].arrivals_veh) for name in row.opposing)
    waits = seen.valid and seen.queue_veh >= TURNING_VEH and seen.waiting_s >= WAITED_S
    return waits and opposing_veh < GAP_VPS * GAP_AHEAD_S
