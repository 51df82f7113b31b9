"""The vehicles between a set-back zone and the stop line.

Many cities put a left turn's zone two cars back, so that the arrow is called only for a queue of three. Such a zone
serves as the lane's stop line: `GroupQueue` holds those on it and behind it, and this holds those who have passed it.

For example, two cars pass a zone 12 m back in red, and it goes off: 2 wait, though the lane group's own queue is empty.
A third stops on the zone, which proves that both places ahead of it are taken.
"""

from corridor.capacity import SNEAKERS_VEH, START_LOSS_S
from edge_agent.sensing.queue import GroupQueue


class AheadOfZone:
    def __init__(self, queue: GroupQueue, spacing_m: float) -> None:
        self._queue = queue
        self._room_veh = queue.lanes * max(round(queue.line.setback_m / spacing_m), 1)
        self.vehicles = 0.0
        self._permitted = False  # in the last second

    def step(self, now_s: float, greens: int) -> None:
        """After the lane group's own step."""
        queue, permitted = self._queue, bool(greens & self._queue.permitted)
        if not queue.line.zones:
            self.vehicles = 0.0  # With the zone left out, the lane group's own queue holds them all.
        elif queue.flowing:
            # Those who pass the zone now are moving, and will cross the line even if the yellow begins.
            started = now_s - queue.green_start_s > START_LOSS_S
            self.vehicles = max(self.vehicles - queue.sat_flow_per_s * started, 0.0)
        elif queue.line.standing(now_s):
            self.vehicles = self._room_veh
        else:
            gone_veh = queue.gap_capacity(now_s, permitted) if permitted or queue.right_on_red else 0.0
            if queue.protected and self._permitted and not permitted:
                gone_veh += SNEAKERS_VEH
            self.vehicles = min(max(self.vehicles + queue.leaving_veh - gone_veh, 0.0), self._room_veh)
        self._permitted = permitted
        queue.sums.queued_veh_s += self.vehicles
