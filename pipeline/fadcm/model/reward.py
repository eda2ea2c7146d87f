"""Click probabilities and the exact expected reward of a sequence: `step`, summed over all user paths.

With pages, this is dynamic programming over the position at which a page starts and its page number.
Sequences are scored in batches. The innermost loops run across the batch, so that they compile to vector
instructions.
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

BATCH = 72  # not a power of two, or all positions would compete for the same CPU cache lines
_NEGLIGIBLE = 1e-20  # a position reached with a lower probability cannot change the reward's last digit


def checked(sequence: Any, items: int, length: int) -> np.ndarray:
    """Validate a sequence and return it as an array. Compiled code does no bounds checks of its own."""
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
    """Work arrays for computing the rewards of a batch of B sequences."""

    history: History
    counts: np.ndarray  # (B, categories) a `History.counts` for each sequence, for the paper's model
    probabilities: np.ndarray  # (N, B) P_l, the click probability at each position
    relevance: np.ndarray  # (N, B) u at each position
    discount: np.ndarray  # (N, B) f at each position
    exit_discount: np.ndarray  # (N, B) exp(-μh) at each position
    arriving: np.ndarray  # (N, page numbers, B) the probability that a page starts here; zero between calls
    numbers: np.ndarray  # (N, 2) the range of page numbers that can start at each position
    page: np.ndarray  # (5, B) see `_read_page`


def _aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros of this shape with a last axis for the batch, aligned to a cache line."""
    padded = np.zeros(math.prod(shape) * BATCH + 8)
    first = -padded.ctypes.data % 64 // 8
    return padded[first : first - 8].reshape(*shape, BATCH)


def buffers_for(world: WorldArrays) -> Buffers:
    positions = world.length
    return Buffers(
        history=history_for(world.request),
        counts=np.zeros((BATCH, len(world.request.shown.counts)), np.uint32),
        probabilities=_aligned_zeros(positions),
        relevance=_aligned_zeros(positions),
        discount=_aligned_zeros(positions),
        exit_discount=_aligned_zeros(positions),
        arriving=_aligned_zeros(positions, world.user.next_page.shape[2]),
        numbers=np.zeros((positions, 2), np.int64),
        page=_aligned_zeros(5),
    )


@inlined
def _papers_batch(world: WorldArrays, sequences: np.ndarray, buffers: Buffers, rewards: np.ndarray) -> None:
    """E[R(S)] = Σ_l P_l, where P_l = z_l Π_{k<l} (g z_k + q (1 - z_k))."""
    request = world.request
    q = world.user.next_page[0, 0, 0, 0]
    g = world.user.next_page[0, 0, 0, 1]
    reach = buffers.page[0]
    z = buffers.page[1]
    rows = len(sequences)
    for row in range(rows):
        restore(History(buffers.counts[row], buffers.history.recent), request.shown)
        reach[row] = 1.0
    for position in range(sequences.shape[1]):
        for row in range(rows):
            item = sequences[row, position]
            history = History(buffers.counts[row], buffers.history.recent)
            discount = world.user.discount[step.count_item(history, request.category[item])]
            z[row] = step.click_probability(request.relevance[item], 1.0, discount)
        buffers.probabilities[position, 0] = reach[0] * z[0]
        is_reached = False
        for row in range(rows):
            rewards[row] += reach[row] * z[row]
            reach[row] *= step.mean_continuation(z[row], g, q)
            is_reached |= reach[row] >= _NEGLIGIBLE
        if not is_reached:
            break


@entry_point
def _papers_rewards(world: WorldArrays, sequences: np.ndarray, buffers: Buffers, rewards: np.ndarray) -> None:
    for first in range(0, len(sequences), BATCH):
        _papers_batch(world, sequences[first : first + BATCH], buffers, rewards[first : first + BATCH])


