"""The simulated user."""

from __future__ import annotations

import numpy as np

from fadcm._jit import entry_point, inlined, random_bits, uniform
from fadcm.model.reward import depth_counters
from fadcm.model.truth import Truth


@inlined
def visit(
    truth: Truth, sequence: np.ndarray, key: np.uint64, user: int, depths: np.ndarray, clicked: np.ndarray
) -> int:
    """Walk down the sequence, fill in `clicked`, and return how many items were seen.

    A user's taste for an item and patience at a place depend on (key, user) alone, so every policy
    meets the same users, and paired differences are tight.
    """
    person = random_bits(key, user)
    depths[:] = 0
    for place in range(len(sequence)):
        item = sequence[place]
        category = truth.category[item]
        clicked[place] = uniform(person, 2 * item) < truth.discount[depths[category]] * truth.relevance[item]
        depths[category] += 1
        if uniform(person, 2 * place + 1) >= (truth.g if clicked[place] else truth.q):
            return place + 1
    return len(sequence)


@entry_point
def _visit(
    truth: Truth, sequence: np.ndarray, key: np.uint64, user: int, depths: np.ndarray, clicked: np.ndarray
) -> int:
    return visit(truth, sequence, key, user, depths, clicked)


def simulate(truth: Truth, sequence: np.ndarray, key: np.uint64, user: int) -> np.ndarray:
    """The click flags of the items that the user saw."""
    clicked = np.zeros(len(sequence), np.bool_)
    return clicked[: _visit(truth, sequence, key, user, depth_counters(truth), clicked)]
