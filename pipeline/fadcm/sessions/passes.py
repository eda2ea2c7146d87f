"""Run the two passes over all buckets of users, and add up what they find."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from fadcm.errors import InputError
from fadcm.reading.times import iso
from fadcm.runner import Runner
from fadcm.sessions.first_pass import BucketJob, Cutting, Sums, add_up, cut_bucket
from fadcm.sessions.items import FITTED_IMPRESSIONS, Items, estimate_items
from fadcm.sessions.sample import Sample
from fadcm.sessions.second_pass import (
    CatalogueSums,
    DepthJob,
    add_catalogue_sums,
    load_sample,
    measure_bucket,
)
from fadcm.settings import Settings
from fadcm.store.ingest import StoredLog
from fadcm.store.parts import Bucket

_BYTES_PER_ROW = 400  # at the peak of a bucket's first pass, with room for uneven buckets
_CACHE_FRIENDLY_ROWS = 1_000_000


@dataclass(frozen=True)
class Sessions:
    cutting: Cutting
    sums: Sums
    buckets: list[int]  # those that have rows
    items: Items


def _bucket_bits(log: StoredLog, settings: Settings, at_once: int) -> int:
    """Buckets as small as the store's row groups allow without reading any twice, and smaller if memory says so."""
    rows = sum(count for _, count in log.parts)
    stored_bits = max(log.parts, key=lambda part: part[1])[0].bits

    def bits_for(bucket_rows: float) -> int:
        return max(0, math.ceil(math.log2(rows / bucket_rows)))

    affordable = bits_for(settings.working_bytes / at_once / _BYTES_PER_ROW)
    return max(affordable, min(stored_bits, bits_for(_CACHE_FRIENDLY_ROWS)))


def cut_sessions(log: StoredLog, settings: Settings, runner: Runner, scratch: Path, tables: Path) -> Sessions:
    """The first pass. Leaves what the second needs in `scratch`, and every item's click rate in `tables`."""
    at_once = runner.affordable(settings.memory_bytes)
    parts = [part for part, _ in log.parts]
    bits = _bucket_bits(log, settings, at_once) if parts else 0
    cutting = Cutting(settings.gap_us, log.end, log.start)
    jobs = [
        BucketJob(parts, Bucket(bits, number), scratch, cutting) for number in range(2**bits if parts else 0)
    ]
    results = enumerate(runner.map("Cutting sessions", cut_bucket, jobs, at_once))
    buckets = {number: sums for number, sums in results if sums is not None}
    if not buckets:
        raise InputError(f"--window: no impression lies in the {settings.window} before {iso(log.end)}")
    items = estimate_items(log, scratch, tables / "item_rates.parquet", settings, at_once)
    return Sessions(cutting, add_up(buckets.values()), list(buckets), items)


def take_sample(
    sessions: Sessions, settings: Settings, runner: Runner, scratch: Path
) -> tuple[Sample, CatalogueSums]:
    """The second pass."""
    items = sessions.items
    share = min(1.0, 1.25 * FITTED_IMPRESSIONS / max(1, int(items.modelled["impressions"].sum())))
    jobs = [
        DepthJob(scratch, bucket, len(items.catalogue), share, sessions.cutting)
        for bucket in sessions.buckets
    ]
    at_once = runner.affordable(settings.memory_bytes)
    sums = add_catalogue_sums(list(runner.map("Counting depths", measure_bucket, jobs, at_once)))
    return load_sample(scratch), sums
