"""Algorithm 1: the best sequence for given relevance and discount.

Estimates move little from one user to the next, so a `Ranker` keeps its last order and repairs it by
insertion, in about N steps. It orders slots (category, depth) rather than items: when two items of a
category swap, the slots stay where they were.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point, inlined
from fadcm.model.truth import Truth


class Ranker(NamedTuple):
    """Slots start[c] .. start[c + 1] - 1 hold the items of category c, best first."""

    start: np.ndarray  # (K + 1,)
    item: np.ndarray  # (N,) the item in each slot
    depth: np.ndarray  # (N,) the slot's place in its category
    order: np.ndarray  # (N,) slots, by falling attractiveness
    priority: np.ndarray  # (N,) by item: the lower number wins a tie
    key: np.ndarray  # (N,) scratch: what is being sorted on


def new_ranker(category: np.ndarray, priority: np.ndarray) -> Ranker:
    item = np.lexsort((priority, category))
    start = np.concatenate([[0], np.cumsum(np.bincount(category))])
    depth = np.arange(len(item)) - start[category[item]]
    order = np.argsort(depth, kind="stable")
    indices = (array.astype(np.uint32) for array in (start, item, depth, order, priority))
    return Ranker._make([*indices, np.zeros(len(item))])


@inlined
def _wins_tie(ranker: Ranker, relevance: np.ndarray, item: int, rival: int) -> bool:
    if relevance[item] != relevance[rival]:
        return relevance[item] > relevance[rival]
    return ranker.priority[item] < ranker.priority[rival]


@inlined
def sort_categories(ranker: Ranker, relevance: np.ndarray) -> None:
    """Order each category's items by falling relevance."""
    items, keys = ranker.item, ranker.key
    for category in range(len(ranker.start) - 1):
        first = np.int64(ranker.start[category])
        for slot in range(first, np.int64(ranker.start[category + 1])):
            item = items[slot]
            key = relevance[item]
            to = slot
            while to > first and key >= keys[to - 1]:
                if key == keys[to - 1] and ranker.priority[item] > ranker.priority[items[to - 1]]:
                    break
                items[to], keys[to] = items[to - 1], keys[to - 1]
                to -= 1
            items[to], keys[to] = item, key


@inlined
def _counting_sort(members: np.ndarray, values: np.ndarray, scratch: np.ndarray) -> None:
    """Put `members` nearly in order of falling values[member], by dealing them into as many bins."""
    held, bins, next_place, count = scratch[0], scratch[1], scratch[2], len(members)
    least, most = np.inf, -np.inf
    for place in range(count):
        held[place], next_place[place + 1] = members[place], 0
        least, most = min(least, values[held[place]]), max(most, values[held[place]])
    scale = (count - 1) / max(most - least, 1e-200)
    for place in range(count):
        bins[place] = int((most - values[held[place]]) * scale)
        next_place[bins[place] + 1] += 1
    next_place[0] = 0
    for place in range(count):
        next_place[place + 1] += next_place[place]
    for place in range(count):
        members[next_place[bins[place]]] = held[place]
        next_place[bins[place]] += 1


@inlined
def presort(ranker: Ranker, relevance: np.ndarray, discount: np.ndarray, scratch: np.ndarray) -> None:
    """To go before `rank` when relevance has changed wholesale, and insertion alone would take N² steps.

    `scratch` is (3, N + 1) unsigned integers.
    """
    for category in range(len(ranker.start) - 1):
        _counting_sort(ranker.item[ranker.start[category] : ranker.start[category + 1]], relevance, scratch)
    sort_categories(ranker, relevance)
    for slot in range(len(ranker.item)):
        ranker.key[slot] = relevance[ranker.item[slot]] * discount[ranker.depth[slot]]
    _counting_sort(ranker.order, ranker.key, scratch)


@inlined
def rank(ranker: Ranker, relevance: np.ndarray, discount: np.ndarray, sequence: np.ndarray) -> None:
    """Write all N items into `sequence`, by falling λ_j = u_j f(j's rank in its category)."""
    sort_categories(ranker, relevance)
    order, keys = ranker.order, ranker.key
    for place in range(len(order)):
        slot = order[place]
        item = ranker.item[slot]
        key = relevance[item] * discount[ranker.depth[slot]]
        to = place
        while to > 0 and key >= keys[to - 1]:
            if key == keys[to - 1] and not _wins_tie(ranker, relevance, item, sequence[to - 1]):
                break
            order[to], keys[to], sequence[to] = order[to - 1], keys[to - 1], sequence[to - 1]
            to -= 1
        order[to], keys[to], sequence[to] = slot, key, item


@entry_point
def _rank(ranker: Ranker, relevance: np.ndarray, discount: np.ndarray, sequence: np.ndarray) -> None:
    rank(ranker, relevance, discount, sequence)


def algorithm_1(truth: Truth) -> np.ndarray:
    """All N items. In the paper's model this is S*, and under a length cap its head is."""
    sequence = np.zeros(len(truth.relevance), np.uint32)
    _rank(new_ranker(truth.category, np.arange(len(sequence))), truth.relevance, truth.discount, sequence)
    return sequence
