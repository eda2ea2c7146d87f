"""The simulators calibrated to a log: `paper`, `fitted`, and draws from the uncertainty of `fitted`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fadcm.estimation import prior_shape
from fadcm.estimation.catalogue import Catalogue
from fadcm.estimation.continuation import Continuation
from fadcm.estimation.fatigue import Fatigue
from fadcm.estimation.fitting.form import PAPERS
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.model.arrays import WorldArrays, arrays_of
from fadcm.model.behaviour import Behaviour
from fadcm.model.terms.fatigue import exponential_discount
from fadcm.model.world import Item, World
from fadcm.published import FATIGUE_RATE


def _category_counts(catalogue: pl.DataFrame) -> int:
    return int(catalogue["category"].unique_counts().to_numpy().max())


@dataclass(frozen=True)
class Calibration:
    """All estimates that go into a simulator."""

    paper_catalogue: Catalogue
    catalogue: Catalogue  # of the fitted simulator: the same, without the items that have ended
    continuation: Continuation
    ordinary: Continuation  # without outlier users
    fatigue: Fatigue
    users: UserFit
    max_length: int | None
    synthetic: bool

    @property
    def has_worlds(self) -> bool:
        """Whether the log gives g, q and a catalogue."""
        exits = self.continuation.exits
        return exits.g is not None and exits.q is not None and not self.paper_catalogue.items.is_empty()

    def worlds(self) -> dict[str, World]:
        if not self.has_worlds:
            return {}
        g = self.continuation.g.value
        q = self.continuation.q.value
        assert g is not None and q is not None
        items = self.paper_catalogue.items
        papers = Behaviour(g=g, q=q, discount=exponential_discount(FATIGUE_RATE, _category_counts(items)))
        g, q = self._g_and_q.tolist()
        fitted = self.users.behaviour(g, q, self.fatigue.discounts, self._category_counts)
        return {
            "paper": self._world(papers, items, items["click_rate"].to_numpy()),
            "fitted": self._world(
                fitted, self.catalogue.items, self.catalogue.relevance(self.users.tables.factor)
            ),
        }

    def _draws(self, count: int, seed: int) -> Iterator[tuple[Behaviour, np.ndarray]]:
        """Draw g, q, f and any further terms from their sampling distributions, then relevance from its posterior.

        If a draw gives an item less exposure, its relevance is scaled up to match: its prior was fitted on the same
        exposure, and would move too.
        """
        users = self.users
        factor = users.tables.factor
        exposure = self.catalogue.cells @ factor
        g_q_covariance = self.ordinary.covariance
        shapes = prior_shape.shapes(
            self.catalogue.prior, *self.catalogue.best_known, np.random.default_rng(seed)
        )
        for number in range(count):
            rng = np.random.default_rng([seed, number])
            g, q = (
                rng.multivariate_normal(self._g_and_q, g_q_covariance, check_valid="ignore")
                .clip(0, 1)
                .tolist()
            )
            discount = self.fatigue.draw(rng)
            theta = users.theta
            if not (users.form.terms <= PAPERS.terms and users.form.classes == 1):
                theta = rng.multivariate_normal(theta, users.covariance, check_valid="ignore")
            prior = self.catalogue.prior.drawn(rng)
            relevance = prior_shape.drawn_relevance(
                prior, next(shapes), *self.catalogue.posterior(factor, prior), rng
            )
            relevance *= exposure / (self.catalogue.cells @ users.factor(theta, discount)).clip(1e-12)
            yield (
                users.behaviour(g, q, discount, self._category_counts, theta),
                self.catalogue.with_trend(relevance),
            )

    def drawn_worlds(self, like: WorldArrays, count: int, seed: int) -> Iterator[WorldArrays]:
        """Draw simulators that have the categories and the maximum list length of `like`."""
        names = np.unique(self.catalogue.items["category"].to_list()).tolist()
        for behaviour, relevance in self._draws(count, seed):
            yield arrays_of(behaviour, like.request._replace(relevance=relevance), like.length, names)

    @property
    def _g_and_q(self) -> np.ndarray:
        """g and q without outlier users, unless they had all the clicks or all the skips."""
        pairs = zip(self.ordinary.exits[-2:], self.continuation.exits[-2:], strict=True)
        return np.array([whole if ordinary is None else ordinary for ordinary, whole in pairs])

    @cached_property
    def _category_counts(self) -> int:
        return _category_counts(self.catalogue.items)

    def _world(self, behaviour: Behaviour, catalogue: pl.DataFrame, relevance: np.ndarray) -> World:
        items = zip(catalogue["id"], catalogue["category"], relevance.tolist(), strict=True)
        return World(
            **dict(behaviour),
            max_length=self.max_length,
            synthetic=self.synthetic,
            items=tuple(Item(id=name, category=category, relevance=value) for name, category, value in items),
        )
