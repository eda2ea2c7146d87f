"""A log grouped for fitting. A cell holds the impressions, or the pages, that have the same covariates.

The effect of a count (same-category count, position, slot or page number) is a linear spline: zero at 0,
linear between knots, and constant after the last knot.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fadcm.model.history import mean_count

EVENTS_PER_KNOT = 100
_KNOTS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 72, 96, 150)


def choose_knots(counts: np.ndarray, last: int) -> np.ndarray:
    """Knots from 0 up to `last`, with enough events between neighbours. `counts` has one value per event."""
    through = np.cumsum(np.bincount(counts.astype(np.int64), minlength=1))
    last = min(len(through) - 1, last)
    knots = [0]
    for knot in (*(knot for knot in _KNOTS if knot < last), last):
        if through[knot] - through[knots[-1]] >= EVENTS_PER_KNOT:
            knots.append(knot)
    return np.array(knots)


def spline_basis(counts: np.ndarray, knots: np.ndarray) -> scipy.sparse.csr_array:
    """The linear spline's design matrix: a row for each count, and a column for each knot but the first."""
    at = np.interp(counts, knots, np.arange(len(knots)))
    below = at.astype(np.int64)
    weights = np.concatenate([1 - at + below, at - below])
    rows = np.tile(np.arange(len(counts)), 2)
    columns = np.concatenate([below, below + 1])
    return scipy.sparse.csr_array((weights, (rows, columns)), (len(counts), len(knots) + 1))[:, 1:-1]


class PageCells(NamedTuple):
    """A grid of surfaces, size classes, page numbers, and whether the page had a click."""

    surfaces: int
    own_sizes: np.ndarray  # class i + 1 is the i-th of these, and class 0 holds all other sizes
    number_knots: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.surfaces, len(self.own_sizes) + 1, int(self.number_knots[-1]) + 1, 2

    def cell_of(
        self, surface: np.ndarray, size: np.ndarray, number: np.ndarray, clicked: np.ndarray
    ) -> np.ndarray:
        size_class = np.where(np.isin(size, self.own_sizes), np.searchsorted(self.own_sizes, size) + 1, 0)
        return np.ravel_multi_index((surface, size_class, number, clicked), self.shape, mode="clip")

    @property
    def surface(self) -> np.ndarray:
        """The surface of each cell."""
        return np.indices(self.shape)[0].ravel()

    @property
    def size_class(self) -> np.ndarray:
        """The size class of each cell."""
        return np.indices(self.shape)[1].ravel()

    @property
    def number(self) -> np.ndarray:
        """The page number of each cell."""
        return np.indices(self.shape)[2].ravel()

    @property
    def clicked(self) -> np.ndarray:
        """For each cell, 1 if its pages had a click and 0 otherwise."""
        return np.indices(self.shape)[3].ravel()


@dataclass(frozen=True)
class Cells:
    """The cells of impressions, with their covariates and totals."""

    counts: Mapping[str, np.ndarray]  # (cells,) for each covariate that some term `reads`
    rows: np.ndarray  # (cells,)
    clicks: np.ndarray  # (cells,) on the days used for model selection
    surfaces: tuple[str, ...]  # their names
    cap: int  # the largest count that is recorded
    pages: PageCells

    @property
    def category_count(self) -> np.ndarray:
        return mean_count(self.counts["before"], self.counts["alike"])

    def knots(self, count: np.ndarray) -> np.ndarray:
        """The knots for the effect of a count on clicks. `count` has one value per cell."""
        return choose_knots(np.repeat(count, self.clicks), self.cap)

    def spline(self, count: np.ndarray) -> scipy.sparse.csr_array:
        return spline_basis(count, self.knots(count))
