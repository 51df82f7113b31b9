"""The vehicles that a yellow would catch in their dilemma zone, where drivers disagree on whether to stop."""

from collections.abc import Mapping, Sequence

import numpy as np

from edge_agent.observations import Outlook
from edge_agent.planner.horizon import DISCOUNT_S, OUTLOOK_S, Floats
from edge_agent.planner.lane_groups import GroupService
from edge_agent.sensing.unimpeded import coming_veh

# The zone lies 2.5 to 5.5 s from the stop line. A yellow may begin up to a second after we decide on it, and a
# vehicle's place is unsure by as much again. So its chance of being caught rises and falls between these times.
ZONE_S = (2.2, 3.4, 6.2, 7.4)
# The delay that is worth accepting to catch one vehicle fewer: this much, and some seconds for everyone who waits.
# A fixed price would never move a yellow at a busy junction, and would keep a quiet one's side street waiting.
CAUGHT_VEH_S, CAUGHT_WAIT_S = 80.0, 1.5
SHIFT_S = 3  # how far a force-off of the plan may move, either way, to catch fewer
SHIFT_VEH_S = 9.0  # for each second that it moves

_SECONDS = np.arange(OUTLOOK_S, dtype=np.float32)
# Row: the second in which a vehicle would reach the stop line. Column: the start of the yellow.
_IN_ZONE = np.interp(_SECONDS[:, None] + 0.5 - _SECONDS, ZONE_S, (0, 1, 1, 0)).astype(np.float32)
_IN_ZONE *= np.exp(-_SECONDS / DISCOUNT_S)


def caught_price_veh_s(waiting_veh: float) -> float:
    return CAUGHT_VEH_S + CAUGHT_WAIT_S * waiting_veh


def yellow_prices_veh_s(
    lanes: Sequence[GroupService], outlook: Mapping[str, Outlook], arrivals_veh: Floats, caught_veh_s: float
) -> dict[int, Floats]:
    """For each phase with through traffic, the price of beginning its yellow in each coming second."""
    by_phase_veh: dict[int, Floats] = {}
    for row, expected_veh in zip(lanes, arrivals_veh, strict=True):
        if row.dilemma and row.own_phase:
            series_veh = coming_veh(expected_veh, outlook[row.group.id].unimpeded_veh)
            by_phase_veh[row.own_phase] = by_phase_veh.get(row.own_phase, np.float32(0)) + series_veh
    return {number: caught_veh_s * series_veh @ _IN_ZONE for number, series_veh in by_phase_veh.items()}


def safest_now(
    lanes: Sequence[GroupService], outlook: Mapping[str, Outlook], due_in_s: float, notice_s: float = 0.0
) -> bool:
    """Whether this is the best of the seconds near a force-off in which to end these lane groups' green.

    With notice, the yellow begins that much later, and `due_in_s` counts from then.
    """
    if due_in_s > 0.5 and any(outlook[row.group.id].queue_veh >= row.group.lanes for row in lanes):
        return False  # A queue that is still leaving needs all its green.
    arrivals_veh = np.array([outlook[row.group.id].arrivals_veh for row in lanes], np.float32)
    seconds = _SECONDS[: max(int(due_in_s + SHIFT_S + 0.5), 0) + 1]
    prices_veh_s = SHIFT_VEH_S * np.abs(seconds - due_in_s)
    for series_veh_s in yellow_prices_veh_s(lanes, outlook, arrivals_veh, CAUGHT_VEH_S).values():
        prices_veh_s += series_veh_s[round(notice_s) :][: len(seconds)]
    return not prices_veh_s.argmin()
