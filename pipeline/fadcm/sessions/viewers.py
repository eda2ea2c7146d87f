"""An index of impressions by item, to find the users who saw any catalogue without a full scan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from fadcm._arrays import runs, sort_rows, starts
from fadcm._files import replacing
from fadcm.sessions.impressions import Impressions
from fadcm.sessions.segments import Segment, SortedTable, joined, save_table
from fadcm.sessions.visits import ranks, spread
from fadcm.store.checksums import add_checksums

_ROWS_PER_JOB = 500_000


def save_viewers(seen: Impressions, segment: Segment, number: int) -> None:
    """Save a bucket's impressions sorted by item, and as `items` its input to item_counts.sql."""
    begins_user = starts(seen.user)
    item, user, click = sort_rows([seen.item, np.cumsum(begins_user, dtype=np.int32), seen.click])
    viewers = {"item": item, "user": seen.user[begins_user].take(user - 1), "click": click.astype(np.bool_)}
    save_table(pl.DataFrame(viewers), segment.path("viewers", number))
    begin, impressions = runs(starts(item))
    counts = pl.DataFrame(
        {"item": item[begin], "impressions": impressions, "clicks": np.add.reduceat(click, begin)}
    )
    with replacing(segment.path("items", number)) as file:
        narrow = counts.cast({"impressions": pl.UInt32, "clicks": pl.UInt32})
        narrow.write_parquet(file, compression="uncompressed", statistics=False)
    add_checksums(segment.path("items", number))


@dataclass(frozen=True)
class ViewersJob:
    segments: Sequence[Segment]
    items: pl.DataFrame  # part of the catalogue: each item's key and catalogue `row`
    outliers: list[int]


def viewers_jobs(
    segments: Sequence[Segment], catalogue: pl.DataFrame, outliers: list[int]
) -> Iterator[ViewersJob]:
    items = catalogue.select(
        "item",
        row=pl.int_range(pl.len(), dtype=pl.Int32),
        job=pl.col("impressions").cum_sum() // _ROWS_PER_JOB,
    )
    for some in items.partition_by("job", include_key=False) or [items.drop("job")]:
        yield ViewersJob(segments, some, outliers)


def _of_items(viewers: SortedTable, items: np.ndarray) -> pa.Table:
    kind = viewers.unchecked["item"].to_numpy().dtype
    wanted = items[items.astype(kind) == items].astype(kind)  # or NumPy would widen all keys
    first, end = viewers.search("item", wanted, wanted)
    level = np.append(0, np.cumsum(end - first))
    return viewers.unchecked.take(spread(first, level) + ranks(level))


def catalogue_sums(job: ViewersJob) -> pl.DataFrame:
    """Per catalogue row and `is_outlier`: users, and their sums of impressions n, clicks c and products."""
    keys = job.items["item"].to_numpy()
    paths = (path for segment in job.segments for path in segment.paths("viewers"))
    shown = joined([_of_items(SortedTable(path), keys) for path in paths]).cast({pl.Int32: pl.Int64})
    count = pl.len().cast(pl.Int64)
    n = pl.col("n")
    c = pl.col("c")
    by_user = shown.group_by("item", "user").agg(n=count, c=pl.col("click").sum().cast(pl.Int64))
    sums = by_user.group_by("item", is_outlier=pl.col("user").is_in(job.outliers)).agg(
        users=count, n=n.sum(), c=c.sum(), nn=(n * n).sum(), nc=(n * c).sum(), cc=(c * c).sum()
    )
    return sums.join(job.items, on="item").drop("item").rename({"row": "item"})
