"""Projected Newton steps within bounds, safeguarded so that the point reached is never worse than the start.

The Hessian comes from differences of the analytic gradient. That costs some twenty gradients, so one Hessian
serves many steps, and each step's own gradient corrects it (BFGS). A step that fails corrects it too: it has
usually met the price of harm, whose curvature the next step then knows.
"""

import math
from collections.abc import Callable

import numpy as np

from coordinator.optimizer import network as net
from coordinator.optimizer.jit import Floats, Ints, compiled
from coordinator.optimizer.model import DelayModel, Program, differentiate, evaluate

FRACTION_S = 20.0  # about how many seconds a fraction of 1 stands for; steps are compared in seconds
PROBE_S = 0.5  # the difference behind the Hessian: wide enough to step over the model's small corners
MAX_STEP_S = 10.0
TOLERANCE = 1e-4  # stop when a step promises less than this share of the delay
STEPS_AT_ONCE = 8  # between looks at the clock
# Signals this far apart hardly interact, so one gradient probes them all. That keeps the cost linear.
OFFSET_STRIDE, SPLIT_STRIDE = 4, 2


class Newton:
    def __init__(self, model: DelayModel, out_of_time: Callable[[], bool]) -> None:
        self._model = model
        self._out_of_time = out_of_time
        self._hessian: Floats | None = None
        self._units = np.ones(model.size)  # of each variable, per second
        self._signal = np.full(model.size, -1)
        self._colour = np.zeros(model.size, dtype=np.int64)
        for index, (anchor_at, fractions_at) in enumerate(
            zip(model.anchors_at, model.fractions_at, strict=True)
        ):
            self._units[fractions_at] = 1 / FRACTION_S
            self._signal[anchor_at - 1 : fractions_at.stop] = index
            self._colour[anchor_at] = 1 + index % OFFSET_STRIDE
            places = np.arange(fractions_at.stop - fractions_at.start)
            self._colour[fractions_at] = 1 + OFFSET_STRIDE + SPLIT_STRIDE * places + index % SPLIT_STRIDE

    def descend(self, x: Floats, lows: Floats, highs: Floats, steps: int, *, fresh: bool = False) -> Floats:
        """Unless a `fresh` one is asked for, the Hessian of the last descent that made one serves."""
        if (fresh or self._hessian is None) and (highs > lows).any():
            self._hessian = self._new_hessian(x, np.flatnonzero(highs > lows), highs)
        if self._hessian is None:
            return x
        x, hessian = x.copy(), self._hessian.copy()
        for done in range(0, steps, STEPS_AT_ONCE):
            count = min(steps - done, STEPS_AT_ONCE)
            if self._out_of_time() or _steps(
                *self._model.lend(), x, lows, highs, self._units, hessian, count
            ):
                break
        return x

    def _new_hessian(self, x: Floats, free: Ints, highs: Floats) -> Floats | None:
        """In vehicles per second squared; None if time runs out."""
        model = self._model
        units, signal, colour = self._units[free], self._signal[free], self._colour[free]
        gradient = model.delay_and_gradient(x)[1]
        probes_s = np.where(x[free] + PROBE_S * units > highs[free], -PROBE_S, PROBE_S)
        found, rows = np.zeros((len(free), len(free))), np.arange(len(free))
        for shade in np.unique(colour):
            if self._out_of_time():
                return None
            members = np.flatnonzero(colour == shade)
            probed = x.copy()
            probed[free[members]] += probes_s[members] * units[members]
            change = (model.delay_and_gradient(probed)[1] - gradient)[free] * units
            nearest = members[np.abs(signal[:, None] - signal[members]).argmin(axis=1)]
            found[rows, nearest] = change / probes_s[nearest]
        if free[0] == 0:  # The cycle touches every signal, so only its own probe gives its row.
            found[0] = found[:, 0]
        found = _convex((found + found.T) / 2, gradient[free] * units)
        hessian: Floats = np.eye(model.size) * found.diagonal().max()
        hessian[np.ix_(free, free)] = found
        return hessian * model.flow_vps


