"""The worlds that a log supports: `paper`, `fitted`, and draws from the uncertainty of `fitted`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fadcm.estimation.continuation import Continuation
from fadcm.estimation.fatigue import Fatigue
from fadcm.estimation.intervals import effective_size, proportion
from fadcm.estimation.relevance import Prior, mean_discount
from fadcm.model.truth import exponential_discount
from fadcm.model.world import Item, World
from fadcm.published import FATIGUE_RATE
from fadcm.sessions.second_pass import CatalogueSums


@dataclass(frozen=True)
class Calibration:
    """All estimates that go into a world."""

    catalogue: pl.DataFrame
    sums: CatalogueSums
    continuation: Continuation
    fatigue: Fatigue
    prior: Prior
    max_length: int | None
    synthetic: bool

    @cached_property
    def _effective_sizes(self) -> np.ndarray:
        """A user who meets an item again and again is worth less than as many users who meet it once."""
        rate, users = pl.col("click_rate"), pl.col("users")
        squares = pl.col("cc") - 2 * rate * pl.col("nc") + rate**2 * pl.col("nn")
        variance = squares / pl.col("impressions") ** 2 * users / (users - 1).clip(1)
        rows = self.catalogue.hstack(self.sums.moments.drop("item")).select(rate, variance, users).rows()
        return np.minimum([effective_size(*row) for row in rows], self.catalogue["impressions"].to_numpy())

    def _posterior(self, discount: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        item, before, alike, count = (column.to_numpy() for column in self.sums.depths)
        exposure = np.bincount(item, count * mean_discount(before, alike, discount))
        worth = self._effective_sizes / self.catalogue["impressions"].to_numpy()
        return self.prior.posterior(worth * self.catalogue["clicks"].to_numpy(), worth * exposure)

    def _relevance(self) -> np.ndarray:
        hits, misses = self._posterior(self.fatigue.discount)
        return hits / (hits + misses)

    def catalogue_table(self) -> pl.DataFrame:
        rates = zip(
            self.catalogue["click_rate"],
            self._effective_sizes.tolist(),
            self.sums.moments["users"],
            strict=True,
        )
        intervals = [proportion(*rate) for rate in rates]
        return self.catalogue.drop("item").with_columns(
            low=pl.Series([interval.low for interval in intervals], dtype=pl.Float64),
            high=pl.Series([interval.high for interval in intervals], dtype=pl.Float64),
            fitted_relevance=pl.Series(self._relevance() if intervals else [], dtype=pl.Float64),
        )

    def worlds(self) -> dict[str, World]:
        """Empty unless the log gives g, q and a catalogue."""
        g, q = self.continuation.g.value, self.continuation.q.value
        if g is None or q is None or self.catalogue.is_empty():
            return {}
        return {
            "paper": self._world(
                g,
                q,
                exponential_discount(FATIGUE_RATE, self._depths),
                self.catalogue["click_rate"].to_numpy(),
            ),
            "fitted": self._world(g, q, self.fatigue.discount, self._relevance()),
        }

    def draws(self, count: int, seed: int) -> list[World]:
        """g, q and f from their sampling distributions, then relevance from its posterior given that f."""
        drawn = []
        centre = np.array([self.continuation.g.value, self.continuation.q.value])
        for number in range(count):
            rng = np.random.default_rng([seed, number])
            g, q = rng.multivariate_normal(centre, self.continuation.covariance, check_valid="ignore").clip(
                0, 1
            )
            discount = self.fatigue.draw(rng)
            drawn.append(self._world(float(g), float(q), discount, rng.beta(*self._posterior(discount))))
        return drawn

    @property
    def _depths(self) -> int:
        return int(self.catalogue["category"].unique_counts().to_numpy().max())

    def _world(
        self, g: float, q: float, discount: Sequence[float] | np.ndarray, relevance: np.ndarray
    ) -> World:
        items = zip(self.catalogue["id"], self.catalogue["category"], relevance.tolist(), strict=True)
        return World(
            g=g,
            q=q,
            discount=tuple(map(float, discount[: self._depths])),
            max_length=self.max_length,
            synthetic=self.synthetic,
            items=tuple(Item(id=name, category=category, relevance=value) for name, category, value in items),
        )
