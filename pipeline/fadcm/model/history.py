"""What a session has shown so far. It is the only state that fatigue has, and depth is counted here alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point, inlined

RECENT = 3
"""How many of the last items it remembers in order."""
_NOTHING = 2**32 - 1


class History(NamedTuple):
    counts: np.ndarray  # by category: how many of its items were shown
    recent: np.ndarray  # (RECENT,) the categories of the last items, the latest first


def new_history(categories: int) -> History:
    """That of a session which has shown nothing."""
    return History(np.zeros(categories, np.uint32), np.full(RECENT, _NOTHING, np.uint32))


@inlined
def category_count_of(history: History, category: int) -> int:
    """h, were an item of this category to come next."""
    return history.counts[category]


@inlined
def recent_matches(history: History, category: int) -> int:
    """Bit k is set if the item k places before the latest was of this category."""
    matches = 0
    for back in range(RECENT):
        matches |= (history.recent[back] == category) << back
    return matches


def match_table() -> np.ndarray:
    """(values of `recent_matches`, RECENT) their bits."""
    return np.arange(2**RECENT)[:, None] >> np.arange(RECENT) & 1 > 0


@inlined
def note_latest(history: History, category: int) -> None:
    """The part of showing an item that only `recent_matches` needs."""
    for back in range(RECENT - 1, 0, -1):
        history.recent[back] = history.recent[back - 1]
    history.recent[0] = category


@inlined
def record(history: History, category: int) -> None:
    """An item of this category was shown."""
    history.counts[category] += 1


@inlined
def forget(history: History, categories: np.ndarray) -> None:
    """Empty a history that holds only these categories. Its cost does not grow with the others."""
    for category in categories:
        history.counts[category] = 0
    for back in range(RECENT):
        history.recent[back] = _NOTHING


@inlined
def restore(history: History, saved: History) -> None:
    for category in range(len(history.counts)):
        history.counts[category] = saved.counts[category]
    for back in range(RECENT):
        history.recent[back] = saved.recent[back]


@inlined
def find_counts(
    category: np.ndarray, shown: np.ndarray, history: History, category_count: np.ndarray
) -> None:
    """Show these items in turn. depth[k] becomes that of shown[k]."""
    for place in range(len(shown)):
        category_count[place] = category_count_of(history, category[shown[place]])
        record(history, category[shown[place]])


@entry_point
def _find_counts(
    category: np.ndarray, shown: np.ndarray, history: History, category_count: np.ndarray
) -> None:
    find_counts(category, shown, history, category_count)


def category_counts_in(categories: np.ndarray) -> np.ndarray:
    """The depth of each item of a session that shows these categories in turn."""
    categories = categories.astype(np.uint32)
    category_count = np.zeros_like(categories)
    history = new_history(int(categories.max(initial=0)) + 1)
    _find_counts(categories, np.arange(len(categories), dtype=np.uint32), history, category_count)
    return category_count


@entry_point
def _follow(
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
            note_latest(history, category[row])
        forget(history, category[sessions[session] : sessions[session + 1]])


def counts_and_matches(sessions: np.ndarray, category: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the rows of whole sessions, which begin at these. Category 0 stands for none, and never tires."""
    category_count = np.zeros(len(category), np.int32)
    matches = np.zeros(len(category), np.uint8)
    history = new_history(int(category.max(initial=0)) + 1)
    _follow(sessions.astype(np.int32), category.astype(np.int32), history, category_count, matches)
    return category_count, matches


def mean_count(before: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """Of `alike` items of a category that came in unknown order, after `before` others."""
    return before + (alike - 1) / 2