def _convex(hessian: Floats, slope: Floats) -> Floats:
    """Negative curvature is turned round, and no variable alone would move further than the longest step."""
    curvature = np.maximum(np.abs(hessian.diagonal()), np.abs(slope) / MAX_STEP_S)
    curvature += 0.02 * curvature.mean() + 1e-7
    for damping in (0.05, 0.3, 1.0, 4.0):
        np.fill_diagonal(hessian, curvature * (1 + damping))
        if _solve(hessian, np.arange(len(slope)), 0.0, slope.copy()):
            return hessian
    return np.diag(curvature)


@compiled
def _steps(
    program: Program,
    network: net.Network,
    state: net.State,
    x: Floats,
    lows: Floats,
    highs: Floats,
    units: Floats,
    hessian: Floats,
    count: int,
) -> bool:
    """Move `x`, and correct `hessian`. True if no further step is worth taking."""
    size, damping = len(x), 0.0
    total_veh = evaluate(program, network, state, x, np.bool_(False))
    gradient = differentiate(program, network, state, size)
    free, trial = np.zeros(size, dtype=np.int64), x.copy()
    step_s, moved_s, change = np.zeros(size), np.zeros(size), np.zeros(size)
    for _ in range(count):
        found = 0
        for i in range(size):
            if (x[i] > lows[i] and gradient[i] > 0) or (x[i] < highs[i] and gradient[i] < 0):
                free[found], step_s[found] = i, -gradient[i] * units[i]
                found += 1
        if not _solve(hessian, free[:found], damping, step_s):
            damping = 4 * damping + 0.1
            continue
        longest_s, promised_veh = MAX_STEP_S, 0.0
        for k in range(found):
            longest_s = max(longest_s, abs(step_s[k]))
            promised_veh -= step_s[k] * gradient[free[k]] * units[free[k]]
        if not promised_veh > TOLERANCE * total_veh:
            return True
        for i in range(size):
            trial[i] = x[i]
        for k in range(found):
            i = free[k]
            trial[i] = min(max(x[i] + step_s[k] * MAX_STEP_S / longest_s * units[i], lows[i]), highs[i])
        trial_veh = evaluate(program, network, state, trial, np.bool_(False))
        trial_gradient = differentiate(program, network, state, size)
        for i in range(size):
            moved_s[i] = (trial[i] - x[i]) / units[i]
            change[i] = (trial_gradient[i] - gradient[i]) * units[i] if highs[i] > lows[i] else 0.0
        _update(hessian, moved_s, change)
        if trial_veh < total_veh:
            total_veh, gradient, damping = trial_veh, trial_gradient, damping / 4
            for i in range(size):
                x[i] = trial[i]
        else:
            damping = 3 * damping + 0.1
    return False


@compiled
def _solve(hessian: Floats, free: Ints, damping: float, vector: Floats) -> bool:
    """Divide `vector` by the damped Hessian of the free variables. False if that is not positive definite."""
    size = len(free)
    lower = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = hessian[free[i], free[j]] * (1 + damping * (i == j))
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and not rest > 0:
                return False
            lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
    for i in range(size):
        for k in range(i):
            vector[i] -= lower[i, k] * vector[k]
        vector[i] /= lower[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]
    return True


@compiled
def _update(hessian: Floats, step_s: Floats, change: Floats) -> None:
    """BFGS, with Powell's damping to keep the matrix positive definite."""
    size = len(step_s)
    expected = np.zeros(size)
    curvature = found = 0.0
    for i in range(size):
        for j in range(size):
            expected[i] += hessian[i, j] * step_s[j]
        curvature, found = curvature + step_s[i] * expected[i], found + step_s[i] * change[i]
    if not curvature > 1e-12:
        return
    if found < 0.2 * curvature:
        share, found = 0.8 * curvature / (curvature - found), 0.2 * curvature
        for i in range(size):
            change[i] = share * change[i] + (1 - share) * expected[i]
    for i in range(size):
        for j in range(size):
            hessian[i, j] += change[i] * change[j] / found - expected[i] * expected[j] / curvature
