"""A regression on rows whose items vary around their categories, and those around 1: empirical Bayes, by moments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._arrays import ratio
from fadcm.decision.thresholds import VERY_STRICT
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.fitting.row_regression import Clicks, ItemPrior, RowFit, fit_rows

_LEAST_VARIANCE = 1e-5
_FIRST_STRENGTH = 25.0
_LEAST_LEFT = 0.5  # of a square; with very few items, the rest would be mere noise


class ItemEffects(NamedTuple):
    fit: RowFit
    of_categories: np.ndarray  # by code: the mean effect of its items
    category_variance: np.ndarray  # of each of those, relative to it
    strength: float  # of the items' prior, in clicks
    by_spread: np.ndarray  # how each effect's log moves, if the items' variance is one standard error greater
    items_differ: bool  # clearly, within their categories
    categories_differ: bool

    def of(self, effect: np.ndarray, category: np.ndarray) -> np.ndarray:
        """For items with these numbers of their effects, -1 for an unseen one."""
        of_category = np.append(self.of_categories, 1.0).take(category, mode="clip")
        return np.where(effect >= 0, self.fit.items[effect], of_category)


class _Variance(NamedTuple):
    value: float
    standard_error: float = 0.0
    is_significant: bool = False  # above 0


def _variance(squares: np.ndarray, noise: np.ndarray, guess: float) -> _Variance:
    """Of true ratios around 1, from their estimates' squared distances."""

    def weights(variance: float) -> np.ndarray:
        return 1 / (2 * (noise + variance) ** 2 + noise**3)  # the last term is for counts of few clicks

    if len(squares) < 2:
        return _Variance(_LEAST_VARIANCE)
    is_significant = weights(0) @ (squares - noise) > VERY_STRICT.z * np.sqrt(weights(0).sum())
    value = max(float(np.average(squares - noise, weights=weights(guess))), _LEAST_VARIANCE)
    return _Variance(value, float(weights(value).sum() ** -0.5), bool(is_significant))


def _leverage(fit: RowFit, is_shown: np.ndarray) -> np.ndarray:
    """The share of each item's distance from its prior that θ has fitted away."""
    response = fit.item_response[is_shown]
    own_share = (fit.items * fit.item_expected / fit.item_information)[is_shown]
    variance = ((response @ fit.covariance) * response).sum(1) / fit.skip_rate
    return variance * _FIRST_STRENGTH / own_share


def _spread_over(fit: RowFit, category: np.ndarray) -> ItemEffects:
    """As in REML, the squares are enlarged by what θ and the categories' means have taken out of them."""
    is_shown = fit.item_expected > 0
    leverage = _leverage(fit, is_shown)
    expected = fit.item_expected[is_shown]
    expected = expected * fit.item_clicks.sum() / expected.sum()
    rate = fit.item_clicks[is_shown] / expected
    categories = int(category.max()) + 1
    category = category[is_shown]
    of_items = of_categories = 1 / _FIRST_STRENGTH
    for _ in range(8):
        weight = 1 / (fit.skip_rate / expected + of_items)
        evidence = np.bincount(category, weight, categories)
        distance = ratio(np.bincount(category, weight * (rate - 1), categories), evidence)
        is_known = evidence > 0
        of_categories, _, categories_differ = _variance(
            distance[is_known] ** 2, 1 / evidence[is_known], of_categories
        )
        uncertainty = 1 / (evidence + 1 / of_categories)
        means = 1 + distance * evidence * uncertainty
        mean = means[category]
        left = (1 - leverage - weight * uncertainty[category]).clip(_LEAST_LEFT)
        of_items, error, items_differ = _variance(
            (rate / mean - 1) ** 2 / left, fit.skip_rate / (expected * mean), of_items
        )
    strength = fit.skip_rate / of_items
    # An effect is its category's plus a share e / (e + strength) of its own excess, for e expected clicks.
    evidence = expected * means[category]
    by_spread = np.zeros(len(is_shown))
    by_spread[is_shown] = (rate / means[category] - 1) * evidence * strength / (evidence + strength) ** 2
    return ItemEffects(
        fit, means, uncertainty, strength, by_spread * error / of_items, items_differ, categories_differ
    )


def fit_item_effects(
    blocks: Blocks, rows: Clicks, category: np.ndarray, near: RowFit | None = None
) -> ItemEffects:
    """`category` is that of each effect."""
    fit = fit_rows(blocks, rows, ItemPrior(_FIRST_STRENGTH, np.ones(len(category))), near)
    found = _spread_over(fit, category)
    prior = ItemPrior(found.strength, found.of_categories[category])
    return found._replace(fit=fit_rows(blocks, rows, prior, fit))