@inlined
def _read_page(
    user: UserArrays, buffers: Buffers, user_class: int, start: int, length: int, rows: int
) -> None:
    """Add the clicks on a page that begins at `start`, over all its sizes, and pass users on to the next."""
    users = buffers.page[0]
    examining = buffers.page[1]  # the share of those users who have not left
    unclicked = buffers.page[2]  # the share who have not left, and have not clicked on this page
    page_exit_discount = buffers.page[3]
    z = buffers.page[4]  # the click probability at this position, given that it is examined
    arriving = buffers.arriving
    numbers = buffers.numbers
    first_number = numbers[start, 0]
    end_number = numbers[start, 1]
    last_number = arriving.shape[1] - 1
    click_odds = user.click_odds[user_class]
    leaves_within = user.leaves_within
    q = user.within[user_class, 0]
    g = user.within[user_class, 1]
    size = 0  # the index of the next size at which the page may end
    long_enough = 1.0  # the probability that the page has this slot
    for position in range(start, min(start + user.sizes[-1], length)):
        position_bias = step.position_bias_at(user, user_class, start, position - start)
        probabilities = buffers.probabilities[position]
        relevance = buffers.relevance[position]
        discount = buffers.discount[position]
        exit_discount = buffers.exit_discount[position]
        for row in range(rows):
            z[row] = step.click_probability(
                step.base_probability(relevance[row], position_bias), click_odds, discount[row]
            )
        # Inside one loop, this branch would compile to masked stores, which take up to three times as long.
        if leaves_within:
            for row in range(rows):
                probabilities[row] += users[row] * long_enough * examining[row] * z[row]
                examining[row] *= step.continuation_probability(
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
        if position + 1 - start < user.sizes[size] or position + 1 == length:
            continue
        share = user.size_share[user_class, size]
        for number in range(first_number, end_number):
            after_none = share * user.next_page[user_class, size, number, 0]
            after_click = share * user.next_page[user_class, size, number, 1]
            here = arriving[start, number]
            onward = arriving[position + 1, min(number + 1, last_number)]
            for row in range(rows):
                next_page = unclicked[row] * after_none + (examining[row] - unclicked[row]) * after_click
                onward[row] += here[row] * step.next_page_probability(next_page, page_exit_discount[row])
        numbers[position + 1, 0] = min(numbers[position + 1, 0], min(first_number + 1, last_number))
        numbers[position + 1, 1] = max(numbers[position + 1, 1], min(end_number, last_number) + 1)
        size += 1
        long_enough -= share


@inlined
def _open_page(buffers: Buffers, start: int, rows: int) -> bool:
    """Reset the buffers for a page that begins at `start`. Returns whether any users reach it."""
    page = buffers.page
    is_reached = False
    for row in range(rows):
        page[0, row] = 0.0
        page[1, row] = page[2, row] = page[3, row] = 1.0
    for number in range(buffers.numbers[start, 0], buffers.numbers[start, 1]):
        here = buffers.arriving[start, number]
        for row in range(rows):
            page[0, row] += here[row]
            is_reached |= here[row] > _NEGLIGIBLE
    return is_reached


@entry_point
def _paged_rewards(world: WorldArrays, sequences: np.ndarray, buffers: Buffers, rewards: np.ndarray) -> None:
    """The expected rewards under any model, by a forward pass over page starts for each latent user class."""
    user = world.user
    request = world.request
    arriving = buffers.arriving
    numbers = buffers.numbers
    rows, length = sequences.shape
    for row in range(rows):
        restore(buffers.history, request.shown)
        for position in range(length):
            item = sequences[row, position]
            discount, exit_discount = step.meet(user, buffers.history, request.category[item])
            buffers.relevance[position, row] = request.relevance[item]
            buffers.discount[position, row] = discount
            buffers.exit_discount[position, row] = exit_discount
            buffers.probabilities[position, row] = 0.0
    for user_class in range(len(user.class_share)):
        for start in range(length):
            numbers[start, 0] = arriving.shape[1]
            numbers[start, 1] = 0
        numbers[0, 0] = 0
        numbers[0, 1] = 1
        for row in range(rows):
            arriving[0, 0, row] = user.class_share[user_class]
        for start in range(length):
            if _open_page(buffers, start, rows):
                _read_page(user, buffers, user_class, start, length, rows)
            for number in range(numbers[start, 0], numbers[start, 1]):
                clear(arriving[start, number])
    for position in range(length):
        for row in range(rows):
            rewards[row] += buffers.probabilities[position, row]


def rewards_of(world: WorldArrays, sequences: np.ndarray, buffers: Buffers | None = None) -> np.ndarray:
    """The exact expected clicks per session of each row of `sequences`, cut to the length cap."""
    buffers = buffers or buffers_for(world)
    sequences = np.ascontiguousarray(sequences[:, : world.length], np.uint32)
    rewards = np.zeros(len(sequences))
    if world.is_papers:
        _papers_rewards(world, sequences, buffers, rewards)
    else:
        for first in range(0, len(sequences), BATCH):
            _paged_rewards(world, sequences[first : first + BATCH], buffers, rewards[first : first + BATCH])
    return rewards


def click_probabilities(world: WorldArrays, sequence: np.ndarray) -> np.ndarray:
    """The probability of a click at each position of one sequence."""
    buffers = buffers_for(world)
    rewards_of(world, sequence[None], buffers)
    return buffers.probabilities[: len(sequence), 0]
