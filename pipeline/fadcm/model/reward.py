"""Click probabilities and the exact expected reward of a sequence."""

from __future__ import annotations

from typing import Any

import numpy as np

from fadcm._jit import entry_point, inlined
from fadcm.errors import InputError
from fadcm.model.truth import Truth

_NEGLIGIBLE = 1e-20  # users who come this far cannot change the last digit of the reward


def checked(sequence: Any, items: int, length: int) -> np.ndarray:
    """The sequence as an array that compiled code may trust."""
    try:
        array = np.asarray(sequence)
    except ValueError:
        array = np.asarray(None)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"a sequence must be a list of item indices (integers), not {sequence!r:.60}")
    if array.size == 0:
        raise InputError("the sequence is empty")
    if array.min() < 0 or array.max() >= items:
        outside = array[(array < 0) | (array >= items)][0]
        raise InputError(f"the sequence holds item {outside}, but indices run from 0 to {items - 1}")
    counts = np.bincount(array.astype(np.intp))
    if counts.max() > 1:
        raise InputError(f"the sequence repeats item {counts.argmax()}")
    if array.size > length:
        raise InputError(f"the sequence has {array.size} items, but max_length is {length}")
    return array.astype(np.uint32)


@inlined
def expected_reward(truth: Truth, sequence: np.ndarray, depths: np.ndarray, chances: np.ndarray) -> float:
    """E[R(S)] = Σ_l P_l, where P_l = z_l Π_{k<l} (g z_k + q (1 - z_k)) and z = f(h) u.

    Writes P_l into `chances`. `depths` is scratch, one counter a category.
    """
    depths[:] = 0
    reward, reach = 0.0, 1.0
    for place in range(len(sequence)):
        item = sequence[place]
        category = truth.category[item]
        z = truth.discount[depths[category]] * truth.relevance[item]
        depths[category] += 1
        chances[place] = reach * z
        reward += reach * z
        reach *= truth.q + (truth.g - truth.q) * z
        if reach < _NEGLIGIBLE:
            break
    return reward


@entry_point
def reward_of(truth: Truth, sequence: np.ndarray, depths: np.ndarray, chances: np.ndarray) -> float:
    return expected_reward(truth, sequence, depths, chances)


def depth_counters(truth: Truth) -> np.ndarray:
    return np.zeros(int(truth.category.max()) + 1, np.uint32)


def click_probabilities(truth: Truth, sequence: np.ndarray) -> np.ndarray:
    chances = np.zeros(len(sequence))
    reward_of(truth, sequence, depth_counters(truth), chances)
    return chances
