"""Warnings of `evaluate` about rewards that are missing, or that differ among an impression's duplicates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from fadcm.runner import Runner
from fadcm.sessions.cutting import Stretch
from fadcm.sessions.stretches import window_of
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.store.parts import Bucket
from fadcm.store.stored_log import StoredLog
from fadcm.summary import LogCounts


def _count_conflicts(window: Stretch, identity: Sequence[str], bucket: Bucket) -> int:
    """The number of impressions in the bucket whose duplicates have different non-zero rewards."""
    rows, _ = window.rows(bucket)
    rewarded = rows.filter(pl.col("reward") != 0).group_by(name for name in identity if name in rows)
    return int((rewarded.agg(pl.col("reward").n_unique())["reward"] > 1).sum())


def about_rewards(
    log: StoredLog, counts: LogCounts, identity: Sequence[str], settings: Settings, runner: Runner
) -> Iterator[str]:
    """Warn of missing and conflicting rewards. Rows that agree in the roles of `identity` are duplicates."""
    if not log.has("reward"):
        return
    if missing := sum(file.table.tally["no reward"] for file in log.of_kind("log")):
        yield (
            f"{missing:,} rows have no reward, and count as 0. If their reward is not yet known, "
            "leave out those days with --log-end and --window, or with --where."
        )
    if counts.duplicates_dropped:
        window = window_of(log)
        buckets = Workers(runner, settings).row_buckets(window)
        at_once = runner.affordable(settings.memory_bytes)
        if conflicts := sum(
            runner.map("Comparing duplicates", partial(_count_conflicts, window, identity), buckets, at_once)
        ):
            yield (
                f"{conflicts:,} impressions have copies with different rewards other than 0. For each, only the "
                "reward farthest from 0 counts. If they should add up, sum them into one row first."
            )
