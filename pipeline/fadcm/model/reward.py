"""Click probabilities and the exact expected reward of a sequence."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import entry_point, inlined, shared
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


class Tally(NamedTuple):
    """Room to work out a reward in."""

    chances: np.ndarray  # (N,) P_l, the chance of a click at each place
    counters: np.ndarray  # (categories,)
    depth: np.ndarray  # (N,)
    arriving: np.ndarray  # (N, page numbers) the chance that such a page begins at each place; left zeroed
    numbers: np.ndarray  # (N, 2) the range of page numbers in use there


def new_tally(truth: Truth) -> Tally:
    items = len(truth.relevance)
    return Tally(
        chances=np.zeros(items),
        counters=np.zeros(int(truth.category.max()) + 1, np.uint32),
        depth=np.zeros(items, np.uint32),
        arriving=np.zeros((items, truth.habits.turn.shape[2])),
        numbers=np.zeros((items, 2), np.int64),
    )


@inlined
def find_depths(category: np.ndarray, shown: np.ndarray, counters: np.ndarray, depth: np.ndarray) -> None:
    """depth[k] = earlier items of shown[k]'s category."""
    counters[:] = 0
    for place in range(len(shown)):
        depth[place] = counters[category[shown[place]]]
        counters[category[shown[place]]] += 1


@inlined
def click_chance(truth: Truth, kind: int, item: int, depth: int, start: int, slot: int) -> float:
    """z = f(h) u a, for an item that is looked at, on a page that begins at place `start`.

    The user's kind tilts the odds of u a: those who click nearly everything do so far down a page too.
    """
    habits, odds = truth.habits, truth.habits.keenness[kind]
    z = min(truth.relevance[item] * habits.by_start[start] * habits.by_slot[slot], 1.0)
    return truth.discount[depth] * (z if odds == 1 else z * odds / (1 - z + z * odds))


@inlined
def _papers_reward(truth: Truth, sequence: np.ndarray, tally: Tally) -> float:
    """E[R(S)] = Σ_l P_l, where P_l = z_l Π_{k<l} (g z_k + q (1 - z_k)) and z = f(h) u."""
    depths, chances = tally.counters, tally.chances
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


@inlined
def _read_page(truth: Truth, sequence: np.ndarray, tally: Tally, kind: int, start: int, users: float) -> None:
    """Follow the `users` who get a page at `start` through it, whatever its size, and on to the next."""
    habits, arriving, numbers = truth.habits, tally.arriving, tally.numbers
    q, g, last_number = habits.within[kind, 0], habits.within[kind, 1], arriving.shape[1] - 1
    first, end = numbers[start, 0], numbers[start, 1]
    there, unclicked, weary = 1.0, 1.0, 1.0  # still looking; and with no click yet; patience left
    size, long_enough = 0, 1.0  # the next size to come, and the chance that the page has this slot
    for place in range(start, min(start + len(habits.by_slot), len(sequence))):
        z = click_chance(truth, kind, sequence[place], tally.depth[place], start, place - start)
        tally.chances[place] += users * long_enough * there * (weary if habits.leaves_within else 1.0) * z
        there *= q + (g - q) * z
        unclicked *= q * (1 - z)
        weary *= habits.patience[tally.depth[place]]
        if place + 1 - start < habits.sizes[size] or place + 1 == len(sequence):
            continue
        share = habits.size_share[size]
        for number in range(first, end):
            after_none, after_click = habits.turn[kind, size, number, 0], habits.turn[kind, size, number, 1]
            turning = share * weary * (unclicked * after_none + (there - unclicked) * after_click)
            arriving[place + 1, min(number + 1, last_number)] += arriving[start, number] * turning
        numbers[place + 1, 0] = min(numbers[place + 1, 0], first + 1, last_number)
        numbers[place + 1, 1] = max(numbers[place + 1, 1], min(end, last_number) + 1)
        size, long_enough = size + 1, long_enough - share


@shared
def _paged_reward(truth: Truth, sequence: np.ndarray, tally: Tally) -> float:
    """The same for any world: for each kind of user, carry the chance of a page's beginning down the list."""
    arriving, numbers, length = tally.arriving, tally.numbers, len(sequence)
    find_depths(truth.category, sequence, tally.counters, tally.depth)
    tally.chances[:length] = 0.0
    for kind in range(len(truth.habits.kind_share)):
        for start in range(length):
            numbers[start, 0], numbers[start, 1] = arriving.shape[1], 0
        arriving[0, 0], numbers[0, 0], numbers[0, 1] = truth.habits.kind_share[kind], 0, 1
        for start in range(length):
            users = 0.0
            for number in range(numbers[start, 0], numbers[start, 1]):
                users += arriving[start, number]
            if users > _NEGLIGIBLE:
                _read_page(truth, sequence, tally, kind, start, users)
            for number in range(numbers[start, 0], numbers[start, 1]):
                arriving[start, number] = 0.0
    reward = 0.0
    for place in range(length):
        reward += tally.chances[place]
    return reward


@inlined
def expected_reward(truth: Truth, sequence: np.ndarray, tally: Tally) -> float:
    """The exact expected clicks of one user. Writes each place's part into `tally.chances`."""
    return (
        _papers_reward(truth, sequence, tally) if truth.is_papers else _paged_reward(truth, sequence, tally)
    )


@entry_point
def _score(truth: Truth, sequences: np.ndarray, tally: Tally, rewards: np.ndarray) -> None:
    for row in range(len(sequences)):
        rewards[row] = expected_reward(truth, sequences[row], tally)


def rewards_of(truth: Truth, sequences: np.ndarray, tally: Tally) -> np.ndarray:
    """Of each row, as far as the length cap allows."""
    rewards = np.zeros(len(sequences))
    _score(truth, np.ascontiguousarray(sequences[:, : truth.length], np.uint32), tally, rewards)
    return rewards


def click_probabilities(truth: Truth, sequence: np.ndarray) -> np.ndarray:
    tally = new_tally(truth)
    rewards_of(truth, sequence[None], tally)
    return tally.chances[: min(len(sequence), truth.length)]
