"""Click probabilities and the exact expected reward of a sequence: the step, summed over all that a user may do.

With pages this is dynamic programming over where a page begins, and under which number. Sequences are scored a
batch at a time. The innermost loops run across the batch, so that they compile to vector instructions.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import clear, entry_point, inlined
from fadcm.errors import InputError
from fadcm.model import step
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import History, restore
from fadcm.model.request import history_for
from fadcm.model.step import UserArrays

BATCH = 72  # not a power of two, or all places would compete for the same lines of the processor's cache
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


class Buffers(NamedTuple):
    """Room to work out the rewards of B sequences in."""

    history: History
    probabilities: np.ndarray  # (N, B) P_l, the chance of a click at each place
    relevance: np.ndarray  # (N, B) of the item at each place, as are the next two
    discount: np.ndarray
    exit_discount: np.ndarray
    arriving: np.ndarray  # (N, page numbers, B) the chance that such a page begins at each place; left zeroed
    numbers: np.ndarray  # (N, 2) the range of page numbers in use there
    page: np.ndarray  # (5, B) see `_read_page`


def _aligned_zeros(*shape: int) -> np.ndarray:
    """For a batch. They begin at a cache line."""
    room = np.zeros(math.prod(shape) * BATCH + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first - 8].reshape(*shape, BATCH)


def buffers_for(world: WorldArrays) -> Buffers:
    places = world.length
    return Buffers(
        history=history_for(world.request),
        probabilities=_aligned_zeros(places),
        relevance=_aligned_zeros(places),
        discount=_aligned_zeros(places),
        exit_discount=_aligned_zeros(places),
        arriving=_aligned_zeros(places, world.user.next_page.shape[2]),
        numbers=np.zeros((places, 2), np.int64),
        page=_aligned_zeros(5),
    )


@entry_point
def _papers_rewards(world: WorldArrays, sequences: np.ndarray, room: Buffers, rewards: np.ndarray) -> None:
    """E[R(S)] = Σ_l P_l, where P_l = z_l Π_{k<l} (g z_k + q (1 - z_k))."""
    request = world.request
    q = world.user.next_page[0, 0, 0, 0]
    g = world.user.next_page[0, 0, 0, 1]
    for row in range(len(sequences)):
        restore(room.history, request.shown)
        reward = 0.0
        reach = 1.0
        for place in range(sequences.shape[1]):
            item = sequences[row, place]
            discount, _ = step.meet(world.user, room.history, request.category[item])
            z = step.click_probability(request.relevance[item], 1.0, discount)
            room.probabilities[place, 0] = reach * z
            reward += reach * z
            reach *= step.mean_continuation(z, g, q)
            if reach < _NEGLIGIBLE:
                break
        rewards[row] = reward


@inlined
def _read_page(user: UserArrays, room: Buffers, kind: int, start: int, length: int, rows: int) -> None:
    """Follow the users who get a page at `start` through it, whatever its size, and on to the next."""
    users = room.page[0]
    looking = room.page[1]  # the share of them who are still there
    unclicked = room.page[2]  # the share who are still there, and have not clicked on this page
    page_exit_discount = room.page[3]
    z = room.page[4]  # the chance of a click at this place, for those who are there
    arriving = room.arriving
    numbers = room.numbers
    first_number = numbers[start, 0]
    end_number = numbers[start, 1]
    last_number = arriving.shape[1] - 1
    click_odds = user.click_odds[kind]
    leaves_within = user.leaves_within
    q = user.within[kind, 0]
    g = user.within[kind, 1]
    size = 0  # the next at which the page may end
    long_enough = 1.0  # the chance that the page has this slot
    for place in range(start, min(start + user.sizes[-1], length)):
        attention = step.position_bias_at(user, kind, start, place - start)
        probabilities = room.probabilities[place]
        relevance = room.relevance[place]
        discount = room.discount[place]
        exit_discount = room.exit_discount[place]
        for row in range(rows):
            z[row] = step.click_probability(
                step.base_probability(relevance[row], attention), click_odds, discount[row]
            )
        # Inside one loop, this branch would compile to masked stores, which take up to three times as long.
        if leaves_within:
            for row in range(rows):
                probabilities[row] += users[row] * long_enough * looking[row] * z[row]
                looking[row] *= step.continuation_probability(
                    step.mean_continuation(z[row], g, q), exit_discount[row]
                )
                unclicked[row] *= step.continuation_probability(q, exit_discount[row]) * (1 - z[row])
        else:
            for row in range(rows):
                probabilities[row] += users[row] * long_enough * z[row]
                unclicked[row] *= 1 - z[row]
                page_exit_discount[row] = step.page_exit_discount(
                    page_exit_discount[row], exit_discount[row], leaves_within
                )
        if place + 1 - start < user.sizes[size] or place + 1 == length:
            continue
        share = user.size_share[kind, size]
        for number in range(first_number, end_number):
            after_none = share * user.next_page[kind, size, number, 0]
            after_click = share * user.next_page[kind, size, number, 1]
            here = arriving[start, number]
            onward = arriving[place + 1, min(number + 1, last_number)]
            for row in range(rows):
                next_page = unclicked[row] * after_none + (looking[row] - unclicked[row]) * after_click
                onward[row] += here[row] * step.next_page_probability(next_page, page_exit_discount[row])
        numbers[place + 1, 0] = min(numbers[place + 1, 0], min(first_number + 1, last_number))
        numbers[place + 1, 1] = max(numbers[place + 1, 1], min(end_number, last_number) + 1)
        size += 1
        long_enough -= share


@inlined
def _open_page(room: Buffers, start: int, rows: int) -> bool:
    """Whether any users get a page here."""
    page = room.page
    is_reached = False
    for row in range(rows):
        page[0, row] = 0.0
        page[1, row] = page[2, row] = page[3, row] = 1.0
    for number in range(room.numbers[start, 0], room.numbers[start, 1]):
        here = room.arriving[start, number]
        for row in range(rows):
            page[0, row] += here[row]
            is_reached |= here[row] > _NEGLIGIBLE
    return is_reached


@entry_point
def _paged_rewards(world: WorldArrays, sequences: np.ndarray, room: Buffers, rewards: np.ndarray) -> None:
    """The same for any world: for each kind of user, carry the chance of a page's beginning down the list."""
    user = world.user
    request = world.request
    arriving = room.arriving
    numbers = room.numbers
    rows, length = sequences.shape
    for row in range(rows):
        restore(room.history, request.shown)
        for place in range(length):
            item = sequences[row, place]
            discount, exit_discount = step.meet(user, room.history, request.category[item])
            room.relevance[place, row] = request.relevance[item]
            room.discount[place, row] = discount
            room.exit_discount[place, row] = exit_discount
            room.probabilities[place, row] = 0.0
    for kind in range(len(user.kind_share)):
        for start in range(length):
            numbers[start, 0] = arriving.shape[1]
            numbers[start, 1] = 0
        numbers[0, 0] = 0
        numbers[0, 1] = 1
        for row in range(rows):
            arriving[0, 0, row] = user.kind_share[kind]
        for start in range(length):
            if _open_page(room, start, rows):
                _read_page(user, room, kind, start, length, rows)
            for number in range(numbers[start, 0], numbers[start, 1]):
                clear(arriving[start, number])
    for place in range(length):
        for row in range(rows):
            rewards[row] += room.probabilities[place, row]


def rewards_of(world: WorldArrays, sequences: np.ndarray, room: Buffers | None = None) -> np.ndarray:
    """The exact expected clicks of one user on each row, as far as the length cap allows."""
    room = room or buffers_for(world)
    sequences = np.ascontiguousarray(sequences[:, : world.length], np.uint32)
    rewards = np.zeros(len(sequences))
    if world.is_papers:
        _papers_rewards(world, sequences, room, rewards)
    else:
        for first in range(0, len(sequences), BATCH):
            _paged_rewards(world, sequences[first : first + BATCH], room, rewards[first : first + BATCH])
    return rewards


def click_probabilities(world: WorldArrays, sequence: np.ndarray) -> np.ndarray:
    room = buffers_for(world)
    rewards_of(world, sequence[None], room)
    return room.probabilities[: len(sequence), 0]
