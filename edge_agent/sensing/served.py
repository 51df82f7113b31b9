"""Demand as a lane group's stop line shows it: those that were served, and the growth of the queue."""

from edge_agent.sensing.demand import Tally
from edge_agent.sensing.queue import GroupQueue

# One pulse that lasts from green to green is a saturated lane or a stuck zone. Until it ends, no more than
# this multiple of the flow before it is believed.
_MAX_UNBROKEN_GROWTH = 1.35


class ServedCount:
    def __init__(self, queue: GroupQueue) -> None:
        self._queue = queue
        self._vehicles = self._elapsed_s = 0.0
        self._stored_veh = queue.queue_veh
        self._flow_before_per_s = queue.flow_per_s
        self._spoilt = False

    def spoil(self) -> None:
        """What has been counted since the last tally is in doubt."""
        self._spoilt = True

    def close_cycle(self, now_s: float, elapsed_s: float) -> Tally:
        """It has no exposure if nothing is known, or not yet."""
        queue, line = self._queue, self._queue.line
        vehicles = queue.sums.served_veh + queue.queue_veh - self._stored_veh
        self._stored_veh = queue.queue_veh
        if self._spoilt or not line.zones:
            self._spoilt, self._vehicles, self._elapsed_s = False, 0.0, 0.0
            return Tally(0.0, 0.0)
        self._vehicles += vehicles
        self._elapsed_s += elapsed_s
        if line.overdue:
            return Tally(0.0, 0.0)
        vehicles, unbroken_s = max(self._vehicles, 0.0), line.covered_s(now_s)
        if unbroken_s < elapsed_s or queue.overflowed_s > now_s - unbroken_s:
            self._flow_before_per_s = queue.flow_per_s
        else:
            vehicles = min(vehicles, _MAX_UNBROKEN_GROWTH * self._flow_before_per_s * self._elapsed_s)
        tally = Tally(vehicles, self._elapsed_s)
        self._vehicles -= vehicles
        self._elapsed_s = 0.0
        return tally
