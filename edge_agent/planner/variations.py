"""The variations of a schedule that the planner tries. They are drawn once, from fixed seeds."""

import functools
from typing import NamedTuple

import numpy as np

from edge_agent.planner.horizon import Floats

SCHEDULES = 32  # in a table
TABLES = 64
SET_ASIDE = 4  # rows left as they are: the last choice, and three for ways of ending the stage now
_SPREADS_S = (1.5, 4.0, 11.0)
_AT_ONCE_S = -30.0  # an extra that leaves only the minimum green
_ARROW_S = 8.0  # about what an arrow takes
_FAR_S = 70.0


class Variations(NamedTuple):
    """A stage's new length is a mix of its planned, its usual and its needed length. Barriers then shift."""

    planned: Floats
    usual: Floats
    needed: Floats
    shifts_s: Floats
    extras_s: Floats
    toggles: Floats  # 1 reverses a ring's choice of leaving out its arrow


@functools.cache
def variation_table(stages: int, rings: int, table: int) -> Variations:
    chance = np.random.default_rng([stages, rings, table])
    usual, needed, shifts_s = np.zeros((3, SCHEDULES, stages))
    planned, extras_s, toggles = (
        np.ones_like(usual),
        np.zeros((SCHEDULES, 2, rings)),
        np.zeros((SCHEDULES, rings)),
    )
    first = SET_ASIDE
    for ring in range(rings) if rings > 1 else ():
        extras_s[first, 0, ring], toggles[first + 1, ring] = _AT_ONCE_S, 1
        first += 2
    for row in range(first, SCHEDULES):
        kind, shift_s = chance.random(), chance.normal() * _SPREADS_S[row % len(_SPREADS_S)]
        stage, along = int(chance.random() ** 1.5 * (stages - 1)), chance.random() < 0.5
        if kind < 0.33:  # Start afresh: end this stage or the next anywhere, and keep the one after it short.
            stage = int(chance.random() < 0.35)
            planned[row, stage:], usual[row, stage + 1 :] = 0, chance.lognormal(0, 0.3, stages - stage - 1)
            shifts_s[row, stage:] = _FAR_S * chance.random()
            if chance.random() < 0.7:
                usual[row, stage + 1], needed[row, stage + 1] = 0, 1
        elif kind < 0.43 and rings > 1:
            stage = min(stage, 1)
            extras_s[row, stage, chance.integers(rings)] = 0.6 * shift_s
            shifts_s[row, stage:] = 0.6 * shift_s * along
        elif kind < 0.5 and rings > 1:
            toggles[row] = 1 if along else np.arange(rings) == chance.integers(rings)
            shifts_s[row, 1:] = _ARROW_S * chance.integers(-1, 2)
        else:
            shifts_s[row, stage : stage + chance.choice((1, 2, stages))] = shift_s
    return Variations(
        *(each.astype(np.float32) for each in (planned, usual, needed, shifts_s, extras_s, toggles))
    )
