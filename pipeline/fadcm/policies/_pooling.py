"""The parameters that Thompson sampling pools across items: f, position bias and the prior on relevance.

Each refit is one EM step. Shapes use N items, K categories, H same-category counts and P positions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm._jit import clear, inlined, shared
from fadcm.policies._compiled import largest_category
from fadcm.policies.interface import Problem

_MAX_COUNTS = 32  # higher same-category counts are pooled with the last
MAX_POSITIONS = 128  # later positions are pooled with the last
_RATE_GUESS = 0.05  # the mean of a weak normal prior on λ
_RATE_PRECISION = 30.0  # of that prior
_SMOOTHING_CLICKS = 6.0  # the weight of the exponential curve at each count, in pseudo-clicks
_CATEGORY_POOLING = 100.0  # the weight of the overall mean in a category's mean, in well-estimated items
_MOST_PRIOR_CLICKS = 6.0  # caps the prior's strength, so that it never treats all items as equal
_MIN_POSITION_BIAS = 1e-3


class Views(NamedTuple):
    """Impressions by item, same-category count and position. Few cells occur, so those are listed."""

    number: np.ndarray  # (N, H, P) each cell's number in the list, from 1; 0 if it has not occurred
    used: np.ndarray  # (1,)
    where: np.ndarray  # (cells, 3)
    seen: np.ndarray  # (cells,)


class Beliefs(NamedTuple):
    """The counts so far, each item's posterior, and the pooled estimates."""

    category: np.ndarray  # (N,)
    views: Views
    logged_views: np.ndarray  # (N,) impressions from the log, in a warm start
    clicks: np.ndarray  # (N,)
    clicks_by_count: np.ndarray  # (H,)
    position_clicks: np.ndarray  # (P,)
    position_views: np.ndarray  # (P,)
    exposure: np.ndarray  # (N,) Σ impressions · f(h) · a(position)
    mean: np.ndarray  # (N,) posterior mean of u
    variation: np.ndarray  # (N,) posterior standard deviation over the mean
    prior_mean: np.ndarray  # (K,)
    strength: np.ndarray  # (1,) the prior's strength, in pseudo-impressions
    rate: np.ndarray  # (1,) λ: f is shrunk towards exp(-λh) times `logged_discount`
    logged_discount: np.ndarray  # (H,) flat without a warm start
    rate_prior: tuple[float, float]  # mean and precision
    discount: np.ndarray  # (largest category,) f
    position_bias: np.ndarray  # (P,) a
    by_count: np.ndarray  # (4, H) scratch
    by_position: np.ndarray  # (P,) scratch
    by_category: np.ndarray  # (2, K) scratch


def new_beliefs(problem: Problem) -> Beliefs:
    items = problem.n_items
    largest = largest_category(problem)
    categories = int(problem.category.max()) + 1
    category_counts = min(largest, _MAX_COUNTS)
    positions = min(problem.max_length, MAX_POSITIONS)
    log = problem.experience
    shape = (items, min(category_counts, problem.max_length), positions)
    cells = math.prod(shape)
    return Beliefs(
        category=problem.category,
        views=Views(
            np.zeros(shape, np.uint32),
            np.zeros(1, np.int64),
            np.empty((cells, 3), np.uint32),
            np.empty(cells),
        ),
        logged_views=log.views.astype(float) if log else np.zeros(items),
        clicks=log.clicks.astype(float) if log else np.zeros(items),
        position_clicks=np.zeros(positions),
        position_views=np.zeros(positions),
        logged_discount=log.discount[:category_counts].clip(1e-6) if log else np.ones(category_counts),
        rate_prior=(0.0, 10 * _RATE_PRECISION) if log else (_RATE_GUESS, _RATE_PRECISION),
        position_bias=np.ones(positions),
        by_position=np.zeros(positions),
        clicks_by_count=np.zeros(category_counts),
        exposure=np.zeros(items),
        mean=np.full(items, 0.2),
        variation=np.ones(items),
        prior_mean=np.full(categories, 0.2),
        strength=np.full(1, 10.0),
        rate=np.zeros(1),
        discount=np.ones(largest),
        by_count=np.zeros((4, category_counts)),
        by_category=np.zeros((2, categories)),
    )


