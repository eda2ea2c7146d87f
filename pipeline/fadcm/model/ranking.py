"""Algorithm 1: the best sequence for given relevance and discount.

Estimates move little from one user to the next, so a `Ranker` keeps its last orders. It ranks slots
(category, depth) rather than items: when two items of a category swap, the slots stay where they were.

What it sorts are keys of 61 bits. Positive floats compare as their bits do, so a key can hold a value's
leading bits beside small integers. With 100 items, values that agree to ten digits may count as equal.

    an item's key:  category | relevance      | lot
    a slot's key:              attractiveness | lot | slot

An item's lot is its priority reversed, so that the larger key comes first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined, shared
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import category_counts_in
from fadcm.model.sorting import sort

_MARK = 1 << 61  # set in every key, which makes it an ordinary float
_TINY = 1e-100  # stands for f = 0, so that relevance still tells there


class Ranker(NamedTuple):
    priority: np.ndarray  # (N,) by item: the lower number wins a tie
    item: np.ndarray  # (N,) by lot
    item_keys: np.ndarray  # (N,) by slot
    category_count: np.ndarray  # (N,) by slot: its place in its category
    slot_keys: np.ndarray  # (N,) by place
    bits: int  # of a lot, or a slot
    category_bits: int


def new_ranker(category: np.ndarray, priority: np.ndarray) -> Ranker:
    count = len(category)
    category_bits = int(category.max()).bit_length()
    keys = _MARK | category.astype(np.int64) << (61 - category_bits) | (count - 1 - priority)
    keys = -np.sort(-keys)
    category_count = category_counts_in((keys ^ _MARK) >> (61 - category_bits))
    return Ranker(
        priority=priority,
        item=np.argsort(-priority).astype(np.uint32),
        item_keys=keys,
        category_count=category_count,
        slot_keys=np.argsort(category_count, kind="stable").astype(np.int64),
        bits=(count - 1).bit_length(),
        category_bits=category_bits,
    )


@inlined
def _leading(value: float, unused_above: int, unused_below: int) -> np.int64:
    return np.float64(max(value, 0.0)).view(np.int64) >> (2 + unused_above) & (-1 << unused_below)


@inlined
def _low(ranker: Ranker, key: int) -> np.uint64:
    return np.uint64(key & ((1 << ranker.bits) - 1))


@inlined
def item_in(ranker: Ranker, slot: int) -> int:
    return ranker.item[_low(ranker, ranker.item_keys[slot])]


@inlined
def sort_categories(ranker: Ranker, relevance: np.ndarray) -> None:
    """Order each category's items by falling relevance."""
    keys = ranker.item_keys
    kept = -1 << (61 - ranker.category_bits) | ((1 << ranker.bits) - 1)
    for slot in range(len(keys)):
        keys[slot] = keys[slot] & kept | _leading(
            relevance[item_in(ranker, slot)], ranker.category_bits, ranker.bits
        )
    sort(keys.view(np.float64))


@shared
def rank(ranker: Ranker, relevance: np.ndarray, discount: np.ndarray, sequence: np.ndarray) -> None:
    """Write all N items into `sequence`, by falling λ_j = u_j f(j's rank in its category)."""
    sort_categories(ranker, relevance)
    keys = ranker.slot_keys
    bits = ranker.bits
    for place in range(len(keys)):
        slot = _low(ranker, keys[place])
        lot = _low(ranker, ranker.item_keys[slot])
        attractiveness = relevance[ranker.item[lot]] * (discount[ranker.category_count[slot]] + _TINY)
        keys[place] = _MARK | _leading(attractiveness, 0, 2 * bits) | np.int64(lot) << bits | np.int64(slot)
    sort(keys.view(np.float64))
    for place in range(len(keys)):
        sequence[place] = ranker.item[_low(ranker, keys[place] >> bits)]


def algorithm_1(world: WorldArrays) -> np.ndarray:
    """All N items. In the paper's model this is S*, and under a length cap its head is."""
    request = world.request
    by_relevance = np.argsort(-request.relevance, kind="stable")
    category = request.category[by_relevance]
    category_count = request.shown.counts[category] + category_counts_in(category)
    attractiveness = request.relevance[by_relevance] * world.user.discount[category_count]
    return by_relevance[np.argsort(-attractiveness, kind="stable")].astype(np.uint32)
