"""Posterior draws of relevance that allow for a misspecified Beta prior.

The winner's curse on the best items depends on the prior's upper tail. So the prior is cut into slices, whose
weights are learned from the items by Gibbs sampling. With little data they stay close to the Beta's.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, betaincinv

from fadcm.estimation.relevance import Prior

MOST_ITEMS = 1000
_QUANTILES = np.array(
    [0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.78, 0.86, 0.91, 0.94, 0.96, 0.98, 0.99, 0.997, 1]
)
_MASS = np.diff(_QUANTILES)
_CONCENTRATION = 10.0  # the prior weight of the Beta's shape, in items
_FLOOR = 1e-3  # so that no slice is ruled out
# In clicks. Under a stronger prior all items are within 1%, so its shape cannot matter, and slicing it is slow.
_MAX_SLICED_STRENGTH = 1e4
_WARM_UP = 100
_SWEEPS = 5


def _below_edges(prior: Prior, hits: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """(items, edges) each item's posterior CDF at the slices' edges."""
    edges = betaincinv(prior.strength * prior.mean, prior.strength * (1 - prior.mean), _QUANTILES)
    return betainc(hits[:, None], misses[:, None], edges)


def _pick(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    through = weights.cumsum(1)
    return (through < rng.random((len(weights), 1)) * through[:, -1:]).sum(1)


def shapes(
    prior: Prior, clicks: np.ndarray, exposure: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield endless Gibbs draws of each slice's weight, relative to its weight under the Beta."""
    in_slice = np.diff(_below_edges(prior, *prior.posterior(clicks, exposure)))
    shape = np.ones(len(_MASS))
    sweeps = _WARM_UP
    while True:
        for _ in range(sweeps):
            counts = np.bincount(_pick(in_slice * shape, rng), minlength=len(_MASS))
            weights = rng.gamma(_CONCENTRATION * _MASS + counts)
            shape = weights / weights.sum() / _MASS + _FLOOR
        sweeps = _SWEEPS
        yield shape


def drawn_relevance(
    prior: Prior, shape: np.ndarray, hits: np.ndarray, misses: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw relevance from Beta(hits, misses) posteriors, with the prior's slices reweighted by `shape`."""
    if prior.strength * prior.mean > _MAX_SLICED_STRENGTH:
        return rng.beta(hits, misses)
    below = _below_edges(prior, hits, misses)
    items = np.arange(len(hits))
    chosen = _pick(np.diff(below) * shape, rng)
    share = rng.uniform(0, 1, len(hits)) * np.diff(below)[items, chosen] + below[items, chosen]
    return betaincinv(hits, misses, share.clip(1e-12, 1 - 1e-12))
