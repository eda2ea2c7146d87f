"""What Thompson sampling shares across items: f, and the prior on relevance. One EM step a refit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined
from fadcm.policies._compiled import largest_category
from fadcm.policies.interface import Problem

_DEPTHS = 32  # deeper views are pooled with the last
_RATE_GUESS, _RATE_PRECISION = 0.05, 30.0  # a weak normal prior on λ
_SMOOTHING_CLICKS = 3.0  # what the exponential is worth at each depth, against the clicks seen there
_CATEGORY_POOLING = 20.0  # what the overall mean is worth in a category's, in well-known items
_MOST_PRIOR_CLICKS = 20.0  # so that the prior never takes all items for equal


class Beliefs(NamedTuple):
    category: np.ndarray  # (N,)
    views: np.ndarray  # (N, H) by item and depth
    clicks: np.ndarray  # (N,)
    depth_clicks: np.ndarray  # (H,)
    exposure: np.ndarray  # (N,) Σ_h views f(h)
    mean: np.ndarray  # (N,) posterior mean of u
    variation: np.ndarray  # (N,) posterior standard deviation over the mean
    prior_mean: np.ndarray  # (K,)
    strength: np.ndarray  # (1,) the prior's worth in impressions
    rate: np.ndarray  # (1,) λ of the exponential towards which f is shrunk
    discount: np.ndarray  # (largest category,) f
    by_depth: np.ndarray  # (4, H) scratch
    by_category: np.ndarray  # (2, K) scratch


def new_beliefs(problem: Problem) -> Beliefs:
    items, largest, categories = problem.n_items, largest_category(problem), int(problem.category.max()) + 1
    depths = min(largest, _DEPTHS)
    return Beliefs(
        category=problem.category,
        views=np.zeros((items, depths)),
        clicks=np.zeros(items),
        depth_clicks=np.zeros(depths),
        exposure=np.zeros(items),
        mean=np.full(items, 0.2),
        variation=np.ones(items),
        prior_mean=np.full(categories, 0.2),
        strength=np.full(1, 10.0),
        rate=np.zeros(1),
        discount=np.ones(largest),
        by_depth=np.zeros((4, depths)),
        by_category=np.zeros((2, categories)),
    )


@inlined
def update_item(beliefs: Beliefs, item: int) -> None:
    """The mean and relative spread of the item's Beta posterior."""
    strength = beliefs.strength[0]
    total = strength + max(beliefs.exposure[item], beliefs.clicks[item])
    mean = (strength * beliefs.prior_mean[beliefs.category[item]] + beliefs.clicks[item]) / total
    beliefs.mean[item] = mean
    beliefs.variation[item] = math.sqrt((1 - mean) / (mean * (total + 1)))


@inlined
def _fit_rate(beliefs: Beliefs, expected: np.ndarray) -> float:
    """One Newton step for clicks_h ~ Poisson(level exp(-λh) expected_h). Returns the level."""
    rate = beliefs.rate[0]
    clicks, click_depth, total, first, second = 1e-9, 0.0, 1e-9, 0.0, 0.0
    for depth in range(len(expected)):
        weight = expected[depth] * math.exp(-rate * depth)
        clicks += beliefs.depth_clicks[depth]
        click_depth += beliefs.depth_clicks[depth] * depth
        total, first, second = total + weight, first + weight * depth, second + weight * depth * depth
    level = clicks / total
    score = level * first - click_depth - _RATE_PRECISION * (rate - _RATE_GUESS)
    information = level * (second - first * first / total) + _RATE_PRECISION
    beliefs.rate[0] = max(0.0, rate + score / information)
    return level


@inlined
def _fit_discount(beliefs: Beliefs) -> None:
    """f(h) = clicks / expected clicks at depth h, shrunk to the exponential and made non-increasing."""
    expected, value, weight, width = (
        beliefs.by_depth[0],
        beliefs.by_depth[1],
        beliefs.by_depth[2],
        beliefs.by_depth[3],
    )
    expected[:] = 0.0
    for item in range(len(beliefs.mean)):
        for depth in range(len(expected)):
            expected[depth] += beliefs.views[item, depth] * beliefs.mean[item]
    level = _fit_rate(beliefs, expected)
    blocks = 0
    for depth in range(len(expected)):  # pool adjacent violators
        smooth = max(level * math.exp(-beliefs.rate[0] * depth), 1e-6)
        weight[blocks] = expected[depth] + _SMOOTHING_CLICKS / smooth
        value[blocks] = (beliefs.depth_clicks[depth] + _SMOOTHING_CLICKS) / weight[blocks]
        width[blocks] = 1
        while blocks > 0 and value[blocks] > value[blocks - 1]:
            merged = weight[blocks - 1] + weight[blocks]
            value[blocks - 1] += (value[blocks] - value[blocks - 1]) * weight[blocks] / merged
            weight[blocks - 1] = merged
            width[blocks - 1] += width[blocks]
            blocks -= 1
        blocks += 1
    block = 0
    for depth in range(len(beliefs.discount)):
        beliefs.discount[depth] = value[block] / value[0]
        width[block] -= 1
        if width[block] == 0 and block < blocks - 1:
            block += 1


@inlined
def _fit_prior(beliefs: Beliefs) -> None:
    """Match the prior's moments to the posteriors', weighting items by how much they have shown."""
    strength = beliefs.strength[0]
    weights, sums = beliefs.by_category[0], beliefs.by_category[1]
    weights[:] = 0.0
    sums[:] = 0.0
    all_weight, all_sum, spread, norm = 0.5, 0.5 * 0.2, 0.0, 0.0
    for item in range(len(beliefs.mean)):
        category = beliefs.category[item]
        total = strength + beliefs.exposure[item]
        weight, rate = beliefs.exposure[item] / total, beliefs.clicks[item] / total
        weights[category] += weight
        sums[category] += rate
        all_weight, all_sum = all_weight + weight, all_sum + rate
        spread += (beliefs.mean[item] - beliefs.prior_mean[category]) ** 2
        norm += weight
    overall = min(max(all_sum / all_weight, 1e-4), 0.99)
    for category in range(len(weights)):
        beliefs.prior_mean[category] = min(
            (sums[category] + _CATEGORY_POOLING * overall) / (weights[category] + _CATEGORY_POOLING), 0.99
        )
    variance = (spread + overall**2 * (1 - overall)) / (norm + 2)  # as if two items had shown a wide spread
    beliefs.strength[0] = min(max(overall * (1 - overall) / variance - 1, 1.0), _MOST_PRIOR_CLICKS / overall)


@inlined
def refit(beliefs: Beliefs) -> None:
    _fit_discount(beliefs)
    for item in range(len(beliefs.mean)):
        beliefs.exposure[item] = 0.0
        for depth in range(beliefs.views.shape[1]):
            beliefs.exposure[item] += beliefs.views[item, depth] * beliefs.discount[depth]
        update_item(beliefs, item)
    _fit_prior(beliefs)
    for item in range(len(beliefs.mean)):
        update_item(beliefs, item)
