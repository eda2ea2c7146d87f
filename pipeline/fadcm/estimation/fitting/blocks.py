"""Sparse blocks of design-matrix columns for `row_regression`, each with a normal prior on its coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_VAGUE = 1 / 5**2  # a precision that only keeps a parameter finite
PINNED = 1e8  # a precision that fixes a parameter at zero


class Block(NamedTuple):
    column: np.ndarray  # (nonzeros per row, rows) column indices
    value: np.ndarray  # the values in those columns
    precision: np.ndarray  # (columns, columns) of the normal prior on its parameters, whose mean is 0

    @property
    def size(self) -> int:
        return len(self.precision)

    def times(self, theta: np.ndarray) -> np.ndarray:
        """X θ."""
        return (theta[self.column] * self.value).sum(0)

    def totals(self, weight: np.ndarray) -> np.ndarray:
        """Xᵀ w."""
        return np.bincount(self.column.ravel(), (self.value * weight).ravel(), self.size)


Blocks = dict[str, Block]


def at_rows(blocks: Blocks, rows: np.ndarray) -> Blocks:
    return {
        name: Block(block.column.take(rows, 1), block.value.take(rows, 1), block.precision)
        for name, block in blocks.items()
    }


def _block(column: np.ndarray, value: np.ndarray, precision: np.ndarray) -> Block:
    return Block(column.astype(np.uint16), value.astype(np.float32, copy=False), precision)


def numbers(*values: np.ndarray) -> Block:
    """A linear term for each array."""
    value = np.array(values, np.float32)
    column = np.broadcast_to(np.arange(len(value), dtype=np.uint16)[:, None], value.shape)
    return Block(column, value, _VAGUE * np.eye(len(value)))


def by_class(number: np.ndarray, classes: int, value: np.ndarray | None = None, spread: float = 5.0) -> Block:
    """An intercept for each class, or a slope on `value`. `spread` is their prior standard deviation."""
    value = np.ones(len(number), np.float32) if value is None else value
    return _block(number[None], value[None], np.eye(classes) / spread**2)


def between_knots(x: np.ndarray, knots: np.ndarray, precision: np.ndarray) -> Block:
    """A piecewise linear function with a parameter at each of two or more knots. It is flat beyond the ends."""
    left = (np.searchsorted(knots, x, side="right") - 1).clip(0, len(knots) - 2)
    along = ((x - knots[left]) / np.diff(knots)[left]).clip(0, 1)
    return _block(np.array([left, left + 1]), np.array([1 - along, along]), precision)


def spline(count: np.ndarray, knots: np.ndarray, step: float = 5.0) -> Block:
    """A linear spline that is zero at the first knot. Its prior is a random walk with standard deviation `step`."""
    knots = knots if len(knots) > 1 else np.array([0, 1])
    differences = np.diff(np.eye(len(knots)), axis=0)
    precision = differences.T @ differences / step**2
    precision[0, 0] += PINNED
    return between_knots(count, knots, precision)


def smooth(at: np.ndarray, bend: float) -> np.ndarray:
    """The penalty of a smoothing spline, as a prior precision for its values at the points `at`.

    The slope changes by about `bend` per unit. The value at the point nearest to 0 is fixed at zero.
    """
    width = np.diff(at).clip(0.01)
    slopes = np.diff(np.eye(len(at)), axis=0) / width[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((width[1:] + width[:-1]) / 2)[:, None]
    mean_slope = width @ slopes / width.sum()
    precision = bends.T @ bends / bend**2 + _VAGUE * np.outer(mean_slope, mean_slope)
    return precision + PINNED * np.diag(np.arange(len(at)) == np.abs(at).argmin())


def within_classes(block: Block, number: np.ndarray, classes: int) -> Block:
    """The block's interaction with a class: a copy of its columns for each."""
    column = block.column + number.astype(np.uint16) * block.size
    return _block(column, block.value, np.kron(np.eye(classes), block.precision))
