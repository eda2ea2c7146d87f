"""The trend of relevance in an item's number of impressions: a good ranker shows poor items less.

The prior mean of relevance is a linear spline in log impressions. It is a negative binomial regression of the
items' clicks, fitted by iteratively reweighted least squares.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from fadcm.decision.thresholds import STRICT
from fadcm.estimation.relevance import fit_prior

_ITEMS_PER_PIECE = 25  # of the spline
_MAX_PIECES = 4


def _spread(clicks: np.ndarray, exposure: np.ndarray) -> float:
    """The squared coefficient of variation of relevance."""
    prior = fit_prior(clicks, exposure)
    return (1 - prior.mean) / prior.mean / (prior.strength + 1)


def _basis(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The spline basis: an intercept and a slope for each piece. The pieces have equal total weight."""
    pieces = int(np.clip(weight.sum() ** 2 / (weight @ weight) // _ITEMS_PER_PIECE, 1, _MAX_PIECES))
    order = np.argsort(x, kind="stable")
    through = np.cumsum(weight[order]) / weight.sum()
    knots = np.unique(x[order][np.searchsorted(through, np.arange(1, pieces) / pieces)])
    edges = [x.min(), *knots, x.max()]
    slopes = [x.clip(edges[at], edges[at + 1]) - edges[at] for at in range(len(edges) - 1)]
    return np.column_stack([np.ones(len(x)), *slopes])


def popularity_trend(clicks: np.ndarray, exposure: np.ndarray, impressions: np.ndarray) -> np.ndarray:
    """A factor on each item's prior mean, averaging 1 over clicks. All are 1 unless the trend is significant."""
    trend = np.ones(len(clicks))
    is_shown = exposure > 0
    if np.count_nonzero(is_shown) < _ITEMS_PER_PIECE or not clicks.any():
        return trend
    clicks = clicks[is_shown]
    exposure = exposure[is_shown]
    rate = clicks.sum() / exposure.sum()
    spread = _spread(clicks, exposure)
    basis = _basis(np.log1p(impressions[is_shown]), 1 / (1 / (rate * exposure) + spread))
    ridge = np.diag([0.0, *[1e-2] * (basis.shape[1] - 1)])
    beta = np.zeros(basis.shape[1])
    for iteration in range(8):
        fitted = np.exp(basis @ beta)
        if iteration == 4:  # re-estimate the dispersion, now that the trend explains part of it
            spread = _spread(clicks, exposure * fitted / np.average(fitted, weights=clicks))
        mean = rate * exposure * fitted
        information = basis.T @ (basis * (mean / (1 + spread * mean))[:, None]) + ridge
        step = np.linalg.solve(information, basis.T @ ((clicks - mean) / (1 + spread * mean)) - ridge @ beta)
        beta += step / max(1.0, np.abs(basis @ step).max() / 1.5)
    wald = beta[1:] @ np.linalg.solve(np.linalg.inv(information)[1:, 1:], beta[1:])
    if wald > chdtri(len(beta) - 1, STRICT.alpha):
        fitted = np.exp(basis @ beta)
        trend[is_shown] = fitted / np.average(fitted, weights=clicks)
    return trend
