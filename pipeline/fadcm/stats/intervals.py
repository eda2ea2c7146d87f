"""95% intervals."""

from __future__ import annotations

import math

from scipy.special import stdtrit

from fadcm.stats.estimate import Estimate


def t_quantile(samples: float) -> float:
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
