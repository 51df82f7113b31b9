"""The vehicles between a set-back zone and the stop line.

Many cities put a left turn's zone two cars back, so that the arrow is called only for a queue of three. Such a zone
serves as the lane's stop line: `GroupQueue` holds those on it and behind it, and this holds those who have passed it.

For example, two cars pass a zone 12 m back in red, and it goes off: 2 wait, though the lane group's own queue is empty.
A third stops on the zone, which proves that both places ahead of it are taken.
"""

from corridor.capacity import START_LOSS_S
from edge_agent.sensing.queue import GroupQueue


class AheadOfZone:
    def __init__(self, queue: GroupQueue, spacing_m: float) -> None:
        self._queue = queue
        self._room_veh = queue.lanes * max(round(queue.line.setback_m / spacing_m), 1)
        self.vehicles = 0.0

    def step(self, now_s: float, greens: int) -> None:
        """After the lane group's own step."""
        queue = self._queue
        if not queue.line.zones:
            self.vehicles = 0.0  # With the zone left out, the lane group's own queue holds them all.
        elif queue.line.standing(now_s):
            self.vehicles = self._room_veh
        else:
            left_veh = self.vehicles + queue.leaving_veh - self._capacity_veh(now_s, greens)
            self.vehicles = min(max(left_veh, 0.0), self._room_veh)
        queue.sums.queued_veh_s += self.vehicles

    def _capacity_veh(self, now_s: float, greens: int) -> float:
        queue = self._queue
        if queue.flowing:
            return queue.sat_flow_per_s * (now_s - queue.green_start_s > START_LOSS_S)
        green = bool(greens & queue.permitted)
        return queue.gap_capacity(now_s, green) if green or queue.right_on_red else 0.0
