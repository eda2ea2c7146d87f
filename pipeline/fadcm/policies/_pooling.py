"""What Thompson sampling shares across items: f, attention and the prior on relevance. One EM step a refit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm._jit import clear, inlined, shared
from fadcm.policies._compiled import largest_category
from fadcm.policies.interface import Problem

_COUNTS = 32  # deeper views are pooled with the last
PLACES = 128  # later views are pooled with the last
_RATE_GUESS = 0.05  # the mean of a weak normal prior on λ
_RATE_PRECISION = 30.0  # of that prior
_SMOOTHING_CLICKS = 6.0  # what the exponential is worth at each depth, against the clicks seen there
_CATEGORY_POOLING = 100.0  # what the overall mean is worth in a category's, in well-known items
_MOST_PRIOR_CLICKS = 6.0  # so that the prior never takes all items for equal
_MIN_POSITION_BIAS = 1e-3


class Views(NamedTuple):
    """Counts by item, depth and place. Few such cells are ever used, so those are listed."""

    number: np.ndarray  # (N, H, P) in the list, from 1
    used: np.ndarray  # (1,)
    where: np.ndarray  # (cells, 3)
    seen: np.ndarray  # (cells,)


class Beliefs(NamedTuple):
    category: np.ndarray  # (N,)
    views: Views
    logged_views: np.ndarray  # (N,) of a warm start
    clicks: np.ndarray  # (N,)
    clicks_by_count: np.ndarray  # (H,)
    place_clicks: np.ndarray  # (P,)
    place_views: np.ndarray  # (P,)
    exposure: np.ndarray  # (N,) Σ views f(h) a(place)
    mean: np.ndarray  # (N,) posterior mean of u
    variation: np.ndarray  # (N,) posterior standard deviation over the mean
    prior_mean: np.ndarray  # (K,)
    strength: np.ndarray  # (1,) the prior's worth in impressions
    rate: np.ndarray  # (1,) λ: f is shrunk towards exp(-λh) times `logged_discount`
    logged_discount: np.ndarray  # (H,) flat without a warm start
    rate_prior: tuple[float, float]  # mean and precision
    discount: np.ndarray  # (largest category,) f
    attention: np.ndarray  # (P,) a
    by_count: np.ndarray  # (4, H) scratch
    by_place: np.ndarray  # (P,) scratch
    by_category: np.ndarray  # (2, K) scratch


def new_beliefs(problem: Problem) -> Beliefs:
    items = problem.n_items
    largest = largest_category(problem)
    categories = int(problem.category.max()) + 1
    category_counts = min(largest, _COUNTS)
    places = min(problem.max_length, PLACES)
    log = problem.experience
    cells = items * category_counts * places
    return Beliefs(
        category=problem.category,
        views=Views(
            np.zeros((items, category_counts, places), np.uint32),
            np.zeros(1, np.int64),
            np.empty((cells, 3), np.uint32),
            np.empty(cells),
        ),
        logged_views=log.views.astype(float) if log else np.zeros(items),
        clicks=log.clicks.astype(float) if log else np.zeros(items),
        place_clicks=np.zeros(places),
        place_views=np.zeros(places),
        logged_discount=log.discount[:category_counts].clip(1e-6) if log else np.ones(category_counts),
        rate_prior=(0.0, 10 * _RATE_PRECISION) if log else (_RATE_GUESS, _RATE_PRECISION),
        attention=np.ones(places),
        by_place=np.zeros(places),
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
    """The mean and relative spread of the item's Beta posterior."""
    strength = beliefs.strength[0]
    total = strength + max(beliefs.exposure[item], beliefs.clicks[item])
    mean = (strength * beliefs.prior_mean[beliefs.category[item]] + beliefs.clicks[item]) / total
    beliefs.mean[item] = mean
    beliefs.variation[item] = math.sqrt((1 - mean) / (mean * (total + 1)))


@inlined
def observe(beliefs: Beliefs, item: int, category_count: int, place: int, click: bool) -> None:
    views = beliefs.views
    category_count = min(category_count, views.number.shape[1] - 1)
    place = min(place, views.number.shape[2] - 1)
    if views.number[item, category_count, place] == 0:
        cell = views.used[0]
        views.where[cell, 0] = item
        views.where[cell, 1] = category_count
        views.where[cell, 2] = place
        views.seen[cell] = 0.0
        views.number[item, category_count, place] = cell + 1
        views.used[0] = cell + 1
    views.seen[views.number[item, category_count, place] - 1] += 1
    beliefs.exposure[item] += beliefs.discount[category_count] * beliefs.attention[place]
    beliefs.clicks[item] += click
    beliefs.clicks_by_count[category_count] += click
    beliefs.place_clicks[place] += click
    beliefs.place_views[place] += 1
    update_item(beliefs, item)


@inlined
def _add_up(beliefs: Beliefs, by: int, sums: np.ndarray) -> None:
    """Adds the views of each item (0), depth (1) or place (2), weighted by the factors of the other two."""
    views = beliefs.views
    for cell in range(views.used[0]):
        u = 1.0 if by == 0 else beliefs.mean[views.where[cell, 0]]
        f = 1.0 if by == 1 else beliefs.discount[views.where[cell, 1]]
        a = 1.0 if by == 2 else beliefs.attention[views.where[cell, 2]]
        sums[views.where[cell, by]] += views.seen[cell] * u * f * a


@inlined
def discount_variation(beliefs: Beliefs, category_count: int) -> float:
    """The standard deviation of f(h) over its value. A depth that is never tried stays in doubt."""
    clicks = beliefs.clicks_by_count[min(category_count, len(beliefs.clicks_by_count) - 1)]
    return math.sqrt(1 / (clicks + _SMOOTHING_CLICKS) + 1 / (beliefs.clicks_by_count[0] + _SMOOTHING_CLICKS))


@inlined
def _fit_position_bias(beliefs: Beliefs) -> None:
    """a = clicks / expected clicks, shrunk to that of the place before. It is flat until places clearly differ."""
    expected = beliefs.by_place
    clicks = beliefs.place_clicks
    attention = beliefs.attention
    clear(expected)
    _add_up(beliefs, 2, expected)
    all_clicks = 1.0
    all_expected = 1.0
    is_warm = beliefs.logged_views[0] > 0
    for place in range(len(expected)):
        all_clicks += clicks[place]
        all_expected += expected[place]
    level = all_clicks / all_expected
    excess = 0.0
    places = 0.0
    for place in range(len(expected)):
        excess += (clicks[place] - level * expected[place]) ** 2 / (level * expected[place] + 1)
        places += level * expected[place] / (level * expected[place] + 1)
    excess -= places + 3 * math.sqrt(2 * places + 1)  # χ², less what chance could give
    strength = 0.6 * all_clicks / max(excess, 1e-9)
    before = 1.0
    for place in range(len(expected)):
        if excess > 0:
            before = (clicks[place] + strength * before) / (level * expected[place] + strength)
        attention[place] = max(before * (level if is_warm else 1.0), _MIN_POSITION_BIAS)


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
    """f(h) = clicks / expected clicks at depth h, shrunk to the exponential and made non-increasing."""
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
    """Match the prior's moments to the posteriors', weighting items by how much they have shown."""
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
    variance = (spread + overall**2 * (1 - overall)) / (norm + 2)  # as if two items had shown a wide spread
    beliefs.strength[0] = min(max(overall * (1 - overall) / variance - 1, 1.0), _MOST_PRIOR_CLICKS / overall)


@shared
def refit(beliefs: Beliefs) -> None:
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
