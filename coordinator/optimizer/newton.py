"""Projected Newton steps within bounds, safeguarded so that each one lowers the delay."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from coordinator.optimizer.jit import Floats, Ints
from coordinator.optimizer.model import DelayModel

FRACTION_S = 20.0  # about how many seconds a fraction of 1 stands for; steps are compared in seconds
PROBE_S = 0.5  # the difference behind the Hessian: wide enough to step over the model's small corners
MAX_STEP_S = 12.0
TOLERANCE = 3e-4  # stop when a step saves less than this share of the delay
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

    def descend(self, x: Floats, lows: Floats, highs: Floats, max_steps: int) -> tuple[float, Floats]:
        """Returns the delay and the point reached, which is never worse than `x`."""
        delay_s, gradient = self._model.delay_and_gradient(x)
        for _ in range(max_steps):
            blocked = ((x <= lows) & (gradient >= 0)) | ((x >= highs) & (gradient <= 0))
            free = np.flatnonzero(~blocked)
            hessian = self._hessian(x, gradient, free, highs) if len(free) else None
            if hessian is None:
                break
            before_s = delay_s
            for _ in range(2):  # The Hessian costs many gradients, so it serves two steps.
                moved = self._line_search(x, delay_s, free, hessian, gradient, lows, highs)
                if moved is None:
                    break
                x = moved
                delay_s, gradient = self._model.delay_and_gradient(x)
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
        free: Ints,
        hessian: Floats,
        gradient: Floats,
        lows: Floats,
        highs: Floats,
    ) -> Floats | None:
        """Damp the step more and more, towards steepest descent, until it lowers the delay."""
        units = self._units[free]
        slope = gradient[free] * units
        # Negative curvature is turned round, and no variable alone would move further than the longest step.
        curvature = np.maximum(np.abs(np.diag(hessian)), np.abs(slope) / MAX_STEP_S) + 1e-7
        for damping in (0.02, 0.2, 1.0, 4.0, 16.0, 64.0):
            if self._out_of_time():
                break
            damped = hessian.copy()
            np.fill_diagonal(damped, curvature * (1 + damping))
            _, step_s, indefinite = dposv(damped, -slope, overwrite_a=True)
            if indefinite:
                continue
            trial = x.copy()
            trial[free] += step_s * units * min(1.0, MAX_STEP_S / max(1e-9, np.abs(step_s).max()))
            trial = trial.clip(lows, highs)
            if self._model.delay_s(trial) < delay_s:
                return trial
        return None
