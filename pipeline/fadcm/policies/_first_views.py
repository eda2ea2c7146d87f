"""Equation 3: upper confidence bounds on relevance u and on the fatigue discount f.

u is estimated from impressions that were the first of their category, and f from the others. With L = radius²
log t, C_ij the clicks on item j at same-category count i, and w_j = sqrt(L / T_0j):

    u_j^UCB = û_j + sqrt(2) w_j
    f_i^UCB = (1 / T_i) Σ_j C_ij [1/û_j + 1(û_j ≥ w_j) (1 - w_j/û_j) w_j/û_j²] + sqrt(L / T_i)

The bracket is a_j + b_j sqrt(L) - c_j L, where a, b and c change only when û_j does or when the indicator
flips. So three running sums for each i replace the sum over items.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined
from fadcm.policies._candidates import Candidates, item_at, used_length
from fadcm.policies._compiled import at_least, largest_category
from fadcm.policies.interface import Problem


class FirstViews(NamedTuple):
    views: np.ndarray  # (N,) T_0j
    clicks: np.ndarray  # (N, M + 1) C_ij
    max_clicked_count: np.ndarray  # (N,) the largest i with C_ij > 0
    mean: np.ndarray  # (N,) û_j, and 1 while unseen
    width: np.ndarray  # (N,) 1 / sqrt(T_0j)
    terms: np.ndarray  # (3, N) a_j, b_j, c_j
    expires: np.ndarray  # (N,) the indicator holds while L ≤ û_j² T_0j; infinite once it is off
    next_expiry: np.ndarray  # (1,) a lower bound on `expires`
    level: np.ndarray  # (1,) the last L, which only grows
    views_by_count: np.ndarray  # (M + 1,) T_i
    sums: np.ndarray  # (3, M + 1) Σ_j C_ij a_j, Σ_j C_ij b_j and Σ_j C_ij c_j
    relevance_bound: np.ndarray  # (N,)
    discount_bound: np.ndarray  # (largest category,)


def new_first_views(problem: Problem, m: int | None) -> FirstViews:
    """Empty statistics. `m` is the paper's M: f is taken as constant from that same-category count on."""
    items = problem.n_items
    largest = largest_category(problem)
    category_counts = min(largest, problem.max_length, largest if m is None else int(at_least("m", m)) + 1)
    return FirstViews(
        views=np.zeros(items),
        clicks=np.zeros((items, category_counts)),
        max_clicked_count=np.zeros(items, np.int64),
        mean=np.ones(items),
        width=np.zeros(items),
        terms=np.zeros((3, items)),
        expires=np.full(items, np.inf),
        next_expiry=np.full(1, np.inf),
        level=np.zeros(1),
        views_by_count=np.zeros(category_counts),
        sums=np.zeros((3, category_counts)),
        relevance_bound=np.ones(items),
        discount_bound=np.ones(largest),
    )


@inlined
def _set_terms(seen: FirstViews, item: int, a: float, b: float, c: float) -> None:
    change_a = a - seen.terms[0, item]
    change_b = b - seen.terms[1, item]
    change_c = c - seen.terms[2, item]
    seen.terms[0, item] = a
    seen.terms[1, item] = b
    seen.terms[2, item] = c
    for category_count in range(1, seen.max_clicked_count[item] + 1):
        seen.sums[0, category_count] += change_a * seen.clicks[item, category_count]
        seen.sums[1, category_count] += change_b * seen.clicks[item, category_count]
        seen.sums[2, category_count] += change_c * seen.clicks[item, category_count]


@inlined
def _observe_first(seen: FirstViews, item: int, click: bool) -> None:
    seen.views[item] += 1
    seen.clicks[item, 0] += click
    mean = seen.clicks[item, 0] / seen.views[item]
    width = 1 / math.sqrt(seen.views[item])
    seen.mean[item] = mean
    seen.width[item] = width
    if mean > 0:  # an item with û = 0 adds nothing to f
        a = 1 / mean
        expires = mean * seen.clicks[item, 0]
        is_on = expires >= seen.level[0]
        _set_terms(seen, item, a, is_on * a * a * width, is_on * a * a * a * width * width)
        seen.expires[item] = expires if is_on else np.inf
        seen.next_expiry[0] = min(seen.next_expiry[0], seen.expires[item])


@inlined
def observe(seen: FirstViews, shown: np.ndarray, category_counts: np.ndarray, clicked: np.ndarray) -> None:
    for position in range(len(shown)):
        item = shown[position]
        category_count = min(int(category_counts[position]), len(seen.views_by_count) - 1)
        if category_count == 0:
            _observe_first(seen, item, clicked[position])
            continue
        seen.views_by_count[category_count] += 1
        if clicked[position]:
            seen.clicks[item, category_count] += 1
            seen.max_clicked_count[item] = max(seen.max_clicked_count[item], category_count)
            for term in range(3):
                seen.sums[term, category_count] += seen.terms[term, item]


@inlined
def _expire(seen: FirstViews, level: float) -> None:
    """Switch off the indicator of every item with û_j < w_j."""
    next_expiry = np.inf
    for item in range(len(seen.expires)):
        if seen.expires[item] < level:
            _set_terms(seen, item, seen.terms[0, item], 0.0, 0.0)
            seen.expires[item] = np.inf
        next_expiry = min(next_expiry, seen.expires[item])
    seen.next_expiry[0] = next_expiry


@inlined
def update_bounds(seen: FirstViews, level: float, candidates: Candidates | None, items: int) -> None:
    """Equation 3 at L = level for that many candidates, clipped to 1, with f made non-increasing.

    Level 0 gives û and f̂.
    """
    seen.level[0] = level
    if seen.next_expiry[0] < level:
        _expire(seen, level)
    root = math.sqrt(level)
    scale = math.sqrt(2 * level)
    for index in range(items):
        item = item_at(candidates, index)
        seen.relevance_bound[item] = min(1.0, seen.mean[item] + scale * seen.width[item])
    bound = seen.discount_bound
    known = len(seen.views_by_count)
    for category_count in range(known):
        views = seen.views_by_count[category_count]
        total = (
            seen.sums[0, category_count]
            + seen.sums[1, category_count] * root
            - seen.sums[2, category_count] * level
        )
        bound[category_count] = total / views + math.sqrt(level / views) if views > 0 else 1.0
    least = 1.0
    for category_count in range(used_length(candidates, bound)):
        if category_count < known:
            least = min(least, bound[category_count])
        bound[category_count] = least
