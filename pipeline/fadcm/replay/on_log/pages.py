"""A log's shuffled pages as compact arrays, five bytes a row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import starts
from fadcm.off_policy.weights import shuffled_pages_of
from fadcm.sessions.cutting import Stretch
from fadcm.sessions.impressions import PAGING_COLUMNS, impressions_of
from fadcm.sessions.passes import Sessions
from fadcm.sessions.second_pass import codes_of
from fadcm.sessions.visits import bounds, kept_bounds, rows_of_groups
from fadcm.sessions.workers import Workers
from fadcm.store.parts import Bucket, user_hash

FOLDS = 10
"""User u is in fold u % FOLDS. Whatever is learned about items for one fold comes from the others."""


class Pages(NamedTuple):
    """Users are in the order of their hashes, so the first ones are a random sample. Their pages are in time order."""

    users: np.ndarray  # (users + 1,) where each user's pages begin
    rows: np.ndarray  # (pages + 1,) where each page's rows begin
    item: np.ndarray  # (rows,) from 0 to N - 1, in the order shown
    click: np.ndarray  # (rows,)
    category: np.ndarray  # (N,) an item without a category has one of its own

    @property
    def n_users(self) -> int:
        return len(self.users) - 1

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.rows)


class _Part(NamedTuple):
    user_pages: np.ndarray
    sizes: np.ndarray
    keys: np.ndarray  # of its distinct items
    item: np.ndarray  # indexes into `keys`
    click: np.ndarray


@dataclass(frozen=True)
class _Job:
    window: Stretch
    bucket: Bucket
    is_all_shuffled: bool
    share: float  # of the users


def _read(job: _Job) -> _Part:
    seen = impressions_of(job.window.rows(job.bucket, PAGING_COLUMNS)[0])
    rows, is_shuffled = shuffled_pages_of(seen, job.is_all_shuffled)
    hashes = user_hash(seen.user[rows[:-1]])
    kept = np.flatnonzero(is_shuffled[rows[:-1]] & (hashes <= job.share * 2.0**64))
    kept = kept[np.argsort(hashes[kept], kind="stable")]
    chosen = rows_of_groups(rows, kept)
    keys, item = np.unique(seen.item[chosen], return_inverse=True)
    return _Part(
        user_pages=np.diff(bounds(starts(hashes[kept]))),
        sizes=np.diff(kept_bounds(rows, kept)),
        keys=keys,
        item=item.astype(np.uint32),
        click=seen.click[chosen] > 0,
    )


def _offsets(counts: Sequence[np.ndarray]) -> np.ndarray:
    return np.append(0, np.concatenate(counts).cumsum())


def _categories(keys: np.ndarray, codes: pl.DataFrame) -> np.ndarray:
    code = codes_of(keys, codes).astype(np.int64)
    return np.unique(np.where(code > 0, code, -1 - np.arange(len(keys))), return_inverse=True)[1].astype(
        np.uint32
    )


def read_pages(sessions: Sessions, workers: Workers, share: float = 1.0) -> Pages:
    """The pages that were shuffled whole, of that share of the users."""
    buckets = workers.row_buckets(sessions.window)
    jobs = [
        _Job(sessions.window, bucket, workers.settings.randomized, share)
        for bucket in buckets[: math.ceil(share * len(buckets))]
    ]
    parts = [*workers.map("Reading shuffled pages", _read, jobs)]
    keys = np.unique(np.concatenate([part.keys for part in parts]))
    for part in parts:
        part.item[:] = np.searchsorted(keys, part.keys)[part.item]
    return Pages(
        users=_offsets([part.user_pages for part in parts]),
        rows=_offsets([part.sizes for part in parts]),
        item=np.concatenate([part.item for part in parts]),
        click=np.concatenate([part.click for part in parts]),
        category=_categories(keys, sessions.items.codes),
    )
