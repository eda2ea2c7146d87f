"""The simulated user: `step`, with a random draw for each of its probabilities."""

from __future__ import annotations

import numpy as np

from fadcm._jit import entry_point, inlined, random_bits, shared, uniform
from fadcm.model import step
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import History, restore
from fadcm.model.request import history_for


@inlined
def _pick(shares: np.ndarray, key: np.uint64, counter: int) -> int:
    """Draw an index with these probabilities."""
    left = uniform(key, counter) if len(shares) > 1 else 0.0
    for choice in range(len(shares) - 1):
        left -= shares[choice]
        if left < 0:
            return choice
    return len(shares) - 1


@inlined
def _session(
    world: WorldArrays,
    sequence: np.ndarray,
    user_key: np.uint64,
    history: History,
    clicked: np.ndarray,
    has_terms: bool,
) -> int:
    """`has_terms` is a constant at each call, so the compiler drops all that the paper's model lacks."""
    user = world.user
    request = world.request
    leaves_within = has_terms and user.leaves_within
    class_and_size_key = random_bits(user_key, -2)
    user_class = _pick(user.class_share, class_and_size_key, 0) if has_terms else 0
    restore(history, request.shown)
    start = 0
    number = 0
    while start < len(sequence):
        size = _pick(user.size_share[user_class], class_and_size_key, number + 1) if has_terms else 0
        end = min(start + user.sizes[size], len(sequence)) if has_terms else start + 1
        has_click = False
        page_exit_discount = 1.0
        for position in range(start, end):
            candidate = sequence[position]
            category = request.category[candidate]
            if has_terms:
                discount, exit_discount = step.meet(user, history, category)
                position_bias = step.position_bias_at(user, user_class, start, position - start)
                click_odds = user.click_odds[user_class]
            else:
                discount = user.discount[step.count_item(history, category)]
                exit_discount = position_bias = click_odds = 1.0
            base_probability = step.base_probability(request.relevance[candidate], position_bias)
            z = step.click_probability(base_probability, click_odds, discount)
            click = uniform(user_key, 2 * request.item[candidate]) < z
            clicked[position] = click
            has_click = has_click or click
            page_exit_discount = step.page_exit_discount(page_exit_discount, exit_discount, leaves_within)
            continuation = 1.0
            if leaves_within:
                continuation = step.continuation_probability(
                    user.within[user_class, int(click)], exit_discount
                )
            if position == end - 1:
                by_number = min(number, user.next_page.shape[2] - 1) if has_terms else 0
                next_page = user.next_page[user_class, size, by_number, int(has_click)]
                continuation *= step.next_page_probability(next_page, page_exit_discount)
            if uniform(user_key, 2 * position + 1) >= continuation:
                for unseen in range(position + 1, end):
                    clicked[unseen] = False
                return end
        start = end
        number += 1
    return len(sequence)


@shared
def _session_with_terms(
    world: WorldArrays, sequence: np.ndarray, user_key: np.uint64, history: History, clicked: np.ndarray
) -> int:
    return _session(world, sequence, user_key, history, clicked, True)


@inlined
def visit(
    world: WorldArrays,
    sequence: np.ndarray,
    key: np.uint64,
    visitor: int,
    history: History,
    clicked: np.ndarray,
) -> int:
    """Simulate one session: fill in `clicked`, and return the number of impressions that a log would hold.

    A log holds every served page in full, so items after the point where the user left a page look like
    skips.

    The draws for a user's class, page sizes, click on each item and continuation at each position depend only
    on (key, visitor). These common random numbers give every policy the same users, so paired differences
    have low variance.
    """
    user_key = random_bits(key, visitor)
    if world.is_papers:
        return _session(world, sequence, user_key, history, clicked, False)
    return _session_with_terms(world, sequence, user_key, history, clicked)


@entry_point
def _visit(
    world: WorldArrays,
    sequence: np.ndarray,
    key: np.uint64,
    visitor: int,
    history: History,
    clicked: np.ndarray,
) -> int:
    return visit(world, sequence, key, visitor, history, clicked)


def simulate(world: WorldArrays, sequence: np.ndarray, key: np.uint64, visitor: int) -> np.ndarray:
    """The click flags of the items that the user was served."""
    clicked = np.zeros(len(sequence), np.bool_)
    return clicked[: _visit(world, sequence, key, visitor, history_for(world.request), clicked)]


@entry_point
def _count_visits(
    world: WorldArrays,
    sequences: np.ndarray,
    visitors: np.ndarray,
    history: History,
    clicked: np.ndarray,
    out: np.ndarray,
) -> None:
    for at in range(len(visitors)):
        sequence = sequences[at % len(sequences)]
        out[0, at] = visit(world, sequence, np.uint64(0), visitors[at], history, clicked)
        for position in range(out[0, at]):
            out[1, at] += clicked[position]


def lengths_and_clicks(world: WorldArrays, sequences: np.ndarray, visitors: np.ndarray) -> np.ndarray:
    """Each visitor's session length and clicks, shape (2, visitors). The sequences are used in turn."""
    sequences = np.ascontiguousarray(sequences[:, : world.length], np.uint32)
    out = np.zeros((2, len(visitors)), np.int64)
    clicked = np.zeros(world.length, np.bool_)
    _count_visits(world, sequences, visitors, history_for(world.request), clicked, out)
    return out
