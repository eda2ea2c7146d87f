"""How an item's slot on a page scales its click probability.

Item i on a page is clicked with probability θ · m(x). θ is free for every page and item, so it holds the user's taste,
the time and the earlier pages. x describes the slot, and log m(x) is a sum of terms that all items share:

    position bias       one for each position
    fatigue             one for each same-category count h, and h times a rate for each common category
    recent fatigue      one for each of the three slots above that holds the same category
    leaving             one times the summed click rates of the items above

m is 1 in the first slot. Rotating a shuffled page gives an order that was just as likely. So a click, divided by the
mean of m over the item's slots in all rotations of its page, is an unbiased estimate of θ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined
from fadcm.model.history import (
    RECENT,
    History,
    category_count_of,
    forget,
    push_recent,
    recent_matches,
    record,
)

assert RECENT == 3  # `terms_of` lists each


class SlotModel(NamedTuple):
    """The coefficients of log m, and the index of each term's. Coefficient 0 is zero, and stands for no term."""

    coefficients: np.ndarray
    of_position: np.ndarray  # (longest page,)
    of_count: np.ndarray  # (longest page,)
    of_category: np.ndarray  # (categories,)
    of_recent: int  # the first of RECENT
    of_leaving: int
    click_rate: np.ndarray  # (FOLDS, N) each item's in the first slot, from the other folds


class Slots(NamedTuple):
    """x and m(x), by position. Each array is as long as the longest page."""

    category: np.ndarray
    category_count: np.ndarray
    matches: np.ndarray  # see `recent_matches`
    rates_above: np.ndarray
    factor: np.ndarray


def new_slots(length: int) -> Slots:
    return Slots(
        category=np.zeros(length, np.uint32),
        category_count=np.zeros(length, np.uint32),
        matches=np.zeros(length, np.uint32),
        rates_above=np.zeros(length),
        factor=np.zeros(length),
    )


N_TERMS = RECENT + 4


@inlined
def terms_of(model: SlotModel, slots: Slots, position: int) -> tuple[tuple[int, float], ...]:
    """The terms of log m in one slot: each coefficient's index, and the value that it is multiplied by."""
    category_count = slots.category_count[position]
    matches = slots.matches[position]
    return (
        (model.of_position[position], 1.0),
        (model.of_count[category_count], 1.0),
        (model.of_category[slots.category[position]], float(category_count)),
        (model.of_recent, float(matches & 1)),
        (model.of_recent + 1, float(matches >> 1 & 1)),
        (model.of_recent + 2, float(matches >> 2 & 1)),
        (model.of_leaving, slots.rates_above[position]),
    )


@inlined
def _set_factor(model: SlotModel, slots: Slots, position: int) -> None:
    total = 0.0
    for index, value in terms_of(model, slots, position):
        total += model.coefficients[index] * value
    slots.factor[position] = math.exp(total)


@inlined
def add_terms(model: SlotModel, slots: Slots, position: int, weight: float, sums: np.ndarray) -> None:
    """Add weight times the gradient of log m in one slot."""
    for index, value in terms_of(model, slots, position):
        sums[index] += weight * value


@inlined
def describe_page(
    model: SlotModel, category: np.ndarray, fold: int, items: np.ndarray, history: History, slots: Slots
) -> None:
    """Fill `slots` for a page that shows these items in order."""
    rates_above = 0.0
    for position in range(len(items)):
        own = category[items[position]]
        slots.category[position] = own
        slots.category_count[position] = category_count_of(history, own)
        slots.matches[position] = recent_matches(history, own)
        slots.rates_above[position] = rates_above
        _set_factor(model, slots, position)
        record(history, own)
        push_recent(history, own)
        rates_above += model.click_rate[fold, items[position]]
    forget(history, slots.category[: len(items)])


@inlined
def describe_rotations(
    model: SlotModel, category: np.ndarray, fold: int, items: np.ndarray, logged_at: int, slots: Slots
) -> float:
    """Fill `slots` for one item of a page, in the rotation that puts it at each position. Returns the mean of m."""
    own = category[items[logged_at]]
    category_count = 0
    matches = 0
    rates_above = 0.0
    total = 0.0
    for position in range(len(items)):
        slots.category[position] = own
        slots.category_count[position] = category_count
        slots.matches[position] = matches
        slots.rates_above[position] = rates_above
        _set_factor(model, slots, position)
        total += slots.factor[position]
        next_on_top = items[logged_at - position - 1]  # a negative index wraps around
        if category[next_on_top] == own:
            category_count += 1
            matches |= (position < RECENT) << min(position, RECENT)
        rates_above += model.click_rate[fold, next_on_top]
    return total / len(items)
