"""One step of the click model: a user examines an item, clicks or skips it, and continues or leaves.

    click          z = f · tilted(min(u a, 1), the user class's odds ratio for clicks)
    continuation   within a page: (g after a click, q after a skip) · exit discount
    next page      at a page's end: a probability by size, number and click · its items' exit discounts

u is the item's relevance, a the position bias of its position and surface, and f the fatigue discount. The
exit discount, exp(-μh) at same-category count h, is the effect of fatigue on continuation. It applies once:
within the page if users can leave there, and otherwise to loading the next page.

Each formula is defined only here. Four loops run over them: the exact reward (`reward`), the simulated user
(`user`), the predictions for served pages (`served_pages`) and the likelihood (`estimation.fitting`).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import formula, inlined
from fadcm.model.history import History, category_count_of, push_recent, recent_matches, record


class UserArrays(NamedTuple):
    """The parameters of K latent user classes on pages of D sizes.

    The paper's model has one class, and pages of one item. Each field is filled by one of the `terms`.
    """

    class_share: np.ndarray  # (K,)
    click_odds: np.ndarray  # (K,)
    surface_bias: np.ndarray  # (K,) the click multiplier of the surface that the class is on
    bias_by_start: np.ndarray  # position bias, by the number of items on earlier pages
    bias_by_slot: np.ndarray  # (largest size,) position bias, by slot on the page
    discount: np.ndarray  # f, by same-category count
    discount_by_power: np.ndarray  # (powers, counts) f raised to each category's power
    power_of: np.ndarray  # each category's row of `discount_by_power`; the last value repeats
    discount_by_matches: np.ndarray  # the discount from the last few items, by `recent_matches`
    has_extra_fatigue: bool  # if false, the three fields above are ignored
    exit_discount: np.ndarray  # exp(-μh), by same-category count
    sizes: np.ndarray  # (D,) increasing
    size_share: np.ndarray  # (K, D)
    next_page: np.ndarray  # (K, D, page numbers, 2) after a page without a click, and with one
    within: np.ndarray  # (K, 2) q and g within a page
    leaves_within: bool  # if false, users examine every item of a page


# Position bias and fatigue at one impression


@inlined
def position_bias_at(user: UserArrays, user_class: int, start: int, slot: int) -> float:
    return user.surface_bias[user_class] * user.bias_by_start[start] * user.bias_by_slot[slot]


@inlined
def count_item(history: History, category: int) -> int:
    """Return the next item's same-category count, and add the item to the counts."""
    category_count = category_count_of(history, category)
    record(history, category)
    return category_count


@inlined
def meet(user: UserArrays, history: History, category: int) -> tuple[float, float]:
    """Return the next item's fatigue discount and exit discount, and add the item to the history."""
    category_count = count_item(history, category)
    discount = user.discount[category_count]
    if user.has_extra_fatigue:
        power = user.power_of[min(int(category), len(user.power_of) - 1)]
        discount = (
            user.discount_by_power[power, category_count]
            * user.discount_by_matches[recent_matches(history, category)]
        )
        push_recent(history, category)
    return discount, user.exit_discount[category_count]


def without_discount(user: UserArrays) -> UserArrays:
    """The same user with no fatigue in clicks."""
    return user._replace(discount=np.ones_like(user.discount), has_extra_fatigue=False)


def without_fatigue(user: UserArrays) -> UserArrays:
    """The same user with no fatigue in either clicks or continuation."""
    return without_discount(user)._replace(exit_discount=np.ones_like(user.exit_discount))


# Probabilities


@formula
def tilt_elasticity(probability: Any, odds: Any) -> Any:
    """d log `tilted` / d log probability."""
    return 1 / (1 - probability + probability * odds)


@formula
def tilted(probability: Any, odds: Any) -> Any:
    """The probability after its odds are multiplied by `odds`."""
    return probability * odds * tilt_elasticity(probability, odds)


@inlined
def base_probability(relevance: float, position_bias: float) -> float:
    """The click probability before the user's class and fatigue are applied."""
    return min(relevance * position_bias, 1.0)


@inlined
def click_probability(base_probability: float, click_odds: float, discount: float) -> float:
    """z, the probability that an examined item is clicked.

    The user's class multiplies the odds of u a rather than of u, because users who click nearly everything do
    so far down a page too.
    """
    if click_odds == 1:  # same result, without the division
        return base_probability * discount
    return tilted(base_probability, click_odds) * discount


@formula
def mean_continuation(z: Any, g: float, q: float) -> Any:
    """The continuation probability, averaged over a click (g) and a skip (q)."""
    return q + (g - q) * z


@inlined
def continuation_probability(continuation: float, exit_discount: float) -> float:
    """The probability of continuing after an item, in a model where users can leave within a page."""
    return continuation * exit_discount


@inlined
def page_exit_discount(so_far: float, exit_discount: float, leaves_within: bool) -> float:
    """Update, for one more item, the exit discount on loading the next page. It is 1 at a page's start."""
    return so_far if leaves_within else so_far * exit_discount


@inlined
def next_page_probability(next_page: float, page_exit_discount: float) -> float:
    """The probability of loading the next page, for a user who has reached the end of this one."""
    return next_page * page_exit_discount
