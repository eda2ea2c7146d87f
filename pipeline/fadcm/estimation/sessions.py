"""The first pass over a bucket of users: impressions, pages, sessions, and their sums."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntFlag
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa

from fadcm._duck import connect, query
from fadcm._files import replacing
from fadcm.estimation._arrays import runs, save_arrays, sort_rows, starts
from fadcm.estimation.gaps import EXIT_UNIT, edges_macro, longest_gap
from fadcm.logs.parts import Bucket, Part, read_bucket, user_hash
from fadcm.logs.times import DAY

FOLDS = 50
HELD_OUT_FOLDS = 10
LONGEST_COUNTED = 200  # longer sessions share one bin


class Mark(IntFlag):
    """What the second pass needs to know of each impression, in the order of the sessions."""

    CLICK = 1
    NEW_STEP = 2  # the first of some impressions whose order is unknown
    NEW_SESSION = 4
    NEW_USER = 8
    LAST_DAY = 16


@dataclass(frozen=True)
class BucketJob:
    parts: list[Part]
    bucket: Bucket
    scratch: Path
    gap: int
    log_end: int
    window_start: int | None


class Sums(NamedTuple):
    """Whole numbers only, so the total is the same however users are dealt into buckets."""

    counts: Counter[str]
    outcomes: pl.DataFrame  # see page_outcomes.sql
    pauses: pl.DataFrame  # see pause_bins.sql
    shapes: pl.DataFrame  # ended sessions by is_held_out, length and clicks


class _Impressions(NamedTuple):
    user: np.ndarray
    session: np.ndarray
    time: np.ndarray
    item: np.ndarray
    click: np.ndarray
    new_page: np.ndarray
    new_step: np.ndarray


def fold_of(users: np.ndarray) -> np.ndarray:
    hashes, folds = user_hash(users), np.uint64(FOLDS)
    return (hashes - hashes // folds * folds).astype(
        np.uint8
    )  # NumPy divides far faster than it takes remainders


def _ordered(rows: pl.DataFrame, database: duckdb.DuckDBPyConnection) -> _Impressions:
    """Distinct impressions by user, session, time and position."""
    plain = rows.width == 4
    if not plain:
        absent = {role: 0 for role in ("session", "position") if role not in rows.columns}
        database.register("log_rows", rows.with_columns(**absent).to_arrow())
        rows = database.sql(query("impressions")).pl().with_columns(pl.col("position").rank("dense"))
    time = rows["time"].to_numpy()
    tick = math.gcd(10**6, int(np.gcd.reduce(time[:1000])))  # whole seconds need 20 bits fewer
    ticks = time // tick
    if not np.array_equal(ticks * tick, time):
        tick, ticks = 1, time
    user, item, click = (rows[role].to_numpy() for role in ("user", "item", "click"))
    if plain:
        user, ticks, item, click = sort_rows([user, ticks, item, click])
        last_copy = np.roll(starts(user, ticks, item), -1)  # the clicked one, if any is
        if not last_copy.all():
            user, ticks, item, click = user[last_copy], ticks[last_copy], item[last_copy], click[last_copy]
        session = np.zeros(len(user), np.int8)
        new_page = new_step = starts(user, ticks)
    else:
        session, position = rows["session"].to_numpy(), rows["position"].to_numpy()
        user, session, ticks, position, item, click = sort_rows([user, session, ticks, position, item, click])
        new_page = starts(user, session, ticks)
        new_step = new_page | starts(position)
    ticks *= tick
    return _Impressions(user, session, ticks, item, click.astype(np.bool_), new_page, new_step)


def _pages(seen: _Impressions) -> pa.Table:
    begin, size = runs(seen.new_page)
    clicks = np.add.reduceat(seen.click, begin, dtype=np.int64)
    last_size, last_clicks = size, clicks
    if seen.new_step is not seen.new_page:
        step_begin, step_size = runs(seen.new_step)
        last = np.roll(seen.new_page[step_begin], -1)
        last_size, last_clicks = (
            step_size[last],
            np.add.reduceat(seen.click, step_begin, dtype=np.int64)[last],
        )
    user = seen.user[begin]
    columns = {"first_row": begin, "user": user, "session": seen.session[begin], "time": seen.time[begin]}
    columns |= {"size": size, "clicks": clicks, "last_size": last_size, "last_clicks": last_clicks}
    return pl.DataFrame(columns | {"is_held_out": fold_of(user) < HELD_OUT_FOLDS}).to_arrow()


def _item_counts(seen: _Impressions) -> pl.DataFrame:
    """The bucket's part of item_rates.sql."""
    items, impressions = np.unique(seen.item, return_counts=True)
    clicks = np.bincount(np.searchsorted(items, np.sort(seen.item[seen.click])), minlength=len(items))
    return pl.DataFrame(
        {"item": items, "impressions": impressions.astype(np.uint32), "clicks": clicks.astype(np.uint32)}
    )


