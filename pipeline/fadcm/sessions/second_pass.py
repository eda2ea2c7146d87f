"""The second pass over a bucket, once the catalogue is known: the sample, and the catalogue's sums."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from fadcm._arrays import load_arrays, numbered, save_arrays
from fadcm.reading.times import DAY
from fadcm.sessions.depths import capped, showings_of, standing_of, stay_classes
from fadcm.sessions.first_pass import Cutting
from fadcm.sessions.items import look_up
from fadcm.sessions.sample import Sample, fold_of, is_sampled
from fadcm.sessions.visits import Visits, owners, ranks, spread


@dataclass(frozen=True)
class SampleJob:
    scratch: Path
    bucket: int
    cutting: Cutting
    outsized: list[int]  # users who stay out of the samples
    share: float  # of the users, who go into the sample
    shuffled_share: float  # of the users, whose randomized rows go into a sample of their own


def _described(visits: Visits, job: SampleJob) -> Sample:
    """Users and items still go by their keys."""
    users, sessions, pages = visits.user_rows, visits.session_rows, visits.page_rows
    category = look_up(visits.item, job.scratch)[0].clip(0)
    showings, is_fresh, to_first_showing = showings_of(visits)
    return Sample(
        user=spread(visits.user, users),
        fold=spread(fold_of(visits.user), users),
        item=visits.item,
        category=category,
        click=visits.click,
        begins_page=ranks(pages) == 0,
        begins_session=ranks(sessions) == 0,
        is_censored=spread(visits.time > job.cutting.known_until, pages),
        is_last_day=spread(visits.time[visits.pages[:-1]] > job.cutting.last_day, sessions),
        is_randomized=visits.randomized,
        age=spread(capped((job.cutting.log_end - visits.time) // DAY), pages),
        stay=spread(stay_classes(visits), sessions),
        showings=showings,
        is_fresh=is_fresh,
        to_first_showing=to_first_showing,
        **standing_of(visits, category)._asdict(),
    )


def _catalogue_sums(visits: Visits, job: SampleJob) -> pl.DataFrame:
    """By catalogue row and `is_outsized`: users, and sums over them of impressions n, clicks c, and their products."""
    item = look_up(visits.item, job.scratch)[1]
    rows = np.flatnonzero(item >= 0)
    shown = pl.DataFrame(
        {"item": item[rows], "click": visits.click[rows], "user": visits.user[owners(rows, visits.user_rows)]}
    )
    count, n, c = pl.len().cast(pl.Int64), pl.col("n"), pl.col("c")
    by_user = shown.group_by("item", "user").agg(n=count, c=pl.col("click").sum().cast(pl.Int64))
    return by_user.group_by("item", is_outsized=pl.col("user").is_in(job.outsized)).agg(
        users=count, n=n.sum(), c=c.sum(), nn=(n * n).sum(), nc=(n * c).sum(), cc=(c * c).sum()
    )


def sample_bucket(job: SampleJob) -> pl.DataFrame:
    """Leaves the bucket's parts of the samples in the scratch folder."""
    visits = Visits(*load_arrays(job.scratch / f"visits-{job.bucket}.npy", len(Visits._fields)))
    is_ordinary = ~np.isin(visits.user, job.outsized)
    sample = _described(visits.of_users(is_ordinary & is_sampled(visits.user, job.share)), job)
    save_arrays(job.scratch / f"sample-{job.bucket}.npy", *sample)
    if job.shuffled_share > job.share:
        sample = _described(visits.of_users(is_ordinary & is_sampled(visits.user, job.shuffled_share)), job)
        sample = sample._replace(to_first_showing=np.zeros_like(sample.to_first_showing))
        save_arrays(job.scratch / f"shuffled-{job.bucket}.npy", *sample.where(sample.is_randomized))
    return _catalogue_sums(visits, job)


def load_sample(scratch: Path, name: str) -> tuple[Sample, np.ndarray]:
    """All buckets' parts, by user, so that the order does not depend on the buckets; and the items' keys."""
    parts = [load_arrays(path, len(Sample._fields)) for path in scratch.glob(f"{name}-*.npy")]
    order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    sample = Sample(*(np.concatenate(column).take(order) for column in zip(*parts, strict=True)))
    keys, item = numbered(sample.item)
    return sample._replace(user=numbered(sample.user)[1], item=item), keys
