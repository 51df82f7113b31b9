"""The driver who has pulled into the junction to turn left with no arrow, and waits there for a gap.

No detector sees that driver. The stop-bar zone counted a departure, so the lane seems served, and yet most of a
light left turn's delay is spent there. What is kept is the chance that somebody still waits.

For example, a car leaves the zone while the opposing lanes carry 0.5 vehicles a second. After 20 s it is still
there with a chance of 0.79. On an empty road it would have fallen to 0.06 in 10 s.
"""

import math

from corridor.model import Approach
from edge_agent.sensing.queue import GroupQueue

_OPEN_ROAD_PER_S = 0.28  # how fast the driver goes when nothing comes
_FADE_S = 6.3  # that falls by e for each vehicle that comes in this time
_UNLIKELY = 0.05


class WaitingTurner:
    def __init__(self, queue: GroupQueue, rival: GroupQueue) -> None:
        self._queue, self._rival = queue, rival
        self._lane_empty_s = 0.0
        self.chance = 0.0
        self.since_s = 0.0  # when that driver reached the signal

    def step(self, now_s: float, greens: int, yellows: int) -> None:
        """After the lane group's own step."""
        queue, rival = self._queue, self._rival
        if not (greens | yellows) & queue.permitted:
            self.chance = 0.0
        elif queue.leaving_veh:
            self.chance, self.since_s = 1.0, self._lane_empty_s
        # A driver who stands in the zone is waiting for the place to come free.
        elif self.chance and (rival.cleared or not rival.flowing) and not queue.line.standing(now_s):
            self.chance *= math.exp(-_OPEN_ROAD_PER_S * math.exp(-_FADE_S * rival.recent_per_s(now_s)))
            self.chance = self.chance if self.chance > _UNLIKELY else 0.0
        self._lane_empty_s = queue.cleared_s if queue.queue_veh else now_s
        queue.sums.queued_veh_s += self.chance


def waiting_turner(approach: Approach, queue: GroupQueue) -> WaitingTurner | None:
    """For the arterial's left turns with no arrow, which have a lane and a zone of their own.

    A side street's green is short, and its end lets the driver go soon enough.
    """
    at_line = bool(queue.line.zones) and not queue.line.setback_m
    own = approach.major and queue.group.main_movement.turn in ("left", "u-turn") and at_line
    return WaitingTurner(queue, queue.rival) if own and queue.rival and not queue.protected else None
