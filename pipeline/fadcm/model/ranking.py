"""Algorithm 1: the optimal sequence for given relevance and fatigue discount.

A bandit's estimates change little from one user to the next, so a `Ranker` keeps its last sort orders and
re-sorts them. It ranks slots rather than items. A slot is a pair (category, same-category count), so when two
items of a category swap, the order of the slots stays the same.

The sort keys have 61 bits. Positive floats compare as their bit patterns do, so one key can hold a value's
leading bits next to small integers. With 100 items, values that agree to ten digits may count as equal.

    an item's key:  category | relevance      | tie-break
    a slot's key:              attractiveness | tie-break | slot

An item's tie-break is its priority reversed, so that the larger key comes first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined, shared
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import category_counts_in
from fadcm.model.sorting import sort

_MARK = 1 << 61  # set in every key, so that its bits are those of a normal float
_TINY = 1e-100  # added to f, so that items are still ordered by relevance where f = 0


class Ranker(NamedTuple):
    priority: np.ndarray  # (N,) by item: the lower number wins a tie
    item: np.ndarray  # (N,) by tie-break
    item_keys: np.ndarray  # (N,) by slot
    category_count: np.ndarray  # its rank within its category
    slot_keys: np.ndarray  # (N,) by position
    scratch: np.ndarray  # (N,)
    bits: int  # the width of a tie-break, and of a slot number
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
        scratch=np.zeros(count, np.int64),
        bits=(count - 1).bit_length(),
        category_bits=category_bits,
    )


@inlined
def _leading(value: float, unused_above: int, unused_below: int) -> np.int64:
    """The leading bits of a float, shifted to leave this many bits of a key free above and below them."""
    return np.float64(max(value, 0.0)).view(np.int64) >> (2 + unused_above) & (-1 << unused_below)


@inlined
def _low(ranker: Ranker, key: int) -> np.uint64:
    """The last field of a key: an item's tie-break, or a slot's number."""
    return np.uint64(key & ((1 << ranker.bits) - 1))


@inlined
def item_in(ranker: Ranker, slot: int) -> int:
    return ranker.item[_low(ranker, ranker.item_keys[slot])]


@inlined
def sort_categories(ranker: Ranker, relevance: np.ndarray) -> None:
    """Sort each category's items by decreasing relevance."""
    keys = ranker.item_keys
    kept = -1 << (61 - ranker.category_bits) | ((1 << ranker.bits) - 1)
    by_slot = ranker.scratch.view(np.float64)
    for slot in range(len(keys)):
        by_slot[slot] = relevance[item_in(ranker, slot)]
    for slot in range(len(keys)):
        keys[slot] = keys[slot] & kept | _leading(by_slot[slot], ranker.category_bits, ranker.bits)
    sort(keys.view(np.float64))


@inlined
def _relevance_in(ranker: Ranker, key: int) -> float:
    """The leading bits of the relevance that an item's key holds."""
    field = (1 << (61 - ranker.category_bits)) - (1 << ranker.bits)
    return np.int64((key & field) << (2 + ranker.category_bits)).view(np.float64)


@shared
def rank(ranker: Ranker, relevance: np.ndarray, discount: np.ndarray, sequence: np.ndarray) -> None:
    """Write all N items into `sequence`, by decreasing λ_j = u_j f(j's rank in its category).

    Each loop either looks values up or computes, so that those that compute become vector instructions.
    """
    sort_categories(ranker, relevance)
    bits = ranker.bits
    by_slot = ranker.scratch
    slot_discount = by_slot.view(np.float64)
    for slot in range(len(by_slot)):
        slot_discount[slot] = discount[ranker.category_count[slot]]
    for slot in range(len(by_slot)):
        key = ranker.item_keys[slot]
        attractiveness = _relevance_in(ranker, key) * (np.int64(by_slot[slot]).view(np.float64) + _TINY)
        by_slot[slot] = (
            _MARK | _leading(attractiveness, 0, 2 * bits) | np.int64(_low(ranker, key)) << bits | slot
        )
    keys = ranker.slot_keys
    for position in range(len(keys)):
        keys[position] = by_slot[_low(ranker, keys[position])]
    sort(keys.view(np.float64))
    for position in range(len(keys)):
        sequence[position] = ranker.item[_low(ranker, keys[position] >> bits)]


def algorithm_1(world: WorldArrays) -> np.ndarray:
    """All N items in order. In the paper's model this is S*; under a length cap, its prefix is optimal."""
    request = world.request
    by_relevance = np.argsort(-request.relevance, kind="stable")
    category = request.category[by_relevance]
    category_count = request.shown.counts[category] + category_counts_in(category)
    attractiveness = request.relevance[by_relevance] * world.user.discount[category_count]
    return by_relevance[np.argsort(-attractiveness, kind="stable")].astype(np.uint32)
