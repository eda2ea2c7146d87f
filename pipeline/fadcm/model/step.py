"""One step of a user: look at an item, click it or not, and go on or leave. Each formula stands here once.

    click        z = f · tilt(min(u a, 1), the kind's odds of a click)
    going on     within a page: (g after a click, q after a skip) · patience
    turning      at a page's end: its chance by size, number and click · the patience of all its items

u is the item's relevance, a the attention at its place and surface, f the discount for fatigue, and patience the
part of going on that exit fatigue leaves. Patience acts once: within the page where users leave there, else on
turning it.

The exact reward, the simulated user and the likelihood are three loops over these functions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import formula, inlined
from fadcm.model.history import History, category_count_of, note_latest, recent_matches, record


class UserArrays(NamedTuple):
    """K kinds of user on pages of D sizes. The paper's user is one kind, on pages of one item.

    Each field comes from one of the `terms`.
    """

    kind_share: np.ndarray  # (K,)
    click_odds: np.ndarray  # (K,)
    surface_bias: np.ndarray  # (K,) the level of the surface that it is on
    bias_by_start: np.ndarray  # by the number of items on earlier pages
    bias_by_slot: np.ndarray  # (largest size,) by the number of earlier items on this page
    discount: np.ndarray  # by depth: f
    discount_by_power: np.ndarray  # (powers, depths) f for the categories that have a power of their own
    power_of: np.ndarray  # by category, its row there; the last value holds on
    discount_by_matches: np.ndarray  # see `recent_matches`
    has_extra_fatigue: bool  # otherwise those three are not looked at
    exit_discount: np.ndarray  # by depth: exp(-μh)
    sizes: np.ndarray  # (D,) rising
    size_share: np.ndarray  # (K, D)
    next_page: np.ndarray  # (K, D, page numbers, 2) after a page without a click, and with one
    within: np.ndarray  # (K, 2) q and g within a page
    leaves_within: bool  # otherwise a page is read to its end


# What the terms make of an impression


@inlined
def position_bias_at(user: UserArrays, kind: int, start: int, slot: int) -> float:
    return user.surface_bias[kind] * user.bias_by_start[start] * user.bias_by_slot[slot]


@inlined
def meet(user: UserArrays, history: History, category: int) -> tuple[float, float]:
    """The discount and the patience at the session's next item, which then becomes part of its history."""
    category_count = category_count_of(history, category)
    record(history, category)
    discount = user.discount[category_count]
    if user.has_extra_fatigue:
        power = user.power_of[min(int(category), len(user.power_of) - 1)]
        discount = (
            user.discount_by_power[power, category_count]
            * user.discount_by_matches[recent_matches(history, category)]
        )
        note_latest(history, category)
    return discount, user.exit_discount[category_count]


def without_discount(user: UserArrays) -> UserArrays:
    return user._replace(discount=np.ones_like(user.discount), has_extra_fatigue=False)


def without_fatigue(user: UserArrays) -> UserArrays:
    """A user whom `meet` never tires."""
    return without_discount(user)._replace(exit_discount=np.ones_like(user.exit_discount))


# The chances


@formula
def tilt_elasticity(probability: Any, odds: Any) -> Any:
    """d log `tilted` / d log chance."""
    return 1 / (1 - probability + probability * odds)


@formula
def tilted(probability: Any, odds: Any) -> Any:
    """The chance whose odds are this many times as high."""
    return probability * odds * tilt_elasticity(probability, odds)


@inlined
def base_probability(relevance: float, attention: float) -> float:
    """The chance of a click before the user's kind and fatigue come in."""
    return min(relevance * attention, 1.0)


@inlined
def click_probability(base_probability: float, click_odds: float, discount: float) -> float:
    """z, for an item that is looked at.

    The kind tilts the odds of u a, and not of u: those who click nearly everything do so far down a page too.
    """
    if click_odds == 1:  # the same, without a division
        return base_probability * discount
    return tilted(base_probability, click_odds) * discount


@formula
def mean_continuation(z: Any, g: float, q: float) -> Any:
    """g or q, before it is known whether the item is clicked."""
    return q + (g - q) * z


@inlined
def continuation_probability(continuation: float, exit_discount: float) -> float:
    """Of staying after an item, where users leave within a page."""
    return continuation * exit_discount


@inlined
def page_exit_discount(so_far: float, exit_discount: float, leaves_within: bool) -> float:
    """What is left for turning the page, after one more of its items. It starts at 1."""
    return so_far if leaves_within else so_far * exit_discount


@inlined
def next_page_probability(next_page: float, page_exit_discount: float) -> float:
    """Of asking for another page, for a user who has stayed to the end of this one."""
    return next_page * page_exit_discount
