"""The simulated user: the step, with a random draw at each of its chances."""

from __future__ import annotations

import numpy as np

from fadcm._jit import entry_point, inlined, random_bits, shared, uniform
from fadcm.model import step
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import History, restore
from fadcm.model.request import history_for


@inlined
def _pick(shares: np.ndarray, key: np.uint64, counter: int) -> int:
    left = uniform(key, counter) if len(shares) > 1 else 0.0
    for choice in range(len(shares) - 1):
        left -= shares[choice]
        if left < 0:
            return choice
    return len(shares) - 1


@shared
def visit(
    world: WorldArrays,
    sequence: np.ndarray,
    key: np.uint64,
    visitor: int,
    history: History,
    clicked: np.ndarray,
) -> int:
    """Walk down the sequence, fill in `clicked`, and return how many items a log would hold.

    That is every page served, so the items after the user left one look like skips.

    A user's kind, pages, taste for an item and patience at a place depend on (key, visitor) alone, so every
    policy meets the same users, and paired differences are tight.
    """
    user = world.user
    request = world.request
    person = random_bits(key, visitor)
    lots = random_bits(person, -2)
    kind = _pick(user.kind_share, lots, 0)
    restore(history, request.shown)
    start = 0
    number = 0
    while start < len(sequence):
        size = _pick(user.size_share[kind], lots, number + 1)
        end = min(start + user.sizes[size], len(sequence))
        has_click = False
        page_exit_discount = 1.0
        for place in range(start, end):
            candidate = sequence[place]
            discount, exit_discount = step.meet(user, history, request.category[candidate])
            base_probability = step.base_probability(
                request.relevance[candidate], step.position_bias_at(user, kind, start, place - start)
            )
            z = step.click_probability(base_probability, user.click_odds[kind], discount)
            click = uniform(person, 2 * request.item[candidate]) < z
            clicked[place] = click
            has_click = has_click or click
            page_exit_discount = step.page_exit_discount(
                page_exit_discount, exit_discount, user.leaves_within
            )
            staying = 1.0
            if user.leaves_within:
                staying = step.continuation_probability(user.within[kind, int(click)], exit_discount)
            if place == end - 1:
                next_page = user.next_page[
                    kind, size, min(number, user.next_page.shape[2] - 1), int(has_click)
                ]
                staying *= step.next_page_probability(next_page, page_exit_discount)
            if uniform(person, 2 * place + 1) >= staying:
                for unseen in range(place + 1, end):
                    clicked[unseen] = False
                return end
        start = end
        number += 1
    return len(sequence)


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
        for place in range(out[0, at]):
            out[1, at] += clicked[place]


def lengths_and_clicks(world: WorldArrays, sequences: np.ndarray, visitors: np.ndarray) -> np.ndarray:
    """(2, visitors) of their sessions. They get the sequences in turn."""
    sequences = np.ascontiguousarray(sequences[:, : world.length], np.uint32)
    out = np.zeros((2, len(visitors)), np.int64)
    clicked = np.zeros(world.length, np.bool_)
    _count_visits(world, sequences, visitors, history_for(world.request), clicked, out)
    return out
