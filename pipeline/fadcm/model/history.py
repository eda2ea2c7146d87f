"""The categories that a session has shown so far, which is all the state that fatigue depends on.

An item's same-category count, the paper's h, is the number of earlier items of its category in the session.
The model computes it only here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point, inlined

RECENT = 3
"""How many of the most recent items a history keeps in order."""
_NOTHING = 2**32 - 1


class History(NamedTuple):
    counts: np.ndarray  # by category: how many of its items were shown
    recent: np.ndarray  # (RECENT,) the categories of the last items, the latest first


def new_history(categories: int) -> History:
    """The history of a session that has shown nothing yet."""
    return History(np.zeros(categories, np.uint32), np.full(RECENT, _NOTHING, np.uint32))


@inlined
def category_count_of(history: History, category: int) -> int:
    """The same-category count h that an item of this category would have if it were shown next."""
    return history.counts[category]


@inlined
def recent_matches(history: History, category: int) -> int:
    """A bit mask: bit k is set if the item k positions before the latest was of this category."""
    matches = 0
    for back in range(RECENT):
        matches |= (history.recent[back] == category) << back
    return matches


def match_table() -> np.ndarray:
    """The bits of every value of `recent_matches`, as booleans of shape (2**RECENT, RECENT)."""
    return np.arange(2**RECENT)[:, None] >> np.arange(RECENT) & 1 > 0


@inlined
def push_recent(history: History, category: int) -> None:
    """Add a shown item to the most recent ones. Only `recent_matches` reads them."""
    for back in range(RECENT - 1, 0, -1):
        history.recent[back] = history.recent[back - 1]
    history.recent[0] = category


@inlined
def record(history: History, category: int) -> None:
    """Count one more impression of this category."""
    history.counts[category] += 1


@inlined
def forget(history: History, categories: np.ndarray) -> None:
    """Reset a history that holds only these categories, in time independent of the number of others."""
    for category in categories:
        history.counts[category] = 0
    for back in range(RECENT):
        history.recent[back] = _NOTHING


@inlined
def restore(history: History, saved: History) -> None:
    """Overwrite `history` with `saved`."""
    for category in range(len(history.counts)):
        history.counts[category] = saved.counts[category]
    for back in range(RECENT):
        history.recent[back] = saved.recent[back]


@inlined
def find_counts(
    category: np.ndarray, shown: np.ndarray, history: History, category_count: np.ndarray
) -> None:
    """Add the items to the history in order, and set category_count[k] to the h of shown[k]."""
    for position in range(len(shown)):
        category_count[position] = category_count_of(history, category[shown[position]])
        record(history, category[shown[position]])


@entry_point
def _find_counts(
    category: np.ndarray, shown: np.ndarray, history: History, category_count: np.ndarray
) -> None:
    find_counts(category, shown, history, category_count)


def category_counts_in(categories: np.ndarray) -> np.ndarray:
    """The same-category count of each item in a session that shows these categories in order."""
    categories = categories.astype(np.uint32)
    category_count = np.zeros_like(categories)
    history = new_history(int(categories.max(initial=0)) + 1)
    _find_counts(categories, np.arange(len(categories), dtype=np.uint32), history, category_count)
    return category_count


@entry_point
def _scan_sessions(
    sessions: np.ndarray,
    category: np.ndarray,
    history: History,
    category_count: np.ndarray,
    matches: np.ndarray,
) -> None:
    for session in range(len(sessions) - 1):
        for row in range(sessions[session], sessions[session + 1]):
            if category[row] > 0:
                category_count[row] = category_count_of(history, category[row])
                matches[row] = recent_matches(history, category[row])
                record(history, category[row])
            push_recent(history, category[row])
        forget(history, category[sessions[session] : sessions[session + 1]])


def counts_and_matches(sessions: np.ndarray, category: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same-category count and the `recent_matches` of each row of whole sessions.

    `sessions` holds each session's first row, then the number of rows. Category 0 means no category, and has
    no fatigue.
    """
    category_count = np.zeros(len(category), np.int32)
    matches = np.zeros(len(category), np.uint8)
    history = new_history(int(category.max(initial=0)) + 1)
    _scan_sessions(sessions.astype(np.int32), category.astype(np.int32), history, category_count, matches)
    return category_count, matches


def mean_count(before: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """The mean h of `alike` items of one category shown in unknown order, after `before` others of it."""
    return before + (alike - 1) / 2