@inlined
def update_item(beliefs: Beliefs, item: int) -> None:
    """Update the mean and the coefficient of variation of the item's Beta posterior."""
    strength = beliefs.strength[0]
    total = strength + max(beliefs.exposure[item], beliefs.clicks[item])
    mean = (strength * beliefs.prior_mean[beliefs.category[item]] + beliefs.clicks[item]) / total
    beliefs.mean[item] = mean
    beliefs.variation[item] = math.sqrt((1 - mean) / (mean * (total + 1)))


@inlined
def observe(beliefs: Beliefs, item: int, category_count: int, position: int, click: bool) -> None:
    views = beliefs.views
    category_count = min(category_count, views.number.shape[1] - 1)
    position = min(position, views.number.shape[2] - 1)
    if views.number[item, category_count, position] == 0:
        cell = views.used[0]
        views.where[cell, 0] = item
        views.where[cell, 1] = category_count
        views.where[cell, 2] = position
        views.seen[cell] = 0.0
        views.number[item, category_count, position] = cell + 1
        views.used[0] = cell + 1
    views.seen[views.number[item, category_count, position] - 1] += 1
    beliefs.exposure[item] += beliefs.discount[category_count] * beliefs.position_bias[position]
    beliefs.clicks[item] += click
    beliefs.clicks_by_count[category_count] += click
    beliefs.position_clicks[position] += click
    beliefs.position_views[position] += 1
    update_item(beliefs, item)


@inlined
def _add_up(beliefs: Beliefs, by: int, sums: np.ndarray) -> None:
    """Sum the impressions by item (0), count (1) or position (2), weighted by the other two's factors."""
    views = beliefs.views
    for cell in range(views.used[0]):
        u = 1.0 if by == 0 else beliefs.mean[views.where[cell, 0]]
        f = 1.0 if by == 1 else beliefs.discount[views.where[cell, 1]]
        a = 1.0 if by == 2 else beliefs.position_bias[views.where[cell, 2]]
        sums[views.where[cell, by]] += views.seen[cell] * u * f * a


@inlined
def discount_variation(beliefs: Beliefs, category_count: int) -> float:
    """The coefficient of variation of f(h). It stays large for a count that is never tried."""
    clicks = beliefs.clicks_by_count[min(category_count, len(beliefs.clicks_by_count) - 1)]
    return math.sqrt(1 / (clicks + _SMOOTHING_CLICKS) + 1 / (beliefs.clicks_by_count[0] + _SMOOTHING_CLICKS))


@inlined
def _fit_position_bias(beliefs: Beliefs) -> None:
    """Estimate a = clicks / expected clicks, shrunk towards the previous position's value.

    It stays flat until the positions differ significantly.
    """
    expected = beliefs.by_position
    clicks = beliefs.position_clicks
    position_bias = beliefs.position_bias
    clear(expected)
    _add_up(beliefs, 2, expected)
    all_clicks = 1.0
    all_expected = 1.0
    is_warm = beliefs.logged_views[0] > 0
    for position in range(len(expected)):
        all_clicks += clicks[position]
        all_expected += expected[position]
    level = all_clicks / all_expected
    excess = 0.0
    positions = 0.0
    for position in range(len(expected)):
        excess += (clicks[position] - level * expected[position]) ** 2 / (level * expected[position] + 1)
        positions += level * expected[position] / (level * expected[position] + 1)
    excess -= positions + 3 * math.sqrt(2 * positions + 1)  # χ², minus what noise alone could give
    strength = 0.6 * all_clicks / max(excess, 1e-9)
    before = 1.0
    for position in range(len(expected)):
        if excess > 0:
            before = (clicks[position] + strength * before) / (level * expected[position] + strength)
        position_bias[position] = max(before * (level if is_warm else 1.0), _MIN_POSITION_BIAS)


