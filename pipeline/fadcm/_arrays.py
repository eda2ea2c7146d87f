"""Helpers for integer columns: lexicographic sorting, run detection and dense encoding."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def sort_rows(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The integer columns, with their rows in lexicographic order.

    Each row is packed into one 64-bit key, because sorting those is many times faster than comparing
    columns. A column or a partial key that would not fit is replaced by its rank.
    """
    rows = len(columns[0])
    rank_bits = rows.bit_length()
    key = np.zeros(rows, np.uint64)
    used = 0
    undo = []
    for column in columns:
        low, high = (int(column.min()), int(column.max())) if rows else (0, 0)
        values = prefixes = None
        if (high - low).bit_length() > 64 - rank_bits:
            values, column = np.unique(column, return_inverse=True)
            low = 0
            high = len(values) - 1
        bits = (high - low).bit_length()
        if used + bits > 64:
            prefixes, ranks = np.unique(key, return_inverse=True)
            key = ranks.view(np.uint64)
            used = (len(prefixes) - 1).bit_length()
        key <<= np.uint64(bits)
        key |= np.subtract(column, low, dtype=np.int64).view(np.uint64)
        used += bits
        undo.append((bits, low, values, prefixes))
    key.sort()
    ordered = []
    for bits, low, values, prefixes in reversed(undo):
        column = (key & np.uint64(2**bits - 1)).view(np.int64)
        column += low
        ordered.append(column if values is None else values[column])
        key >>= np.uint64(bits)
        key = key if prefixes is None else prefixes[key]
    return ordered[::-1]


def starts(*columns: np.ndarray) -> np.ndarray:
    """True for each row that differs from the row before it."""
    first = np.zeros(len(columns[0]), np.bool_)
    first[:1] = True
    for column in columns:
        first[1:] |= column[1:] != column[:-1]
    return first


def runs(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start index and length of each run of equal rows, given the flags from `starts`."""
    begin = np.flatnonzero(first)
    return begin, np.diff(begin, append=len(first))


def numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct keys, and each key's index among them."""
    if keys.max(initial=0) > min(2**24, 16 * len(keys)) or keys.min(initial=0) < 0:
        distinct, codes = np.unique(keys, return_inverse=True)
        return distinct, codes.astype(np.int32)
    present = np.zeros(keys.max(initial=0) + 1, np.bool_)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[keys]


def combined(*columns: np.ndarray) -> np.ndarray:
    """Encode each distinct row of these non-negative integer columns as a dense code from 0."""
    key = np.zeros(len(columns[0]), np.int64)
    span = 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        if span * width > 2**24 >= span > 2**10:  # renumbering now is cheap, and may spare a sort
            distinct, codes = numbered(key)
            key = codes.astype(np.int64)
            span = len(distinct)
        key = key * width + column
        span = span * width
    return numbered(key)[1]


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide elementwise, giving 0 where the denominator is 0."""
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > 0)
