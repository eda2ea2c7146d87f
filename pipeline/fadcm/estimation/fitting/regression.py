"""The slope of one variable on another within strata: least squares with fixed effects."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import ratio
from fadcm.decision.thresholds import MIN_FOLDS
from fadcm.stats.clustered import ratio_variance, small_sample_factor
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

_MIN_CONTRAST = 10  # Σ x̃²; for a binary x, about the number of cases with the rarer value


def centred(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    means = ratio(np.bincount(strata, values), np.bincount(strata))[strata]
    return np.subtract(values, means, out=means)


def slope_within(x: np.ndarray, y: np.ndarray, strata: np.ndarray, fold: np.ndarray) -> Estimate:
    """Σ x̃ ỹ / Σ x̃², where x̃ and ỹ are centred within strata. The interval is clustered by fold of users.

    For a binary x this is the Mantel-Haenszel risk difference.
    """
    x = centred(x, strata)
    y = centred(y, strata)
    squares = np.bincount(fold, x * x)
    products = np.bincount(fold, x * y)
    contrast = squares.sum()
    folds = int(np.count_nonzero(squares))
    if contrast < _MIN_CONTRAST or folds < MIN_FOLDS or not y.any():
        return Estimate()
    variance = ratio_variance(products, squares) * small_sample_factor(folds)
    return symmetric(float(products.sum() / contrast), variance, folds)