@inlined
def _fit_rate(beliefs: Beliefs, expected: np.ndarray) -> float:
    """One Newton step for clicks_h ~ Poisson(level exp(-λh) expected_h). Returns the level."""
    rate = beliefs.rate[0]
    guess, precision = beliefs.rate_prior
    clicks = 1e-9
    click_count = 0.0
    total = 1e-9
    first = 0.0
    second = 0.0
    for category_count in range(len(expected)):
        weight = (
            expected[category_count]
            * beliefs.logged_discount[category_count]
            * math.exp(-rate * category_count)
        )
        clicks += beliefs.clicks_by_count[category_count]
        click_count += beliefs.clicks_by_count[category_count] * category_count
        total += weight
        first += weight * category_count
        second += weight * category_count * category_count
    level = clicks / total
    score = level * first - click_count - precision * (rate - guess)
    information = level * (second - first * first / total) + precision
    beliefs.rate[0] = max(0.0, rate + score / information)
    return level


@inlined
def _fit_discount(beliefs: Beliefs) -> None:
    """Estimate f(h) = clicks / expected clicks, shrunk towards the exponential and made non-increasing."""
    expected = beliefs.by_count[0]
    value = beliefs.by_count[1]
    weight = beliefs.by_count[2]
    width = beliefs.by_count[3]
    clear(expected)
    _add_up(beliefs, 1, expected)
    level = _fit_rate(beliefs, expected)
    blocks = 0
    for category_count in range(len(expected)):  # pool adjacent violators
        smooth = max(
            level * beliefs.logged_discount[category_count] * math.exp(-beliefs.rate[0] * category_count),
            1e-6,
        )
        weight[blocks] = expected[category_count] + _SMOOTHING_CLICKS / smooth
        value[blocks] = (beliefs.clicks_by_count[category_count] + _SMOOTHING_CLICKS) / weight[blocks]
        width[blocks] = 1
        while blocks > 0 and value[blocks] > value[blocks - 1]:
            merged = weight[blocks - 1] + weight[blocks]
            value[blocks - 1] += (value[blocks] - value[blocks - 1]) * weight[blocks] / merged
            weight[blocks - 1] = merged
            width[blocks - 1] += width[blocks]
            blocks -= 1
        blocks += 1
    block = 0
    for category_count in range(len(beliefs.discount)):
        beliefs.discount[category_count] = value[block] / value[0]
        width[block] -= 1
        if width[block] == 0 and block < blocks - 1:
            block += 1


@inlined
def _fit_prior(beliefs: Beliefs) -> None:
    """Fit the prior to the posteriors by moment matching, weighting items by their exposure."""
    strength = beliefs.strength[0]
    weights = beliefs.by_category[0]
    sums = beliefs.by_category[1]
    clear(weights)
    clear(sums)
    all_weight = 0.5
    all_sum = 0.5 * 0.2
    spread = 0.0
    norm = 0.0
    for item in range(len(beliefs.mean)):
        category = beliefs.category[item]
        total = strength + beliefs.exposure[item]
        weight = beliefs.exposure[item] / total
        rate = beliefs.clicks[item] / total
        weights[category] += weight
        sums[category] += rate
        all_weight += weight
        all_sum += rate
        spread += (beliefs.mean[item] - beliefs.prior_mean[category]) ** 2
        norm += weight
    overall = min(max(all_sum / all_weight, 1e-4), 0.99)
    for category in range(len(weights)):
        beliefs.prior_mean[category] = min(
            (sums[category] + _CATEGORY_POOLING * overall) / (weights[category] + _CATEGORY_POOLING), 0.99
        )
    # Regularised by two pseudo-items with a wide spread.
    variance = (spread + overall**2 * (1 - overall)) / (norm + 2)
    beliefs.strength[0] = min(max(overall * (1 - overall) / variance - 1, 1.0), _MOST_PRIOR_CLICKS / overall)


@shared
def refit(beliefs: Beliefs) -> None:
    """One EM step over f, position bias, the items' posteriors and their prior."""
    _fit_discount(beliefs)
    _fit_position_bias(beliefs)
    for item in range(len(beliefs.mean)):
        beliefs.exposure[item] = beliefs.logged_views[item]
    _add_up(beliefs, 0, beliefs.exposure)
    for item in range(len(beliefs.mean)):
        update_item(beliefs, item)
    _fit_prior(beliefs)
    for item in range(len(beliefs.mean)):
        update_item(beliefs, item)
