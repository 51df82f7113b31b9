"""Each phase's colour, and the bounds on its end that would hold even if the edge died now."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from corridor.plan import Phase
from edge_agent.broadcast.history import Colour, History
from edge_agent.broadcast.promises import Promises

LATE_S = 0.25  # A poll this long after a promised change must show it.


class Marks(NamedTuple):
    colour: Colour
    min_s: float  # It may be in the past.
    max_s: float | None = None
    likely_s: float | None = None
    confidence: int | None = None


def phase_marks(
    history: History,
    promises: Promises,
    phases: Mapping[int, Phase],
    conflicts: Mapping[int, list[int]],
    now_s: float,
) -> dict[int, Marks]:
    """A change whose instant is known is shown from that instant, without waiting for the next poll."""
    marks, cleared_s = {}, {}
    for number, record in history.phases.items():
        phase, end = phases[number], promises.fixed.get(number)
        colour, yellow_s, yellow_after_s = record.colour, record.about_s, record.yellow_after_s
        if colour is Colour.GREEN:
            # Some controllers let the pedestrian clearance run on through the yellow and the red clearance.
            crossed_s = record.walk_after_s + phase.ped_time_s - phase.clearance_s
            yellow_after_s = max(
                record.after_s + phase.min_green_s, crossed_s, promises.kept_s.get(number, 0.0)
            )
            most_s = end.time_s if end and end.certain else None
            marks[number] = Marks(colour, min(yellow_after_s, most_s or math.inf), most_s)
            if most_s and history.poll.time_s - LATE_S < most_s <= now_s:
                colour, yellow_s = Colour.YELLOW, most_s if marks[number].min_s > most_s - 0.01 else None
        cleared_s[number] = yellow_after_s + phase.clearance_s
        if colour is Colour.YELLOW:
            most_s = yellow_s + phase.yellow_s if yellow_s else None
            marks[number] = Marks(colour, most_s or yellow_after_s + phase.yellow_s, most_s)
            if most_s and history.poll.time_s - LATE_S < most_s <= now_s:
                del marks[number]
    for number in history.phases.keys() - marks.keys():
        marks[number] = Marks(Colour.RED, max(cleared_s[other] for other in (number, *conflicts[number])))
    return marks
