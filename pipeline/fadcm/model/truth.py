"""A world as arrays, which is how compiled code takes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def exponential_discount(rate: float, depths: int) -> tuple[float, ...]:
    """f(h) = exp(-rate h) for h < depths."""
    return tuple(math.exp(-rate * depth) for depth in range(depths))


def extended(discount: Sequence[float] | np.ndarray, depths: int) -> np.ndarray:
    """f(h) for h < depths: the last value given holds for every larger h."""
    return np.asarray(discount, dtype=np.float64)[np.minimum(np.arange(depths), len(discount) - 1)]


class Truth(NamedTuple):
    """A world of N items as arrays."""

    g: float
    q: float
    relevance: np.ndarray  # (N,) u
    category: np.ndarray  # (N,) C, numbered from 0
    discount: np.ndarray  # (N,) f
    length: int  # the longest list allowed
