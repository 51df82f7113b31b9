"""Where a log is missing, as opposed to quiet."""

import numpy as np
from numpy.typing import NDArray

MIN_GAP_MS = 30_000
ALWAYS_GAP_MS = 900_000
NEIGHBOURS = 150  # silences on each side
_RANK, _TIMES = 4, 3
_PER_RANK = 20  # silences. A very short log says little of what is usual, so it is judged by its longest.


def gap_places(instants_ms: NDArray[np.int64]) -> list[int]:
    """The places of the instants that follow a gap. The instants are distinct and in order.

    A signal that rests in green at night logs nothing for minutes, and a busy one logs something every few
    seconds. So a silence is a gap if it is three times as long as the fourth longest of those around it.
    """
    silences_ms = np.diff(instants_ms)
    places = []
    for place in np.flatnonzero(silences_ms > MIN_GAP_MS).tolist():
        around_ms = np.sort(silences_ms[max(place - NEIGHBOURS, 0) : place + NEIGHBOURS + 1])
        usual_ms = around_ms[-min(_RANK, 1 + len(around_ms) // _PER_RANK)]
        if silences_ms[place] > min(_TIMES * usual_ms, ALWAYS_GAP_MS):
            places.append(place + 1)
    return places
