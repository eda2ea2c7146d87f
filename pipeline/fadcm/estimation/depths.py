"""The second pass over a bucket: the depth and the place of each impression of a modelled item."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.estimation._arrays import run_numbers, runs, save_arrays, sort_rows
from fadcm.estimation._arrays import starts as run_starts
from fadcm.estimation.items import look_up
from fadcm.estimation.sessions import Mark, fold_of
from fadcm.logs.parts import user_hash

CAP = 255
"""Depths, places and page sizes are recorded up to here. Impressions beyond stay out of the fatigue fit."""


class Sample(NamedTuple):
    """Impressions of modelled items. Depth is uniform on before .. before + alike - 1."""

    item: np.ndarray  # the row in `Items.modelled`
    place: np.ndarray  # impressions on the session's earlier pages
    size: np.ndarray  # impressions on this page
    stay: np.ndarray  # class of the mean length of the user's other sessions; 0 if there are none
    before: np.ndarray  # a: of the same category on earlier pages
    alike: np.ndarray  # m: of the same category on this page, itself included
    repeats: np.ndarray  # impressions, up to the end of this page, that were not first in their category
    is_last_day: np.ndarray
    fold: np.ndarray
    click: np.ndarray

    def where(self, keep: np.ndarray) -> Sample:
        return Sample(*(column[keep] for column in self))


class CatalogueSums(NamedTuple):
    depths: pl.DataFrame  # impressions by item, before and alike
    moments: pl.DataFrame  # by item: users, and sums over them of products of impressions n and clicks c


@dataclass(frozen=True)
class DepthJob:
    scratch: Path
    bucket: int
    catalogue_size: int
    user_share: float  # of the users who go into the sample


def _stay_classes(session_length: np.ndarray, first_of_user: np.ndarray) -> np.ndarray:
    begin, sessions = runs(first_of_user)
    others = np.repeat(np.add.reduceat(session_length, begin), sessions) - session_length
    mean = others // np.maximum(np.repeat(sessions, sessions) - 1, 1)
    return np.searchsorted([1, 3, 6, 12, 24, 48], mean, side="right")


def measure_bucket(job: DepthJob) -> CatalogueSums:
    """Leaves the bucket's part of the sample in the scratch folder."""
    with (job.scratch / f"marked-{job.bucket}.npy").open("rb") as file:
        items, marks, users = (np.load(file) for _ in range(3))
    category, modelled = look_up(items, job.scratch)
    del items

    def has(mark: Mark, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (marks[rows] & np.uint8(mark)) > 0

    session_begin, session_length = runs(has(Mark.NEW_SESSION))
    step_begin, step_size = runs(has(Mark.NEW_STEP))
    wanted = np.logical_or.reduceat(modelled >= 0, session_begin)
    row = np.flatnonzero(np.repeat(wanted, session_length) & (category >= 0))
    session, category, row = sort_rows([run_numbers(has(Mark.NEW_SESSION))[row], category[row], row])
    step_of = run_numbers(has(Mark.NEW_STEP))
    step, new_run = step_of[row], run_starts(session, category)
    repeats = np.cumsum(np.bincount(step[~new_run] + 1, minlength=len(step_begin) + 1))  # before each step
    new_group = new_run | run_starts(step)
    run_begin, (group_begin, group_size) = np.flatnonzero(new_run), runs(new_group)
    keep = np.flatnonzero(modelled[row] >= 0)
    run, group = run_numbers(new_run)[keep], run_numbers(new_group)[keep]
    row, session, step = row[keep], session[keep], step[keep]
    first_of_user = has(Mark.NEW_USER, session_begin)
    user = users[run_numbers(first_of_user)[session]]
    place = step_begin[step] - session_begin[session]

    def small(values: np.ndarray) -> np.ndarray:
        return values.clip(max=CAP).astype(np.uint8)

    sample = Sample(
        item=modelled[row],
        place=small(place),
        size=small(step_size[step]),
        stay=small(_stay_classes(session_length, first_of_user)[session]),
        before=small(group_begin[group] - run_begin[run]),
        alike=small(group_size[group]),
        repeats=small(repeats[step + 1] - repeats[step_of[session_begin[session]]]),
        is_last_day=has(Mark.LAST_DAY, row),
        fold=fold_of(user),
        click=has(Mark.CLICK, row),
    )
    chosen = (user_hash(user) >> np.uint64(12)) % np.uint64(2**20) < job.user_share * 2**20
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
    parts = []
    for path in scratch.glob("sample-*.npy"):
        with path.open("rb") as file:
            parts.append([np.load(file) for _ in range(len(Sample._fields) + 1)])
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns.pop(), kind="stable")
    return Sample(*(column[order] for column in columns))
