"""Day effects on clicks, and how fast to down-weight older days when estimating relevance.

The tables are dense, items by days, and need hold only the most-shown items. Day 0 is the latest 24 hours.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, xlogy

from fadcm._arrays import ratio
from fadcm.decision.thresholds import STRICT, VERY_STRICT
from fadcm.estimation.relevance import fit_prior
from fadcm.stats.clustered import cluster_variance

HALF_LIVES = (8, 4, 2, 1)  # in days
_TEST_DAYS = 3
_OVERDISPERSION = 1.5  # the approximate overdispersion of a day's clicks


def day_levels(clicks: np.ndarray, exposure: np.ndarray, recent: int) -> np.ndarray:
    """Each day's effect on clicks, relative to the last `recent` days; all 1 unless they differ significantly.

    It fits clicks = item · day · exposure by iterative proportional fitting.
    """
    level = np.ones(clicks.shape[1])
    of_days = clicks.sum(0)
    for _ in range(30):
        expected = ratio(clicks.sum(1), exposure @ level) @ exposure
        level = (of_days + 1) / (expected + 1)
    level /= (of_days.sum() + 1) / (expected.sum() + 1)
    days = np.count_nonzero(of_days)
    if days < 2 or of_days @ np.log(level) ** 2 / _OVERDISPERSION < chdtri(days - 1, VERY_STRICT.alpha):
        return np.ones(len(level))
    return level * (expected[:recent].sum() + 1) / (level[:recent] @ expected[:recent] + 1)


def day_weights(half_life: int | None, days: int) -> np.ndarray:
    return 0.5 ** (np.arange(days) / half_life) if half_life else np.ones(days)


def _losses(clicks: np.ndarray, exposure: np.ndarray, half_life: int | None) -> np.ndarray:
    """Each item's Poisson loss on the latest days, each predicted from earlier ones and rescaled to its total."""
    prior = fit_prior(clicks.sum(1), exposure.sum(1))
    losses = np.zeros(len(clicks))
    for day in range(min(_TEST_DAYS, clicks.shape[1] - 2)):
        weights = day_weights(half_life, clicks.shape[1] - day - 1)
        predicted = (
            prior.shrink(clicks[:, day + 1 :] @ weights, exposure[:, day + 1 :] @ weights) * exposure[:, day]
        )
        predicted *= clicks[:, day].sum() / max(predicted.sum(), 1e-9)
        losses += predicted - xlogy(clicks[:, day], predicted)
    return losses


def choose_half_life(clicks: np.ndarray, exposure: np.ndarray) -> int | None:
    """The half-life that best predicts held-out days; None unless it significantly beats equal weights."""
    alike = _losses(clicks, exposure, None)
    gains = {half_life: alike - _losses(clicks, exposure, half_life) for half_life in HALF_LIVES}
    significant = [
        name for name, gain in gains.items() if gain.sum() > STRICT.z * np.sqrt(cluster_variance(gain)) + 1e-9
    ]
    return max(significant, key=lambda half_life: gains[half_life].sum(), default=None)
