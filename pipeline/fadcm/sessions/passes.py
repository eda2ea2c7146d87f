"""Runs both passes over a stored log: aggregates over all users, then a sample of users."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from fadcm._memory import return_freed
from fadcm.errors import InputError
from fadcm.reading.ids import keys
from fadcm.reading.times import iso
from fadcm.runner import Runner, in_threads
from fadcm.sessions.compaction import Compactor, item_files
from fadcm.sessions.cutting import Cutting, Stretch
from fadcm.sessions.first_pass import page_stretches
from fadcm.sessions.items import Items, estimate_items
from fadcm.sessions.outliers import outlier_users
from fadcm.sessions.sample import SAMPLED_IMPRESSIONS, Sample
from fadcm.sessions.second_pass import SampleJob, described, in_one, sampled_visits
from fadcm.sessions.segments import Segment
from fadcm.sessions.stretches import stretches_of, window_of
from fadcm.sessions.sums import Sums, add_up, sum_bucket
from fadcm.sessions.viewers import catalogue_sums, viewers_jobs
from fadcm.sessions.visits import Visits
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.store.cache import Cache
from fadcm.store.stored_log import StoredLog


@dataclass(frozen=True)
class Sessions:
    window: Stretch
    cutting: Cutting
    sums: Sums
    items: Items
    outliers: pl.DataFrame  # see `outlier_users`
    segments: list[Segment]  # in the cache


@dataclass(frozen=True)
class Sampled:
    sample: Sample
    item_keys: np.ndarray  # indexed by the sample's item codes
    surface_keys: list[int | None]  # indexed by its surface codes; None is the pooled rare surfaces
    page_keys: pl.DataFrame | None  # user and time of each sampled page, if there are candidates
    shuffled: Sample | None  # the randomized rows alone, if that allows a higher sampling rate


def cut_sessions(
    log: StoredLog, settings: Settings, runner: Runner, cache: Cache, scratch: Path, tables: Path
) -> Sessions:
    """Sessionize and aggregate the whole log, and save every item's click rate in the folder `tables`."""
    workers = Workers(runner, settings)
    cutting = Cutting(settings.gap_us, log.end, log.has("session"))
    stretches = page_stretches(stretches_of(log), cutting.has_own_sessions, cache, workers)
    return_freed()
    counts = sum((stretch.counts for stretch in stretches), Counter[str]())
    if not counts["rows"]:
        raise InputError(f"--window: no impression lies in the {settings.window} before {iso(log.end)}")
    periods = Compactor(cache, workers, cutting, scratch).periods(stretches, log.start)
    buckets = [*workers.map("Cutting sessions", sum_bucket, workers.page_jobs(periods, cutting))]
    sums = add_up(buckets, periods, counts)
    items = estimate_items(
        log, item_files(periods), tables / "item_rates.parquet", settings, workers.at_once, scratch
    )
    outliers = outlier_users(sums.notable, sums.activity, log)
    return Sessions(
        window_of(log), cutting, sums, items, outliers, [stretch.segment for stretch in stretches]
    )


def sum_catalogue(
    sessions: Sessions, catalogue: pl.DataFrame, settings: Settings, runner: Runner
) -> pl.DataFrame:
    """Compute `catalogue_sums` over all users."""
    jobs = [*viewers_jobs(sessions.segments, catalogue, sessions.outliers["user"].to_list())]
    sums = Workers(runner, settings).map("Counting the catalogue's users", catalogue_sums, jobs)
    return pl.concat(sums).sort("item", "is_outlier")


def take_sample(sessions: Sessions, settings: Settings, runner: Runner) -> Sampled:
    workers = Workers(runner, settings)
    counts = sessions.sums.counts
    outliers = sessions.outliers
    buckets = workers.row_buckets(sessions.window)

    treatment = keys(pl.Series([settings.treatment]))[0].drop_nulls().to_list() if settings.treatment else []
    page_keys: list[pl.DataFrame] = []

    def describe(visits: Visits) -> tuple[Sample, pl.DataFrame | None]:
        part = described(visits, sessions.items.codes, sessions.cutting, treatment)
        if not settings.candidates:
            return part, None
        return part, pl.DataFrame({"user": part.user[part.begins_page], "time": visits.time})

    def drawn(share: float, needs_shuffle: bool) -> list[Sample]:
        jobs = [
            SampleJob(
                sessions.window, bucket, sessions.cutting, outliers["user"].to_list(), share, needs_shuffle
            )
            for bucket in buckets[: math.ceil(share * len(buckets))]
        ]
        found = (visits for visits in workers.map("Sampling users", sampled_visits, jobs) if len(visits.user))
        parts = [*in_threads(describe, found, workers.at_once)]
        page_keys.extend(pages for _, pages in parts if pages is not None and not needs_shuffle)
        return [part for part, _ in parts]

    share = min(1.0, SAMPLED_IMPRESSIONS / (counts["n"] - int(outliers["n"].sum())))
    while not (parts := drawn(share, needs_shuffle=False)):
        share = min(1.0, 2 * share)  # a few users have all the rows
    sample, item_keys, surface_keys = in_one(parts)
    shuffled_share = min(1.0, SAMPLED_IMPRESSIONS / max(counts["randomized"], 1))
    shuffled = None
    if counts["randomized"] and not settings.randomized and shuffled_share > share:
        parts = [
            part._replace(to_first_exposure=np.zeros_like(part.to_first_exposure)).where(part.is_randomized)
            for part in drawn(shuffled_share, needs_shuffle=True)
        ]
        shuffled = in_one(parts)[0] if parts else None
    return Sampled(
        sample._replace(is_randomized=sample.is_randomized | settings.randomized),
        item_keys,
        surface_keys,
        pl.concat(page_keys).sort("user", maintain_order=True) if page_keys else None,
        shuffled,
    )
