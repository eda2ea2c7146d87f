"""The optimal order: Algorithm 1 for the paper's model, and a search for models with further terms.

If there are few possible lists, all are scored. Otherwise a local search applies the best swap or move at
each position in turn, until none improves the reward. The result is never worse than Algorithm 1's, but is
not guaranteed to be optimal.
"""

from __future__ import annotations

import math
from itertools import permutations

import numpy as np

from fadcm.model.arrays import WorldArrays
from fadcm.model.ranking import algorithm_1
from fadcm.model.reward import Buffers, buffers_for, click_probabilities, rewards_of
from fadcm.model.step import without_discount, without_fatigue

_MOST_LISTS_TO_TRY = 50_000
_NEAR = 8  # the search pairs an item with this many next items, and this many of closest relevance
_MIN_IMPROVEMENT = 1e-7  # relative to the reward


def _neighbours(world: WorldArrays, order: np.ndarray, position: int) -> np.ndarray:
    """Orders one step away: this position's item swaps with a later item, or one moves next to the other."""
    later = order[position + 1 :]
    alike = np.argsort(
        np.abs(world.request.relevance[later] - world.request.relevance[order[position]]), kind="stable"
    )[:_NEAR]
    first_of_category = np.sort(np.unique(world.request.category[later], return_index=True)[1])[: 4 * _NEAR]
    nearby = np.arange(min(_NEAR, len(later)))
    other = (position + 1 + np.unique(np.concatenate([nearby, alike, first_of_category])))[:, None]
    at = np.arange(len(order))
    between = (position <= at) & (at <= other)
    swapped = np.where(at == position, other, np.where(at == other, position, at))
    behind = np.where(at == other, position, at + between)
    in_front = np.where(at == position, other, at - between)
    return order[np.vstack([swapped, behind, in_front])]


def _by_examination(world: WorldArrays, order: np.ndarray) -> np.ndarray:
    """Rearrange a ranking so that the best items take the positions that are examined most."""
    alike = np.full(len(order), world.request.relevance.mean())
    undiscounted = world._replace(user=without_discount(world.user))
    examination = click_probabilities(undiscounted.with_relevance(alike), order)
    placed = order.copy()
    placed[np.argsort(-examination, kind="stable")] = order[: world.length]
    return placed


def _hill_climb(world: WorldArrays, order: np.ndarray, buffers: Buffers) -> np.ndarray:
    """Apply the best swap or move at each position in turn, until none raises the expected reward."""
    best = rewards_of(world, order[None], buffers)[0]
    has_improved = True
    while has_improved:
        has_improved = False
        remaining_clicks = np.cumsum(click_probabilities(world, order)[::-1])[::-1]
        for position in np.flatnonzero(
            remaining_clicks[: len(order) - 1] >= 10 * _MIN_IMPROVEMENT * best
        ).tolist():
            neighbours = _neighbours(world, order, position)
            rewards = rewards_of(world, neighbours, buffers)
            if rewards.max() > best * (1 + _MIN_IMPROVEMENT):
                order = neighbours[rewards.argmax()]
                best = rewards.max()
                has_improved = True
    return order


def local_search(world: WorldArrays) -> np.ndarray:
    """The best order of all N items that local search finds, starting from Algorithm 1."""
    buffers = buffers_for(world)
    plain = algorithm_1(world)
    starts = np.array([plain, _by_examination(world, plain)])
    return _hill_climb(world, starts[rewards_of(world, starts, buffers).argmax()], buffers)


def optimal_sequence(world: WorldArrays) -> np.ndarray:
    """The list with the highest expected reward, or the best found where only local search is feasible."""
    if world.is_papers:
        return algorithm_1(world)[: world.length]
    if math.perm(world.items, world.length) > _MOST_LISTS_TO_TRY:
        return local_search(world)[: world.length]
    lists = np.array(list(permutations(algorithm_1(world), world.length)))
    return lists[rewards_of(world, lists).argmax()]


def fatigue_blind_sequence(world: WorldArrays) -> np.ndarray:
    """The optimal list for someone who knows all the model's parameters but ignores fatigue."""
    if world.is_papers:
        return np.argsort(-world.request.relevance, kind="stable")[: world.length]
    return optimal_sequence(world._replace(user=without_fatigue(world.user)))
