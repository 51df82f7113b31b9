"""How often a forecast end comes true, by who made it and how far ahead. Each signal goes on learning its own."""

import bisect
from itertools import pairwise
from typing import Literal

from protocols.j2735.spat import CONFIDENCE_PCT

Source = Literal["noticed", "green", "red", "plan-green", "plan-red"]

WITHIN_S = 2.0  # A forecast has come true if the change is this near to it.
HORIZONS_S = (3.0, 6.0, 11.0, 20.0, 40.0)  # the upper ends of all classes but the last
# The shares that came true on Camelback, McClintock and Rural, with seed 101.
PRIORS: dict[Source, tuple[float, ...]] = {
    "noticed": (0.95, 0.45, 0.86, 0.67, 0.36, 0.09),
    "green": (0.94, 0.82, 0.66, 0.52, 0.36, 0.02),
    "red": (0.99, 0.99, 0.89, 0.75, 0.42, 0.14),
    "plan-green": (0.8, 0.83, 0.78, 0.79, 0.67, 0.31),
    "plan-red": (0.64, 0.71, 0.63, 0.62, 0.51, 0.42),
}
_PRIOR_FORECASTS = 60.0  # Those of one green err together, so this is about ten greens.
_MOST_FORECASTS = 1500.0  # beyond which the oldest fade
_MAX_PENDING = 300
_LEAST_SHARE = 0.14  # Below this, even the lowest code would overstate it.
_CODE_STEPS = [(low + high) / 200 for low, high in pairwise(CONFIDENCE_PCT[:-1])]
CERTAIN = len(CONFIDENCE_PCT) - 1


class Confidence:
    def __init__(self) -> None:
        self.classes = {
            source: [[share, _PRIOR_FORECASTS] for share in each] for source, each in PRIORS.items()
        }
        self._pending: dict[int, list[tuple[list[float], float]]] = {}
        self._noted_s: dict[int, float] = {}

    def code(self, number: int, source: Source, likely_s: float, now_s: float) -> int | None:
        """For a phase's forecast, which is kept, once a second, to be scored. None if there is no code so low."""
        tally = self.classes[source][bisect.bisect_left(HORIZONS_S, likely_s - now_s)]
        if abs(now_s - self._noted_s.get(number, 0.0)) > 0.7:
            self._noted_s[number] = now_s
            pending = self._pending.setdefault(number, [])
            pending.append((tally, likely_s))
            if len(pending) > _MAX_PENDING:
                _score(pending.pop(0)[0], False)
        return bisect.bisect(_CODE_STEPS, tally[0]) if tally[0] >= _LEAST_SHARE else None

    def settle(self, number: int, changed_s: float | None) -> None:
        """The phase has changed colour. None: nobody knows when, or something else was the cause."""
        for tally, likely_s in self._pending.pop(number, ()):
            if changed_s is not None:
                _score(tally, abs(likely_s - changed_s) <= WITHIN_S)


def _score(tally: list[float], true: bool) -> None:
    tally[1] = min(tally[1] + 1, _MOST_FORECASTS)
    tally[0] += (true - tally[0]) / tally[1]
