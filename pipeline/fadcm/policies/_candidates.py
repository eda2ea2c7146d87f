"""The items that a built-in policy chooses among: a request's candidates, or None for the whole catalogue.

Numba compiles the two cases separately, so replay in a simulator pays nothing for candidates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined, shared
from fadcm.model.history import History, category_count_of, forget, new_history, record
from fadcm.model.ranking import Ranker, rank
from fadcm.policies.interface import Problem


class Candidates(NamedTuple):
    items: np.ndarray  # (n,)
    length: int  # how many of them are shown, at most n
    category: np.ndarray  # (N,)
    history: History  # scratch, empty between calls
    shown_categories: np.ndarray  # scratch, at least (length,)


def candidates_of(problem: Problem, items: np.ndarray) -> Candidates:
    length = min(problem.max_length, len(items))
    category = problem.category.astype(np.uint32, copy=False)
    history = new_history(int(category.max()) + 1)
    return Candidates(items, length, category, history, np.zeros(length, np.uint32))


@inlined
def item_at(candidates: Candidates | None, index: int) -> int:
    if candidates is None:
        return index
    return candidates.items[index]


@inlined
def used_length(candidates: Candidates | None, array: np.ndarray) -> int:
    """How much a ranking uses of an array that is indexed by position or by same-category count."""
    if candidates is None:
        return len(array)
    return min(candidates.length, len(array))


@shared
def rank_candidates(
    candidates: Candidates,
    priority: np.ndarray,
    relevance: np.ndarray,
    discount: np.ndarray,
    sequence: np.ndarray,
) -> None:
    """Algorithm 1 on the candidates: each position gets the remaining item with the largest u f(h).

    Only the positions that are shown are sorted. Ties go to the larger u, and then to the lower priority number.
    """
    history = candidates.history
    for index in range(len(sequence)):
        sequence[index] = candidates.items[index]
    for position in range(candidates.length):
        best = position
        most = (-1.0, -1.0, 0)
        for index in range(position, len(sequence)):
            item = sequence[index]
            category_count = min(category_count_of(history, candidates.category[item]), len(discount) - 1)
            key = (relevance[item] * discount[category_count], relevance[item], -priority[item])
            if key > most:
                best = index
                most = key
        sequence[position], sequence[best] = sequence[best], sequence[position]
        candidates.shown_categories[position] = candidates.category[sequence[position]]
        record(history, candidates.shown_categories[position])
    forget(history, candidates.shown_categories[: candidates.length])


@inlined
def rank_among(
    candidates: Candidates | None,
    ranker: Ranker,
    relevance: np.ndarray,
    discount: np.ndarray,
    sequence: np.ndarray,
) -> None:
    """Write the candidates into `sequence` in the order of Algorithm 1."""
    if candidates is None:
        rank(ranker, relevance, discount, sequence)
    else:
        rank_candidates(candidates, ranker.priority, relevance, discount, sequence)
