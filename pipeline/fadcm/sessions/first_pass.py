"""The only pass over all rows: from a stretch's rows to its pages, and to who saw each item.

Neither depends on the gap or on the log's end, so both stand until a file of that stretch changes.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from fadcm.sessions.cutting import Stretch
from fadcm.sessions.impressions import impressions_of
from fadcm.sessions.pages import pages_of
from fadcm.sessions.shelves import Shelf
from fadcm.sessions.viewers import save_viewers
from fadcm.store.parts import Bucket


@dataclass(frozen=True)
class PagingJob:
    stretch: Stretch
    has_own_sessions: bool
    shelf: Shelf
    number: int  # of the bucket


def page_bucket(job: PagingJob) -> Counter[str]:
    """Counts the rows, the pages, the randomized impressions and the click events."""
    rows, counts = job.stretch.rows(Bucket(job.shelf.bits, job.number))
    counts["rows"], seen = len(rows), impressions_of(rows)
    del rows
    pages = pages_of(seen)[0].table(seen, job.has_own_sessions)
    job.shelf.save_by_user(pages, "pages", job.number)
    save_viewers(seen, job.shelf, job.number)
    counts.update(pages=len(pages), randomized=int(seen.randomized.sum()))
    return counts
