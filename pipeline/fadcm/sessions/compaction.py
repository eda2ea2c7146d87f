"""Compaction: old stretches (time ranges of the log) are aggregated once into cached rollups.

A rollup covers stretches so old that the log's end no longer affects them. It holds their aggregates, each
user's totals, and the pages whose session may still continue. Rollups cover dyadic intervals of days (see
`dyadic`) and merge like the runs of an LSM tree. So there are few of them, a new day extends the newest, and
a late file invalidates only its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import polars as pl

from fadcm.reading.times import DAY
from fadcm.sessions.cutting import Cutting
from fadcm.sessions.dyadic import Interval, half_of, longest_interval
from fadcm.sessions.first_pass import PagedStretch
from fadcm.sessions.items import add_item_counts
from fadcm.sessions.pauses import longest_gap
from fadcm.sessions.segments import Segment, read_table, save_table
from fadcm.sessions.sums import PageSums, Period, add_pages, roll_up_bucket
from fadcm.sessions.workers import Workers
from fadcm.store.cache import Cache, Entry
from fadcm.store.checksums import verify


def _period_of_rollup(entry: Entry) -> Period:
    segment = Segment(entry.folder, entry.facts["bits"])
    tables = {name: pl.DataFrame(read_table(entry.folder / name)) for name in PageSums._fields}
    return Period(segment, entry.facts["pages"], [entry.folder / "items"], PageSums(**tables))


def _period_of_stretch(stretch: PagedStretch) -> Period:
    return Period(stretch.segment, stretch.counts["pages"], stretch.segment.paths("items"))


def item_files(periods: Sequence[Period]) -> list[Path]:
    """Return the periods' item count files, with their checksums fully verified."""
    return [verify(path) for period in periods for path in period.items]


@dataclass(frozen=True)
class Compactor:
    cache: Cache
    workers: Workers
    cutting: Cutting
    scratch: Path

    def periods(self, stretches: Sequence[PagedStretch], window_start: int | None) -> list[Period]:
        """Return the periods in time order: old stretches as rollups, and recent ones unchanged."""
        first_young_day = (self.cutting.log_end - longest_gap(self.cutting.gap)) // DAY
        edges = [first_young_day]
        if window_start is not None:  # the window's first day is cut differently in every run
            edges.append(stretches[0].day)

        def rollup_interval(stretch: PagedStretch) -> Interval | None:
            if stretch.day >= first_young_day:
                return None
            return longest_interval(stretch.day, edges)

        periods: list[Period] = []
        for interval, group in groupby(stretches, rollup_interval):
            if interval is None:
                periods += map(_period_of_stretch, group)
            else:
                periods.append(self._rollup([*group]))
        return periods

    def _folder(self, stretches: Sequence[PagedStretch]) -> Path:
        return self.cache.folder([[stretch.segment.folder.name for stretch in stretches], self.cutting.gap])

    def _cached_cover(self, stretches: Sequence[PagedStretch]) -> list[Period]:
        """Cover these stretches with the fewest cached periods: their rollup, or else each half's cover."""
        if entry := self.cache.find(self._folder(stretches)):
            return [_period_of_rollup(entry)]
        first = stretches[0].day
        last = stretches[-1].day
        if first == last:
            return [*map(_period_of_stretch, stretches)]
        cover = []
        for _, half in groupby(stretches, lambda stretch: half_of(stretch.day, first, last)):
            cover += self._cached_cover([*half])
        return cover

    def _rollup(self, stretches: Sequence[PagedStretch]) -> Period:
        """Return these stretches' rollup from the cache, or build it by merging the cached parts."""
        folder = self._folder(stretches)
        cover = self._cached_cover(stretches)
        if cover[0].segment.folder == folder:
            return cover[0]
        jobs = self.workers.page_jobs(cover, self.cutting)
        segment = Segment(folder, jobs[0].bucket.bits)
        self.cache.begin(folder)
        sums = []
        open_pages = 0
        for of_bucket, pages in self.workers.map(
            "Aggregating earlier days", partial(roll_up_bucket, segment), jobs
        ):
            sums.append(of_bucket)
            open_pages += pages
        for name, table in add_pages(sums, cover)._asdict().items():
            save_table(table, folder / name)
        add_item_counts(
            item_files(cover), folder / "items", self.workers.settings, self.workers.at_once, self.scratch
        )
        return _period_of_rollup(self.cache.seal(folder, {"bits": segment.bits, "pages": open_pages}))
