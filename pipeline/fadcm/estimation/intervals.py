"""95% intervals."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.special import stdtrit


class Estimate(NamedTuple):
    """A value and its 95% interval. What the data cannot support is None."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def standard_error(self) -> float:
        """As the interval implies it; infinite without one."""
        return math.inf if self.low is None or self.high is None else (self.high - self.low) / 3.92


def t_quantile(samples: int) -> float:
    return float(stdtrit(samples - 1, 0.975))


def symmetric(value: float, variance: float, clusters: int) -> Estimate:
    if clusters < 2:
        return Estimate(value)
    margin = t_quantile(clusters) * math.sqrt(max(variance, 0))
    return Estimate(value, value - margin, value + margin)


def effective_size(share: float, variance: float, clusters: int) -> float:
    """How many independent trials would give a share this variance. With none, one for each cluster."""
    return share * (1 - share) / variance if 0 < share < 1 and variance > 1e-18 else clusters


def proportion(share: float, size: float, clusters: int) -> Estimate:
    """Wilson's interval at an effective sample size. It stays within [0, 1]."""
    if clusters < 2:
        return Estimate(share)
    weight = t_quantile(clusters) ** 2 / float(size)
    centre = (share + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return Estimate(share, max(0.0, min(share, centre - margin)), min(1.0, max(share, centre + margin)))
