"""The first pass, over all rows: builds each stretch's page table and the index of who saw each item.

Neither depends on the session gap or the log's end, so both stay cached until a file of that stretch changes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fadcm.reading.times import DAY
from fadcm.sessions.cutting import Stretch
from fadcm.sessions.impressions import PAGING_COLUMNS, impressions_of
from fadcm.sessions.pages import pages_of
from fadcm.sessions.segments import Segment
from fadcm.sessions.viewers import save_viewers
from fadcm.sessions.workers import Workers
from fadcm.store.cache import Cache, Entry
from fadcm.store.parts import Bucket, read_in_pieces

_BITS_OF_JOBS = 5  # enough jobs for many workers
_MOST_SHARED_BITS = 2


class PagedStretch(NamedTuple):
    """The cached output of the first pass for one stretch (a time range of the log)."""

    end: int
    segment: Segment
    counts: Counter[str]  # see `page_bucket`

    @property
    def day(self) -> int:
        """The day on which the stretch ends, counted from 1970."""
        return self.end // DAY


@dataclass(frozen=True)
class PagingJob:
    stretch: Stretch
    has_own_sessions: bool
    segment: Segment
    bucket: Bucket  # one of the segment's buckets, or several together


def paging_jobs(stretch: Stretch, has_own_sessions: bool, segment: Segment) -> list[PagingJob]:
    """Split a stretch into jobs.

    Many buckets are grouped, since opening each part per bucket would be slow.
    """
    bits = segment.bits
    if bits > _BITS_OF_JOBS:
        bits = max(_BITS_OF_JOBS, bits - _MOST_SHARED_BITS)
    return [PagingJob(stretch, has_own_sessions, segment, Bucket(bits, number)) for number in range(2**bits)]


def page_bucket(job: PagingJob) -> Counter[str]:
    """Save a bucket's pages and viewers. Counts its rows, pages, randomized rows and click events."""
    counts = Counter[str]()
    pieces = read_in_pieces(job.stretch.parts, job.bucket, job.segment.bits, PAGING_COLUMNS)
    for number in job.bucket.among(job.segment.bits):
        rows, events = job.stretch.among(next(pieces))
        counts.update(events, rows=len(rows))
        seen = impressions_of(rows)
        del rows
        pages = pages_of(seen)[0].table(seen, job.has_own_sessions)
        job.segment.save_by_user(pages, "pages", number)
        save_viewers(seen, job.segment, number)
        counts.update(pages=len(pages), randomized=int(seen.column("randomized").sum()))
        del seen, pages
    return counts


def _cache_folder(stretch: Stretch, has_own_sessions: bool, cache: Cache) -> Path:
    parts = sorted(part.path.parts[-2:] for part in stretch.parts)  # named after their file's content
    return cache.folder([stretch._replace(parts=()), parts, has_own_sessions])


def page_stretches(
    stretches: Sequence[Stretch], has_own_sessions: bool, cache: Cache, workers: Workers
) -> list[PagedStretch]:
    """Run the first pass on the stretches that are not cached, and return all of them."""
    folders = [_cache_folder(stretch, has_own_sessions, cache) for stretch in stretches]
    entries: dict[Path, Entry] = {}
    jobs: list[PagingJob] = []
    for stretch, folder in zip(stretches, folders, strict=True):
        if entry := cache.find(folder):
            entries[folder] = entry
        else:
            cache.begin(folder)
            segment = Segment(folder, workers.row_buckets(stretch)[0].bits)
            jobs += paging_jobs(stretch, has_own_sessions, segment)
    cache.retention.trim()
    total = Counter[str]()
    for job, counts in zip(jobs, workers.map("Finding pages", page_bucket, jobs), strict=True):
        total += counts
        is_last_of_stretch = job.bucket.number == 2**job.bucket.bits - 1
        if is_last_of_stretch:
            facts: dict[str, Any] = {"bits": job.segment.bits, "counts": total}
            entries[job.segment.folder] = cache.seal(job.segment.folder, facts)
            total = Counter()
    paged = []
    for stretch, folder in zip(stretches, folders, strict=True):
        facts = entries[folder].facts
        paged.append(PagedStretch(stretch.end, Segment(folder, facts["bits"]), Counter(facts["counts"])))
    return paged
