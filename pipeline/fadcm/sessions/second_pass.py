"""The second pass over a bucket, once the catalogue is known: the sample, and the catalogue's sums."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import load_arrays, save_arrays
from fadcm.sessions.depths import standing_of, stay_classes
from fadcm.sessions.first_pass import Cutting
from fadcm.sessions.items import look_up
from fadcm.sessions.sample import Sample, fold_of, is_sampled
from fadcm.sessions.visits import Visits, owners


class CatalogueSums(NamedTuple):
    depths: pl.DataFrame  # impressions by item, before and alike
    moments: pl.DataFrame  # by item: users, and sums over them of products of impressions n and clicks c


@dataclass(frozen=True)
class DepthJob:
    scratch: Path
    bucket: int
    catalogue_size: int
    user_share: float  # of the users who go into the sample
    cutting: Cutting


def measure_bucket(job: DepthJob) -> CatalogueSums:
    """Leaves the bucket's part of the sample in the scratch folder."""
    visits = Visits(*load_arrays(job.scratch / f"visits-{job.bucket}.npy", len(Visits._fields)))
    category, modelled = look_up(visits.item, job.scratch)
    keep = np.flatnonzero(modelled >= 0)
    user = visits.user[owners(keep, visits.user_rows)]
    sample = Sample(
        item=modelled[keep],
        stay=stay_classes(visits)[owners(keep, visits.session_rows)],
        is_last_day=visits.time[owners(keep, visits.page_rows)] > job.cutting.last_day,
        fold=fold_of(user),
        click=visits.click[keep],
        **standing_of(visits, category.clip(0), keep)._asdict(),
    )
    chosen = is_sampled(user, job.user_share)
    save_arrays(job.scratch / f"sample-{job.bucket}.npy", *sample.where(chosen), user[chosen])
    return _catalogue_sums(sample, user, job.catalogue_size)


def _catalogue_sums(sample: Sample, user: np.ndarray, size: int) -> CatalogueSums:
    columns = {"item": sample.item, "before": sample.before, "alike": sample.alike, "click": sample.click}
    rows = pl.DataFrame(columns | {"user": user}).filter(pl.col("item") < size)
    count, n, c = pl.len().cast(pl.Int64), pl.col("n"), pl.col("c")
    by_user = rows.group_by("item", "user").agg(n=count, c=pl.col("click").sum().cast(pl.Int64))
    return CatalogueSums(
        rows.group_by("item", "before", "alike").agg(impressions=count),
        by_user.group_by("item").agg(users=count, nn=(n * n).sum(), nc=(n * c).sum(), cc=(c * c).sum()),
    )


def add_catalogue_sums(buckets: list[CatalogueSums]) -> CatalogueSums:
    depths, moments = (pl.concat(frames) for frames in zip(*buckets, strict=True))
    keys = ["item", "before", "alike"]
    return CatalogueSums(depths.group_by(keys).sum().sort(keys), moments.group_by("item").sum().sort("item"))


def load_sample(scratch: Path) -> Sample:
    """All buckets' parts, by user, so that the order does not depend on the buckets."""
    parts = [load_arrays(path, len(Sample._fields) + 1) for path in scratch.glob("sample-*.npy")]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns.pop(), kind="stable")
    return Sample(*(column[order] for column in columns))
