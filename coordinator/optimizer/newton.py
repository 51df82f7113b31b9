"""Projected Newton steps within bounds, safeguarded so that each one lowers the delay."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from coordinator.optimizer.jit import Floats, Ints
from coordinator.optimizer.model import DelayModel

FRACTION_S = 20.0  # about how many seconds a fraction of 1 stands for; steps are compared in seconds
PROBE_S = 0.5  # the difference behind the Hessian: wide enough to step over the model's small corners
MAX_STEP_S = 12.0
STEPS_PER_HESSIAN = (
    10  # It costs some twenty gradients, so each step's own gradient corrects it for the next.
)
# Stop when a step, or all the steps from one Hessian, save less than this share of the delay.
STEP_TOLERANCE, TOLERANCE = 5e-5, 2e-3
# Signals this far apart hardly interact, so one gradient probes them all. That keeps the cost linear.
OFFSET_STRIDE, SPLIT_STRIDE = 6, 3


class Newton:
    def __init__(self, model: DelayModel, out_of_time: Callable[[], bool]) -> None:
        self._model = model
        self._out_of_time = out_of_time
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

    def descend(self, x: Floats, lows: Floats, highs: Floats, max_hessians: int) -> tuple[float, Floats]:
        """Returns the delay and the point reached, which is never worse than `x`."""
        delay_s, gradient = self._model.delay_and_gradient(x)
        movable = np.flatnonzero(highs > lows)
        units = self._units[movable]
        for _ in range(max_hessians if len(movable) else 0):
            hessian = self._hessian(x, gradient, movable, highs)
            if hessian is None:
                break
            hessian, before_s = _convex(hessian, gradient[movable] * units), delay_s
            for _ in range(STEPS_PER_HESSIAN):
                moved = self._line_search(x, delay_s, movable, hessian, gradient, lows, highs)
                if moved is None:
                    break
                last_s, last_gradient = delay_s, gradient
                delay_s, gradient = self._model.delay_and_gradient(moved)
                _update(hessian, (moved - x)[movable] / units, (gradient - last_gradient)[movable] * units)
                x = moved
                if last_s - delay_s <= STEP_TOLERANCE * delay_s:
                    break
            if before_s - delay_s <= TOLERANCE * delay_s:
                break
        return delay_s, x

    def _hessian(self, x: Floats, gradient: Floats, free: Ints, highs: Floats) -> Floats | None:
        """Differences of the analytic gradient among the free variables; None if time runs out."""
        units, signal, colour = self._units[free], self._signal[free], self._colour[free]
        probes_s = np.where(x[free] + PROBE_S * units > highs[free], -PROBE_S, PROBE_S)
        hessian = np.zeros((len(free), len(free)))
        rows = np.arange(len(free))
        for shade in np.unique(colour):
            if self._out_of_time():
                return None
            members = np.flatnonzero(colour == shade)
            probed = x.copy()
            probed[free[members]] += probes_s[members] * units[members]
            change = (self._model.delay_and_gradient(probed)[1] - gradient)[free] * units
            nearest = members[np.abs(signal[:, None] - signal[members]).argmin(axis=1)]
            hessian[rows, nearest] = change / probes_s[nearest]
        if free[0] == 0:  # The cycle touches every signal, so only its own probe gives its row.
            hessian[0] = hessian[:, 0]
        return (hessian + hessian.T) / 2

    def _line_search(
        self,
        x: Floats,
        delay_s: float,
        movable: Ints,
        hessian: Floats,
        gradient: Floats,
        lows: Floats,
        highs: Floats,
    ) -> Floats | None:
        """Damp the step more and more, towards steepest descent, until it lowers the delay."""
        blocked = ((x <= lows) & (gradient >= 0)) | ((x >= highs) & (gradient <= 0))
        places = np.flatnonzero(~blocked[movable])
        free, reduced = movable[places], hessian[places][:, places]
        units = self._units[free]
        for damping in (0.0, 0.5, 4.0, 32.0) if len(free) else ():
            if self._out_of_time():
                break
            damped = reduced.copy()
            np.fill_diagonal(damped, reduced.diagonal() * (1 + damping))
            _, step_s, indefinite = dposv(damped.T, -gradient[free] * units, overwrite_a=True)
            if indefinite:
                continue
            trial = x.copy()
            trial[free] += step_s.clip(-MAX_STEP_S, MAX_STEP_S) * units
            trial = trial.clip(lows, highs)
            if self._model.delay_s(trial) < delay_s:
                return trial
        return None


def _convex(hessian: Floats, slope: Floats) -> Floats:
    """Negative curvature is turned round, and no variable alone would move further than the longest step."""
    curvature = np.maximum(np.abs(hessian.diagonal()), np.abs(slope) / MAX_STEP_S) + 1e-7
    for damping in (0.05, 0.3, 1.0, 4.0):
        np.fill_diagonal(hessian, curvature * (1 + damping))
        if not dpotrf(hessian.T)[1]:
            return hessian
    return np.diag(curvature)


def _update(hessian: Floats, step_s: Floats, change: Floats) -> None:
    """BFGS, with Powell's damping to keep the matrix positive definite."""
    expected = hessian @ step_s
    curvature, found = step_s @ expected, step_s @ change
    if found < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - found)
        change, found = share * change + (1 - share) * expected, 0.2 * curvature
    if curvature > 1e-12:
        hessian += np.outer(change, change / found) - np.outer(expected, expected / curvature)
