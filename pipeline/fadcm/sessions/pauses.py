"""Histogram bins for the pauses between pages. Each edge is a possible session gap."""

from __future__ import annotations

import math

EXIT_UNIT = math.lcm(*range(1, 21))
"""Exit shares are summed as integer multiples of 1 / EXIT_UNIT: exact for pages of up to 20, else to 5e-9."""

INSTANT = 100_000
"""In microseconds. No person loads the next page faster than this."""

_SECONDS = [1, 2, 3, 5, 7, 10, 15, 20, 30, 45]
_MINUTES = [1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 45]
_HOURS = [1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 48, 96, 168]
USUAL = [*_SECONDS, *(60 * minutes for minutes in _MINUTES), *(3600 * hours for hours in _HOURS)]


def edges_of(gap: int) -> list[int]:
    """Return the bin edges in microseconds, including the session gap in use."""
    return sorted({0, gap, *(round(seconds * 10**6) for seconds in USUAL)})


def longest_gap(gap: int) -> int:
    """Return the longest gap of the sensitivity analysis: a day, or the gap in use if that is longer."""
    return max(gap, 86_400 * 10**6)


def edges_macro(gap: int) -> str:
    """SQL for edges_below(x), as a binary search."""
    edges = edges_of(gap)

    def search(low: int, high: int) -> str:
        middle = (low + high) // 2
        if low == high:
            return str(low)
        return f"if(x > {edges[middle]}, {search(middle + 1, high)}, {search(low, middle)})"

    return f"create temp macro edges_below(x) as {search(0, len(edges))}"