def _session_shapes(seen: _Impressions, new_session: np.ndarray, job: BucketJob) -> pl.DataFrame:
    begin, length = runs(new_session)
    clicks = np.bincount(
        np.searchsorted(begin, np.flatnonzero(seen.click), "right") - 1, minlength=len(begin)
    )
    kinds = fold_of(seen.user[begin]) < HELD_OUT_FOLDS, length, clicks
    shape = 2, LONGEST_COUNTED + 1, LONGEST_COUNTED + 1
    ended = seen.time[begin + length - 1] <= job.log_end - job.gap
    counts = np.bincount(np.ravel_multi_index(kinds, shape, mode="clip")[ended])
    held_out, length, clicks = np.unravel_index(np.flatnonzero(counts), shape)
    return pl.DataFrame(
        {"is_held_out": held_out > 0, "length": length, "clicks": clicks, "sessions": counts[counts > 0]}
    )


def cut_bucket(job: BucketJob) -> Sums | None:
    """Also leaves the bucket's item counts and marked impressions in the scratch folder."""
    rows = read_bucket(job.parts, job.bucket)
    if job.window_start is not None:
        rows = rows.filter(pl.col("time").is_between(job.window_start, job.log_end, closed="right"))
    if rows.is_empty():
        return None
    counts, last_day = Counter(rows=len(rows)), job.log_end - job.gap - DAY
    with connect() as database:
        definition = query("own_sessions" if "session" in rows.columns else "sessions")
        seen = _ordered(rows, database)
        del rows
        database.register("pages", _pages(seen))
        database.execute(
            f"create temp table sessions as {definition}", {"gap": job.gap, "log_end": job.log_end}
        )
        database.execute(edges_macro(job.gap))
        outcomes = database.sql(query("page_outcomes"), params={"last_day": last_day}).pl()
        pauses = database.sql(
            query("pause_bins"),
            params={"log_end": job.log_end, "longest_gap": longest_gap(job.gap), "unit": EXIT_UNIT},
        ).pl()
        moments = database.sql(query("user_moments"), params={"unit": EXIT_UNIT})
        counts.update(
            {
                name: int(total or 0)
                for name, total in zip(moments.columns, moments.fetchall()[0], strict=True)
            }
        )
        after_exit = database.sql("select first_row + size from sessions where is_exit").pl().to_series()
    new_session, new_user = np.zeros(len(seen.user), np.bool_), starts(seen.user)
    new_session[after_exit.to_numpy() % len(new_session)] = True
    marks = np.zeros(len(new_session), np.uint8)
    for mark, flags in zip(
        Mark, (seen.click, seen.new_step, new_session, new_user, seen.time > last_day), strict=True
    ):
        marks |= flags.view(np.uint8) * np.uint8(mark)
    with replacing(job.scratch / f"items-{job.bucket.number}.parquet") as file:
        _item_counts(seen).write_parquet(file, compression="uncompressed", statistics=False)
    save_arrays(job.scratch / f"marked-{job.bucket.number}.npy", seen.item, marks, seen.user[new_user])
    return Sums(counts, outcomes, pauses, _session_shapes(seen, new_session, job))


def add_up(buckets: Iterable[Sums]) -> Sums:
    counts, *tables = zip(*buckets, strict=True)
    total: Counter[str] = Counter()
    for part in counts:
        total.update(part)

    def added(frames: Iterable[pl.DataFrame], *amounts: str) -> pl.DataFrame:
        rows = pl.concat(frames)
        keys = [name for name in rows.columns if name not in amounts]
        return rows.group_by(keys).agg(pl.col(*amounts).sum()).sort(keys)

    return Sums(
        total,
        added(tables[0], "pages"),
        added(tables[1], "pages", "impressions", "clicks", "click_share"),
        added(tables[2], "sessions"),
    )
