"""Counts a category in any range of rows, for items that were shown and for those that could have been."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.model.history import RECENT


class Repeats(NamedTuple):
    """How often an item's category was shown before a slot. The arrays have one shape."""

    before_page: np.ndarray  # on the session's earlier pages
    on_page: np.ndarray
    matches: list[np.ndarray]  # whether the item one, two and three positions back had it


class ShownCategories:
    def __init__(self, category: np.ndarray) -> None:
        """`category` has the code of each row, in the order shown. Code 0 is no category, and never counts."""
        self._category = category
        self._stride = len(category) + 1
        self._keys = np.sort(category.astype(np.int64) * self._stride + np.arange(len(category)))

    def count(self, category: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The rows from `start` up to `end` that have the category."""
        base = category.astype(np.int64) * self._stride
        return (np.searchsorted(self._keys, base + end) - np.searchsorted(self._keys, base + start)) * (
            category > 0
        )

    def repeats(
        self, category: np.ndarray, session_start: np.ndarray, page_start: np.ndarray, row: np.ndarray
    ) -> Repeats:
        """For items of these categories, if they were shown in `row`."""
        earlier = (row - back for back in range(1, RECENT + 1))
        return Repeats(
            self.count(category, session_start, page_start),
            self.count(category, page_start, row),
            [
                (at >= session_start) & (self._category[at.clip(0)] == category) & (category > 0)
                for at in earlier
            ],
        )
