"""Demand on each approach: quiet in steady traffic, and quick after a step.

No single smoothing time does both. So several Kalman filters run side by side, each on its own story of when
demand last jumped, on the whole signal or on one approach, and the estimate is their mean weighted by how well
each explains the counts. A jump on the whole signal is seen in the sum of all approaches, long before any one
of them could show it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MAX_FLOW_PER_S = 8.0
_STORIES = 16
_SMALL_FLOW_PER_S = 30 / 3600  # lets an approach with no traffic on file gain some
# Standard deviations are shares of the flow. Drift is in an hour; jump rates are per hour.
_JUMP_OWN_SD = 0.06
_START_STORIES = ((0.55, 0.0, 0.15), (0.35, 0.5, 0.15), (0.1, 0.5, 0.4))  # odds, shared sd, own sd
_SHARED_DRIFT_SD = 0.10
_OWN_DRIFT_SD = 0.07
_SHARED_JUMP_SD, _SHARED_JUMPS_PER_H = 0.4, 1.5
_OWN_JUMP_SD, _OWN_JUMPS_PER_H = 0.45, 0.5


class Tally(NamedTuple):
    """Vehicles counted, and the time in which they were. Counting half the traffic is half the exposure."""

    vehicles: float
    exposure_s: float


class DemandFilter:
    """`flows_per_s` holds the estimate for each approach."""

    def __init__(self, flows_per_s: Sequence[float]) -> None:
        self.flows_per_s = list(flows_per_s)
        scale = np.array(flows_per_s) + _SMALL_FLOW_PER_S
        self._odds = np.array([odds for odds, _, _ in _START_STORIES])
        self._means = np.tile(flows_per_s, (len(_START_STORIES), 1)).astype(float)
        self._covariances = np.array([_spread(scale, shared, own) for _, shared, own in _START_STORIES])

    def update(self, tallies: Sequence[Tally], elapsed_s: float) -> None:
        """Take one cycle's counts. Less than a cycle would mistake a platoon for a change of demand."""
        self._branch(elapsed_s / 3600)
        vehicles, exposure_s = np.array(tallies).T
        # Poisson noise. Taking it from the count itself would favour low counts, and bias the estimate.
        noise = np.maximum(np.array(self.flows_per_s) * exposure_s, 1.0)
        surprise = vehicles - self._means * exposure_s
        cross = self._covariances * exposure_s
        spread = cross * exposure_s[:, None] + np.diag(noise)
        inverse = np.linalg.inv(spread)
        gain = cross @ inverse
        fit = -0.5 * (np.einsum("si,sij,sj->s", surprise, inverse, surprise) + np.linalg.slogdet(spread)[1])
        odds = self._odds * np.exp(fit - fit.max()) + 1e-300
        kept = np.argsort(-odds, kind="stable")[:_STORIES]
        self._odds = odds[kept] / odds[kept].sum()
        self._means = (self._means + np.einsum("sij,sj->si", gain, surprise))[kept].clip(0, MAX_FLOW_PER_S)
        covariances = (self._covariances - gain @ cross.transpose(0, 2, 1))[kept]
        self._covariances = (covariances + covariances.transpose(0, 2, 1)) / 2
        self.flows_per_s = (self._odds @ self._means).tolist()

    def variances(self) -> list[float]:
        apart = self._means - self.flows_per_s
        variances: list[float] = (
            self._odds @ (self._covariances.diagonal(axis1=1, axis2=2) + apart**2)
        ).tolist()
        return variances

    def _branch(self, hours: float) -> None:
        """Add the stories in which demand has just jumped."""
        mean = self._odds @ self._means
        apart = self._means - mean
        merged = np.einsum("s,sij->ij", self._odds, self._covariances) + (apart.T * self._odds) @ apart
        scale = mean + _SMALL_FLOW_PER_S
        jumps = [_spread(scale, _SHARED_JUMP_SD, _JUMP_OWN_SD)]
        jumps += [np.diag(row) for row in np.diag((_OWN_JUMP_SD * scale) ** 2)]
        odds = hours * np.array([_SHARED_JUMPS_PER_H] + [_OWN_JUMPS_PER_H] * len(mean))
        drift = hours * _spread(scale, _SHARED_DRIFT_SD, _OWN_DRIFT_SD)
        self._odds = np.concatenate([self._odds, odds])
        self._means = np.concatenate([self._means, np.tile(mean, (len(jumps), 1))])
        self._covariances = np.concatenate([self._covariances + drift, merged + np.array(jumps)])


def _spread(scale: np.ndarray, shared_sd: float, own_sd: float) -> np.ndarray:
    covariance: np.ndarray = shared_sd**2 * np.outer(scale, scale) + np.diag((own_sd * scale) ** 2)
    return covariance
