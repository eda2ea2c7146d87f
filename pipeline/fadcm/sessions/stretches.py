"""Splits the log into stretches (time ranges), so that a new file leaves most cached work valid.

The split affects only run time, never the results.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fadcm.reading.times import DAY
from fadcm.sessions.attribution import Attribution
from fadcm.sessions.cutting import FOREVER, Stretch
from fadcm.store.span import span_of
from fadcm.store.stored_log import StoredLog

LEAST_ROWS = 500_000  # per stretch; fewer are not worth separate files
_QUARTER_HOUR = 900 * 10**6  # midnight falls on one in every time zone


def window_of(log: StoredLog) -> Stretch:
    """Return the stretch of all rows in the analysis window."""
    attribution = None
    if log.attribution is not None:
        attribution = Attribution(log.attribution, log.skew, needs_position=bool(log.of_kind("clicks")))
    whole = Stretch(-FOREVER, FOREVER, FOREVER, attribution, log.parts, log.requests.span, log.page_gap)
    if log.start is None:
        return whole
    return whole._replace(shown_until=log.end + 1).within(log.start + 1, FOREVER)


def _after(time: int) -> int:
    return (time // _QUARTER_HOUR + 1) * _QUARTER_HOUR


def _cuts(log: StoredLog) -> Iterator[int]:
    """Yield the boundaries between stretches.

    A file's end is a boundary if the rows since the last one are numerous enough, and make up most of the
    parts that must be read for them. So daily files give one stretch per day, and files that each span the
    whole log give one in total.
    """
    if log.requests.span > 2 * DAY:  # each stretch would read all those days
        return
    parts = log.parts
    first, last, rows, part = np.array([(*day, at) for at, part in enumerate(parts) for day in part.days]).T
    sizes = np.bincount(part, rows)
    start = log.span.first
    files = ([day for chunk in file.table.chunks for day in chunk.days] for file in log.of_kind("log"))
    for end in sorted({_after(span_of(days).last) for days in files if days}):
        own = rows[(start <= last) & (last < end)].sum()
        read = np.unique(part[(start <= last) & (first < end)])
        if own >= LEAST_ROWS and 2 * own > sizes[read].sum():
            yield end
            start = end


def stretches_of(log: StoredLog) -> list[Stretch]:
    """Split the analysis window into stretches, in order. Rows with outlying timestamps get their own."""
    cuts = (cut for cut in _cuts(log) if cut <= log.span.last)
    window = window_of(log)
    end = _after(log.span.last + (log.attribution or 0))
    edges = {-FOREVER, log.span.first, *cuts, end, FOREVER}
    stretches = (window.within(start, end) for start, end in pairwise(sorted(edges)))
    return [each for each in stretches if any(part.reaches(each.start, each.end) for part in each.parts)]
