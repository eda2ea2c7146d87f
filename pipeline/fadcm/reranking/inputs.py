"""The data that the re-ranker and its reward model are fitted on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fadcm.estimation.covariates import Covariates
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fit import ItemHistory
from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.fitting.row_regression import Clicks
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import Estimate

_MAX_ROWS = 900_000
_POPULARITY_STEP = 0.5  # in log relevance, from knot to knot


@dataclass(frozen=True)
class RerankerInputs:
    covariates: Covariates
    category_names: tuple[str, ...]  # by code
    surface_names: tuple[str, ...]
    examination: np.ndarray | None  # each row's examination probability
    continuation: tuple[float, float] | None  # g and q within a page, if users leave within pages
    discounts: Discounts  # only the fatigue that the claims support, here and in `exit_fatigue`
    exit_fatigue: Estimate
    own_categories: tuple[int, ...]  # those with a fatigue rate of their own
    history: ItemHistory
    has_values: bool
    items_last: bool  # whether item effects persist to the next day

    @property
    def sample(self) -> Sample:
        return self.covariates.sample

    def rows(self, keep: np.ndarray, with_scores: bool) -> np.ndarray:
        return self.covariates.some_users(
            keep & np.isfinite(self.sample.score) if with_scores else keep, _MAX_ROWS
        )

    def clicks(self, rows: np.ndarray, discount: np.ndarray | float = 1.0) -> Clicks:
        sample = self.sample
        day = sample.day[rows]
        exposure = (
            discount
            * self.history.day_levels[day]
            * (1.0 if self.examination is None else self.examination[rows])
        )
        effect = self.covariates.effect_of_item[sample.item[rows]]
        return Clicks(sample.click[rows], exposure, self.history.day_weights[day], effect, sample.fold[rows])

    @cached_property
    def category_of_effect(self) -> np.ndarray:
        effect = self.covariates.effect_of_item
        category = np.zeros(effect.max() + 1, np.int32)
        category[effect] = self.covariates.category_of_item
        return category

    @cached_property
    def _log_impressions(self) -> np.ndarray:
        """Each item's log impressions, followed by the value for an unseen item."""
        return np.log1p(
            np.append(np.bincount(self.sample.item, self.history.day_weights[self.sample.day]), 0)
        )

    @cached_property
    def _impression_knots(self) -> np.ndarray:
        shown = np.sort(self._log_impressions[:-1])
        through = np.cumsum(np.exp(shown / 2))  # a compromise between weighting items and impressions
        knots = shown[np.searchsorted(through, through[-1] * np.array([0.01, 0.2, 0.5, 0.8, 0.99]))]
        return np.unique(knots.round(1))

    @cached_property
    def _mean_scores(self) -> np.ndarray:
        """Each item's mean score, shrunk to 0, followed by the value for an unseen item."""
        item = self.sample.item
        total = np.bincount(item, self.covariates.score_scale.of(self.sample.score))
        return np.append(total / (np.bincount(item, np.isfinite(self.sample.score)) + 3), 0)

    def of_items(self, item: np.ndarray, with_scores: bool) -> Blocks:
        """Item covariates from the logging policy: log impressions, mean score and any preference beyond it.

        They set the prior mean of the item effects. Otherwise a poor item that the ranker rarely shows would be
        shrunk up to the average. Item -1 is an unseen one.
        """
        found = {
            "popularity": blocks.spline(self._log_impressions[item], self._impression_knots, _POPULARITY_STEP)
        }
        if with_scores:
            found["mean score"] = blocks.numbers(self._mean_scores[item])
            order = self.covariates.order
            if order and order.by_item is not None and order.by_item.any():
                found["preference"] = blocks.numbers(order.by_item[item] / np.abs(order.by_item).max())
        return found
