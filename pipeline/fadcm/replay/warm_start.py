"""The estimates that warm-start policies begin with.

A policy must not be evaluated in a simulator built from the estimates that it starts with: it would know the
truth. So in a simulator drawn from the posterior it gets the real log's estimates. In the fitted simulator it
gets estimates from a new log of the same size, simulated for each run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fadcm.estimation.catalogue import Catalogue
from fadcm.estimation.relevance import Prior
from fadcm.model.arrays import WorldArrays
from fadcm.model.optimum import optimal_sequence
from fadcm.policies.interface import Experience


@dataclass(frozen=True)
class LogEstimates:
    """The log's estimates for the items of the catalogue."""

    hits: np.ndarray  # with `misses`, the Beta posterior of each item's relevance divided by its trend
    misses: np.ndarray
    trend: np.ndarray
    prior: Prior
    discount: np.ndarray
    best: np.ndarray
    logged: np.ndarray

    @classmethod
    def of(cls, catalogue: Catalogue, factor: np.ndarray, world: WorldArrays) -> LogEstimates:
        hits, misses = catalogue.posterior(factor)
        best = optimal_sequence(world)
        return cls(
            hits, misses, catalogue.trend, catalogue.prior, world.user.discount, best, catalogue.logged
        )

    def _views(self, hits: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """The effective impressions for which hits / impressions is the item's relevance."""
        return np.maximum(hits, (hits + misses) / self.trend)

    def as_they_are(self, _: np.random.Generator) -> Experience:
        """A warm start from the real log's estimates."""
        return Experience(
            self.hits.copy(),
            self._views(self.hits, self.misses),
            self.discount.copy(),
            self.best.copy,
            self.logged,
        )

    def relearned(
        self, world: WorldArrays, beliefs: Sequence[WorldArrays], rng: np.random.Generator
    ) -> Experience:
        """A warm start from a new log simulated in `world`.

        Relevance is estimated from simulated clicks. The other parameters come from one of `beliefs`, which
        stand for the estimates that a new log might give.
        """
        views = self.hits + self.misses - self.prior.strength
        views = (views / self.trend).round().clip(0).astype(np.int64)
        hits, misses = self.prior.posterior(rng.binomial(views, world.request.relevance), views * self.trend)
        views = self._views(hits, misses)
        believed = beliefs[int(rng.integers(len(beliefs)))].with_relevance(hits / views)
        best = partial(optimal_sequence, believed)
        return Experience(hits, views, believed.user.discount.copy(), best, self.logged)
