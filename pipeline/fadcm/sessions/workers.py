"""Hash-partitions users into buckets that fit in memory, and runs jobs on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from fadcm.runner import Job, Result, Runner
from fadcm.sessions.cutting import Cutting, Stretch
from fadcm.sessions.sums import Period, SummingJob
from fadcm.settings import Settings
from fadcm.store.parts import Bucket

_BYTES_PER_ROW = 400  # at the peak of a job, with room for uneven buckets
_CACHE_FRIENDLY_ROWS = 1_000_000
_ROWS_PER_PAGE = 2  # a page takes the memory of this many rows


@dataclass(frozen=True)
class Workers:
    runner: Runner
    settings: Settings

    @property
    def at_once(self) -> int:
        return self.runner.affordable(self.settings.memory_bytes)

    def map(self, label: str, function: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        return self.runner.map(label, function, jobs, self.at_once)

    def _buckets(self, rows: int, finest: float = math.inf) -> list[Bucket]:
        def bits_for(bucket_rows: float) -> int:
            return max(0, math.ceil(math.log2(max(rows, 1) / bucket_rows)))

        affordable = bits_for(self.settings.working_bytes / self.at_once / _BYTES_PER_ROW)
        bits = max(affordable, int(min(finest, bits_for(_CACHE_FRIENDLY_ROWS))))
        return [Bucket(bits, number) for number in range(2**bits)]

    def row_buckets(self, stretch: Stretch) -> list[Bucket]:
        """Choose buckets as small as possible without reading a row group twice, or smaller if memory
        requires.
        """
        if not stretch.parts:
            return []
        largest = max(stretch.parts, key=lambda part: part.rows)
        return self._buckets(sum(part.rows for part in stretch.parts), largest.bits)

    def page_jobs(self, periods: Sequence[Period], cutting: Cutting) -> list[SummingJob]:
        buckets = self._buckets(_ROWS_PER_PAGE * sum(period.pages for period in periods))
        return [SummingJob(periods, cutting, bucket) for bucket in buckets]
