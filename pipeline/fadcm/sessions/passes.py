"""Run the two passes over all buckets of users, and add up what they find."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from fadcm.errors import InputError
from fadcm.reading.times import iso
from fadcm.runner import Runner
from fadcm.sessions.first_pass import BucketJob, Cutting, Sums, add_up, cut_bucket
from fadcm.sessions.items import Items, estimate_items
from fadcm.sessions.outsized import outsized_users
from fadcm.sessions.sample import SAMPLED_IMPRESSIONS, Sample
from fadcm.sessions.second_pass import SampleJob, load_sample, sample_bucket
from fadcm.sessions.weights import EVERY_PLACE, ShuffledBucket, WeightedBucket
from fadcm.settings import Settings
from fadcm.store.parts import Bucket, Part
from fadcm.store.stored_log import StoredLog

_BYTES_PER_ROW = 400  # at the peak of a bucket's first pass, with room for uneven buckets
_CACHE_FRIENDLY_ROWS = 1_000_000


@dataclass(frozen=True)
class Sessions:
    cutting: Cutting
    sums: Sums
    buckets: list[int]  # those that have rows
    items: Items
    outsized: pl.DataFrame  # see `outsized_users`


@dataclass(frozen=True)
class Sampled:
    sample: Sample
    item_keys: np.ndarray  # by the sample's item numbers
    shuffled: Sample | None  # where a larger share of the randomized rows fits than of all rows
    catalogue_sums: pl.DataFrame


def _bucket_bits(log: StoredLog, settings: Settings, at_once: int) -> int:
    """Buckets as small as the store's row groups allow without reading any twice, and smaller if memory says so."""
    rows = max(1, sum(count for _, count in log.parts))
    stored_bits = max(log.parts, key=lambda part: part[1])[0].bits

    def bits_for(bucket_rows: float) -> int:
        return max(0, math.ceil(math.log2(rows / bucket_rows)))

    affordable = bits_for(settings.working_bytes / at_once / _BYTES_PER_ROW)
    return max(affordable, min(stored_bits, bits_for(_CACHE_FRIENDLY_ROWS)))


def _plan(log: StoredLog, settings: Settings, at_once: int) -> tuple[list[Part], list[Bucket], Cutting]:
    """There is no bucket if no part reaches into the window."""
    parts = [part for part, _ in log.parts]
    bits = _bucket_bits(log, settings, at_once) if parts else 0
    buckets = [Bucket(bits, number) for number in range(2**bits if parts else 0)]
    return parts, buckets, Cutting(settings.gap_us, log.end, log.start, log.attribution)


def weighted_buckets(log: StoredLog, settings: Settings, runner: Runner) -> list[WeightedBucket]:
    parts, buckets, cutting = _plan(log, settings, runner.affordable(settings.memory_bytes))
    return [WeightedBucket(parts, bucket, log.roles, cutting) for bucket in buckets]


def shuffled_buckets(
    sessions: Sessions, scores: pl.DataFrame, settings: Settings, scratch: Path
) -> list[ShuffledBucket]:
    top = settings.top or EVERY_PLACE
    return [
        ShuffledBucket(scratch / f"visits-{bucket}.npy", scores, top, settings.randomized)
        for bucket in sessions.buckets
    ]


def cut_sessions(log: StoredLog, settings: Settings, runner: Runner, scratch: Path, tables: Path) -> Sessions:
    """The first pass. Leaves what the second needs in `scratch`, and every item's click rate in `tables`."""
    at_once = runner.affordable(settings.memory_bytes)
    parts, planned, cutting = _plan(log, settings, at_once)
    jobs = [BucketJob(parts, bucket, scratch, cutting) for bucket in planned]
    results = list(runner.map("Cutting sessions", cut_bucket, jobs, at_once))
    buckets = {number: sums for number, (sums, _) in enumerate(results) if sums is not None}
    if not buckets:
        raise InputError(f"--window: no impression lies in the {settings.window} before {iso(log.end)}")
    items = estimate_items(log, scratch, tables / "item_rates.parquet", settings, at_once)
    sums = add_up(buckets.values())
    sums.counts.update(sum((events for _, events in results), Counter()))
    return Sessions(cutting, sums, list(buckets), items, outsized_users(sums.notable, sums.activity, log))


def take_sample(sessions: Sessions, settings: Settings, runner: Runner, scratch: Path) -> Sampled:
    """The second pass."""
    counts, outsized = sessions.sums.counts, sessions.outsized
    share = min(1.0, SAMPLED_IMPRESSIONS / (counts["n"] - int(outsized["n"].sum())))
    shuffled_share = (
        min(1.0, SAMPLED_IMPRESSIONS / counts["randomized"])
        if counts["randomized"] and not settings.randomized
        else 0.0
    )
    jobs = [
        SampleJob(scratch, bucket, sessions.cutting, outsized["user"].to_list(), share, shuffled_share)
        for bucket in sessions.buckets
    ]
    sums = pl.concat(
        runner.map("Counting depths", sample_bucket, jobs, runner.affordable(settings.memory_bytes))
    )
    sample, item_keys = load_sample(scratch, "sample")
    return Sampled(
        sample=sample._replace(is_randomized=sample.is_randomized | settings.randomized),
        item_keys=item_keys,
        shuffled=load_sample(scratch, "shuffled")[0] if shuffled_share > share else None,
        catalogue_sums=sums.group_by("item", "is_outsized").sum().sort("item", "is_outsized"),
    )
