"""A Poisson regression with hierarchical random effects, fitted by empirical Bayes (method of moments).

Item effects vary around their category's effect, and category effects around 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._arrays import ratio
from fadcm.decision.thresholds import VERY_STRICT
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.fitting.row_regression import Clicks, ItemPrior, RowFit, fit_rows

_MIN_VARIANCE = 1e-5
_INITIAL_STRENGTH = 25.0
_MIN_RESIDUAL_SHARE = (
    0.5  # a floor on a residual's degrees of freedom, which is mere noise with very few items
)


class ItemEffects(NamedTuple):
    fit: RowFit
    of_categories: np.ndarray  # by code: the mean effect of its items
    category_variance: np.ndarray  # each of those means' relative posterior variance
    strength: float  # of the items' prior, in clicks
    by_spread: np.ndarray  # the change in each log effect if the items' variance rises by one standard error
    items_differ: bool  # significantly, within their categories
    categories_differ: bool

    def of(self, effect: np.ndarray, category: np.ndarray) -> np.ndarray:
        """The effects with these indices. An unseen item, with index -1, gets its category's mean."""
        of_category = np.append(self.of_categories, 1.0).take(category, mode="clip")
        return np.where(effect >= 0, self.fit.items[effect], of_category)


class _Variance(NamedTuple):
    value: float
    standard_error: float = 0.0
    is_significant: bool = False  # above 0


def _variance(squares: np.ndarray, noise: np.ndarray, guess: float) -> _Variance:
    """The variance of true ratios around 1, from their estimates' squared deviations and sampling variances."""

    def weights(variance: float) -> np.ndarray:
        return 1 / (2 * (noise + variance) ** 2 + noise**3)  # the last term is for counts of few clicks

    if len(squares) < 2:
        return _Variance(_MIN_VARIANCE)
    is_significant = weights(0) @ (squares - noise) > VERY_STRICT.z * np.sqrt(weights(0).sum())
    value = max(float(np.average(squares - noise, weights=weights(guess))), _MIN_VARIANCE)
    return _Variance(value, float(weights(value).sum() ** -0.5), bool(is_significant))


def _leverage(fit: RowFit, is_shown: np.ndarray) -> np.ndarray:
    """Each item's leverage: the share of its deviation from the prior mean that θ has absorbed."""
    response = fit.item_response[is_shown]
    own_share = (fit.items * fit.item_expected / fit.item_information)[is_shown]
    variance = ((response @ fit.covariance) * response).sum(1) / fit.skip_rate
    return variance * _INITIAL_STRENGTH / own_share


def _variance_components(fit: RowFit, category: np.ndarray) -> ItemEffects:
    """Estimate the variance components. As in REML, squares are inflated for what θ and the category means absorb."""
    is_shown = fit.item_expected > 0
    leverage = _leverage(fit, is_shown)
    expected = fit.item_expected[is_shown]
    expected = expected * fit.item_clicks.sum() / expected.sum()
    rate = fit.item_clicks[is_shown] / expected
    categories = int(category.max()) + 1
    category = category[is_shown]
    of_items = of_categories = 1 / _INITIAL_STRENGTH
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
        left = (1 - leverage - weight * uncertainty[category]).clip(_MIN_RESIDUAL_SHARE)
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
    """Fit the regression, estimate the prior from it, and refit. `category` has each effect's category."""
    fit = fit_rows(blocks, rows, ItemPrior(_INITIAL_STRENGTH, np.ones(len(category))), near)
    found = _variance_components(fit, category)
    prior = ItemPrior(found.strength, found.of_categories[category])
    return found._replace(fit=fit_rows(blocks, rows, prior, fit))
