"""Finds the log's start and end, ignoring a few outlying timestamps."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import numbered
from fadcm.reading.times import DAY


class Day(NamedTuple):
    """The first time, last time and count of some rows within one UTC day."""

    first: int
    last: int
    rows: int


def days_of(times: pl.Series) -> list[Day]:
    time = times.to_numpy()
    if not len(time):
        return []
    day = numbered(time // DAY - time.min() // DAY)[1]
    rows = np.bincount(day)
    first = np.full(len(rows), time.max())
    last = np.full(len(rows), time.min())
    np.minimum.at(first, day, time)
    np.maximum.at(last, day, time)
    return [*map(Day._make, np.column_stack([first, last, rows]).tolist())]


class Span(NamedTuple):
    first: int
    last: int
    wild_rows: int
    wild_example: int | None


def span_of(days: Iterable[Day]) -> Span:
    """Return the log's time span without outlying ("wild") timestamps.

    Rows at either end are outlying if they are at most 1% of all rows and lie beyond a gap longer than both
    30 days and the middle 98% of the log, or are at most a quarter and lie beyond a gap of five years.

    The end decides --window, so a few rows in the future are outlying sooner: if they are at most 2% of a usual day's
    rows, and lie beyond a gap of six hours that is twice as long as any in the middle 98%.
    """
    first, last, rows = np.array(sorted(days), dtype=np.int64).T
    last = np.maximum.accumulate(last)
    through = np.cumsum(rows)
    total = int(rows.sum())
    low, high = np.searchsorted(through, [0.01 * total, 0.99 * total], side="right").clip(max=len(rows) - 1)
    high = min(high, int(np.searchsorted(through, 0.99 * total)))
    hole = first[1:] - last[:-1]
    before = through[:-1]
    long = hole > max(30 * DAY, last[high] - first[low])

    def wild(outside: np.ndarray) -> np.ndarray:
        return np.flatnonzero(
            (long & (outside <= 0.01 * total)) | ((hole > 1826 * DAY) & (outside <= total / 4))
        )

    start = int(wild(before).max(initial=-1)) + 1
    usual_day = total / len(np.unique(first[low : high + 1] // DAY))
    is_stray = (total - before <= min(0.02 * usual_day, 0.01 * total)) & (
        hole > max(DAY // 4, 2 * hole[low:high].max(initial=0))
    )
    end = int(np.append(wild(total - before), np.flatnonzero(is_stray)).min(initial=len(rows) - 1))
    count = total - int(rows[start : end + 1].sum())
    example = None
    if end < len(rows) - 1:
        example = int(last[-1])
    elif start:
        example = int(first[0])
    return Span(int(first[start]), int(last[end]), count, example)
