"""Features x of the items above an item on its page, through which fatigue and leaving can act.

    x₁, x₂, x₃   whether the item 1, 2 or 3 positions above is of the same category
    x₄           how many of that category are further above
    x₅           the sum of the click model's ratios of the items above: their clicks affect continuation
    x₆           the sum of their ranks in the ranking, over the page's size: it may know what the model does not

Each is centred on its mean over all shuffles of that page that keep the item in its position. The remainder was
decided by the shuffle alone, so it is independent of the user, the page and the item.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm._arrays import combined

NEIGHBOURS = 3
FEATURES = NEIGHBOURS + 3


class ItemsAbove:
    """Computes x for whole pages, sorted by page and position. Category 0 means none, and matches nothing."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self.position = rows["position"].to_numpy().astype(np.int64)
        self._start = np.arange(len(rows)) - self.position
        size = np.bincount(self._start)[self._start]
        self._others = np.maximum(size - 1, 1)
        category = rows["category"].to_numpy() if "category" in rows else np.zeros(len(rows), np.int64)
        # One number for each category of each page.
        self._group = combined(self._start, category, np.where(category == 0, self.position, 0)).astype(
            np.int64
        )
        self._alike = (np.bincount(self._group)[self._group] - 1) / self._others
        self._first = rows["first"].to_numpy()
        rank = (self._first + (rows["ties"].to_numpy() - 1) / 2) / size
        self._summed = (rows["ratio"].to_numpy(), rank)

    def ranked_places(self) -> np.ndarray:
        """Where the ranking puts each row. Ties keep their logged order, which is a random one."""
        place = np.empty_like(self.position)
        place[np.argsort(self._start + self._first, kind="stable")] = self.position
        return place

    def features(self, order: np.ndarray, place: np.ndarray) -> np.ndarray:
        """(rows, FEATURES) each row's x if it were at position `place`, with the rest of its page in `order`."""
        own = self._start + order
        row_at = np.empty_like(own)
        row_at[own] = np.arange(len(own))
        is_moved_down = place > order  # then it leaves a gap above itself
        end = self._start + place + is_moved_down
        found = np.empty((len(own), FEATURES))
        for lag in range(1, NEIGHBOURS + 1):
            above = np.maximum(place - lag, 0)
            neighbour = row_at.take(self._start + above + (above >= order), mode="clip")
            found[:, lag - 1] = (place >= lag) * ((self._group[neighbour] == self._group) - self._alike)
        base = self._group * (len(own) + 1)
        keys = np.sort(base + own)
        alike_above = np.searchsorted(keys, base + end) - np.searchsorted(keys, base) - is_moved_down
        found[:, NEIGHBOURS] = alike_above - place * self._alike - found[:, :NEIGHBOURS].sum(axis=1)
        for column, values in enumerate(self._summed, NEIGHBOURS + 1):
            # Centred on the page mean, so that the running sum stays small and loses no precision.
            excess = values - np.bincount(self._start, values)[self._start] / (self._others + 1)
            running = np.append(0, np.cumsum(excess[row_at]))
            total = running[end] - running[self._start] - is_moved_down * excess
            found[:, column] = total + place * excess / self._others
        return found
