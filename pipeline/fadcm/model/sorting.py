"""A sort for keys that are often nearly in order, written to cause few branch mispredictions."""

from __future__ import annotations

import numpy as np

from fadcm._jit import inlined, shared

_MAX_PASSES = 8
_ONE = np.uint64(1)  # unsigned, because Numba checks every signed index for being negative


@inlined
def _count_unordered(keys: np.ndarray) -> int:
    """The number of adjacent pairs that are out of order."""
    unordered = 0
    for position in range(len(keys) - 1):
        unordered += keys[position] < keys[position + 1]
    return unordered


@inlined
def _larger_first(a: float, b: float) -> tuple[float, float]:
    return a if a > b else b, a if a < b else b


@inlined
def _bubble(keys: np.ndarray) -> None:
    """Four passes of bubble sort in one. A key may move back any distance, and forward four positions."""
    a, b = _larger_first(keys[0], keys[1])
    c, d = _larger_first(keys[2], keys[3])
    (a, c) = _larger_first(a, c)
    (b, d) = _larger_first(b, d)
    b, c = _larger_first(b, c)
    for position in range(len(keys) - 4):
        keys[position], new = _larger_first(a, keys[position + 4])
        a, new = _larger_first(b, new)
        b, new = _larger_first(c, new)
        c, d = _larger_first(d, new)
    keys[-4] = a
    keys[-3] = b
    keys[-2] = c
    keys[-1] = d


@inlined
def _comb(keys: np.ndarray) -> None:
    """The coarse passes of comb sort, which leave each key near its final position."""
    gap = len(keys)
    while gap > 3:
        gap = gap * 3 // 4
        above = keys[:-gap]
        below = keys[gap:]
        for position in range(len(below)):
            above[position], below[position] = _larger_first(above[position], below[position])


@inlined
def _insert(keys: np.ndarray) -> None:
    """Insertion sort."""
    for position in range(len(keys) - 1):
        if keys[position] < keys[position + 1]:
            key = keys[position + 1]
            to = np.uint64(position + 1)
            while to > 0 and keys[to - _ONE] < key:
                keys[to] = keys[to - _ONE]
                to = to - _ONE
            keys[to] = key


@shared
def sort(keys: np.ndarray) -> None:
    """Sort in place, largest first."""
    unordered = _count_unordered(keys)
    for passes in range(_MAX_PASSES if len(keys) > 4 else 0):
        if unordered <= len(keys) // 32:  # insertion is faster for the last few
            break
        if passes == _MAX_PASSES - 2 and unordered > len(keys) // 8:
            _comb(keys)
        _bubble(keys)
        unordered = _count_unordered(keys)
    if unordered:
        _insert(keys)
