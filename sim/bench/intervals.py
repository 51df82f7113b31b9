"""Means over seeds, with 95% intervals from Student's t."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple


class Estimate(NamedTuple):
    mean: float
    ci95: float | None  # half the width of the interval; None with one sample

    @property
    def significant(self) -> bool:
        """The interval leaves out zero."""
        return self.ci95 is not None and abs(self.mean) > self.ci95

    def text(self, unit: str = "", *, signed: bool = False) -> str:
        mean = f"{self.mean:{'+' if signed else ''}.1f}{unit}"
        return mean if self.ci95 is None else f"{mean} ± {self.ci95:.1f}"


def estimate(samples: Sequence[float]) -> Estimate:
    count = len(samples)
    if count < 2:
        return Estimate(samples[0], None)
    from scipy.special import stdtrit  # It takes a while to load, and one seed has no use for it.

    return Estimate(fmean(samples), float(stdtrit(count - 1, 0.975)) * stdev(samples) / math.sqrt(count))


def changes_pct(before: Sequence[float], after: Sequence[float]) -> list[float]:
    """Each seed's difference, as a share of the mean before. Their mean is the change between the means.

    Arms share seeds, so an interval of these paired differences leaves out the luck of the arrivals.
    """
    base = fmean(before)
    return [100 * (new - old) / base if base else 0.0 for old, new in zip(before, after, strict=True)]


def change_pct(before: Sequence[float], after: Sequence[float]) -> Estimate:
    return estimate(changes_pct(before, after))
