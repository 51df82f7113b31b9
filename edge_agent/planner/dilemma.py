"""The vehicles that a yellow would catch in their dilemma zone, where drivers disagree on whether to stop."""

from collections.abc import Mapping, Sequence

import numpy as np

from edge_agent.observations import Outlook
from edge_agent.planner.horizon import DISCOUNT_S, OUTLOOK_S, Floats
from edge_agent.planner.lane_groups import GroupService

NEAR_S, FAR_S = 2.5, 5.5  # the zone, as travel time to the stop line
CAUGHT_VEH_S = 40.0  # the delay that is worth accepting to catch one vehicle fewer

_SECONDS = np.arange(OUTLOOK_S, dtype=np.float32)
# Row: the second in which a vehicle would reach the stop line. Column: the start of the yellow.
_IN_ZONE = (
    np.minimum(_SECONDS[:, None] + 1, _SECONDS + FAR_S) - np.maximum(_SECONDS[:, None], _SECONDS + NEAR_S)
).clip(0) * np.exp(-_SECONDS / DISCOUNT_S)


def yellow_prices_veh_s(
    lanes: Sequence[GroupService], outlook: Mapping[str, Outlook], arrivals_veh: Floats
) -> dict[int, Floats]:
    """For each phase with fast traffic, the price of beginning its yellow in each coming second."""
    coming_veh: dict[int, Floats] = {}
    for row, expected_veh in zip(lanes, arrivals_veh, strict=True):
        if row.fast:
            placed_veh = outlook[row.group.id].unimpeded_veh
            series_veh = expected_veh.copy()
            series_veh[: len(placed_veh)] = placed_veh
            coming_veh[row.own_phase] = coming_veh.get(row.own_phase, np.float32(0)) + series_veh
    return {number: CAUGHT_VEH_S * series_veh @ _IN_ZONE for number, series_veh in coming_veh.items()}
