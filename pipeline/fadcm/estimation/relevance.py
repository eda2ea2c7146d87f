"""Relevance corrected for fatigue and shrunk by empirical Bayes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MAX_ROUNDS = 30
_TOLERANCE = 0.01  # converged once the variance changes by less, in approximate standard errors


class Prior(NamedTuple):
    """A Beta distribution of relevance across items."""

    mean: float
    strength: float  # α + β: the prior's weight, in impressions
    spread: tuple[float, float] | None = None  # its estimated variance, and the standard error of that

    def drawn(self, rng: np.random.Generator) -> Prior:
        """Draw a prior from the uncertainty of its variance. If that may be zero, some draws make all items equal."""
        if self.spread is None:
            return self
        return _with_variance(self.mean, max(rng.normal(*self.spread), 1e-12))

    def posterior(self, clicks: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters of each item's Beta posterior."""
        return self.strength * self.mean + clicks, self.strength * (1 - self.mean) + (exposure - clicks).clip(
            0
        )

    def shrink(self, clicks: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        hits, misses = self.posterior(clicks, exposure)
        return hits / (hits + misses)


def _with_variance(mean: float, variance: float) -> Prior:
    return Prior(mean, max(mean * (1 - mean) / variance - 1, 1.0))


def fit_prior(clicks: np.ndarray, exposure: np.ndarray) -> Prior:
    """Fit the prior by moments: the variance of the click rates, minus their sampling variance.

    Pass items that were chosen without regard to their clicks. The posterior then also corrects the winner's curse
    for items that are later chosen for their clicks.
    """
    clicks = clicks[exposure > 0]
    exposure = exposure[exposure > 0]
    mean = float(np.clip((clicks.sum() + 0.5) / (exposure.sum() + 1), 1e-6, 0.99))
    if len(clicks) < 5:
        return Prior(mean, 1.0)
    rate = clicks / exposure
    spread = mean * mean * (1 - mean) / 4
    for _ in range(_MAX_ROUNDS):
        noise = mean * (1 - mean) / exposure
        weight = 1 / (spread + noise)
        mean = float(np.clip(np.average(rate, weights=weight), 1e-6, 0.99))
        excess = (rate - mean) ** 2 * (len(rate) / (len(rate) - 1)) - noise
        weight *= weight
        found = float(np.average(excess, weights=weight))
        least = float(weight.sum() ** -0.5)
        change = max(found, least) - spread
        spread += change
        if abs(change) < _TOLERANCE * least:
            break
    return _with_variance(mean, spread)._replace(spread=(max(found, 0.0), 2**0.5 * least))
