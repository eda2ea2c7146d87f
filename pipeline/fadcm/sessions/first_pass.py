"""The first pass over a bucket of users: impressions, pages, sessions, and their sums."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl

from fadcm._arrays import save_arrays, starts
from fadcm._duck import connect, query
from fadcm._files import replacing
from fadcm._jit import entry_point
from fadcm.reading.times import DAY
from fadcm.sessions.attribution import attributed
from fadcm.sessions.impressions import Impressions, impressions_of
from fadcm.sessions.outsized import LEAST_SHARE, placeholders
from fadcm.sessions.pauses import EXIT_UNIT, edges_macro, longest_gap
from fadcm.sessions.visits import Visits, bounds
from fadcm.store.parts import Bucket, Part, read_bucket


class Cutting(NamedTuple):
    """The times that decide what a session is, in microseconds."""

    gap: int
    log_end: int
    window_start: int | None
    attribution: int | None = None  # where clicks are events

    @property
    def known_until(self) -> int:
        """Later pages are censored."""
        return self.log_end - self.gap

    @property
    def last_day(self) -> int:
        """The start of the last 24 hours whose outcome is known."""
        return self.known_until - DAY


@dataclass(frozen=True)
class BucketJob:
    parts: list[Part]
    bucket: Bucket
    scratch: Path
    cutting: Cutting


class Sums(NamedTuple):
    """Whole numbers only, so the total is the same however users are dealt into buckets."""

    counts: Counter[str]  # see user_moments.sql
    outcomes: pl.DataFrame  # see page_outcomes.sql
    pauses: pl.DataFrame  # see pause_bins.sql
    activity: pl.DataFrame  # see user_activity.sql
    notable: pl.DataFrame  # see notable_users.sql; it may hold more users than matter


class _Pages(NamedTuple):
    first_row: np.ndarray
    first_step: np.ndarray
    size: np.ndarray
    clicks: np.ndarray
    last_size: np.ndarray  # of its last step: the impressions that may have come last
    last_clicks: np.ndarray


@entry_point
def _find_pages(seen: Impressions, pages: _Pages, begins_step: np.ndarray) -> int:
    """A page is a user's impressions with one timestamp. Fills in `pages`, and counts them."""
    page, step = -1, -1
    for row in range(len(seen.user)):
        begins_page = (
            row == 0
            or seen.user[row] != seen.user[row - 1]
            or seen.session[row] != seen.session[row - 1]
            or seen.time[row] != seen.time[row - 1]
        )
        begins_step[row] = begins_page or seen.position[row] != seen.position[row - 1]
        page += begins_page
        step += begins_step[row]
        if begins_page:
            pages.first_row[page], pages.first_step[page] = row, step
            pages.size[page] = pages.clicks[page] = 0
        if begins_step[row]:
            pages.last_size[page] = pages.last_clicks[page] = 0
        pages.size[page] += 1
        pages.clicks[page] += seen.click[row]
        pages.last_size[page] += 1
        pages.last_clicks[page] += seen.click[row]
    return page + 1


def _cut(seen: Impressions, definition: str, cutting: Cutting, database: duckdb.DuckDBPyConnection) -> Visits:
    """Leaves the table `sessions` in the database, with a row for each page."""
    rows = len(seen.user)
    pages, begins_step = _Pages(*(np.empty(rows, np.int64) for _ in _Pages._fields)), np.empty(rows, np.bool_)
    count = _find_pages(seen, pages, begins_step)
    pages = _Pages(*(column[:count] for column in pages))
    user, session, time = (column[pages.first_row] for column in (seen.user, seen.session, seen.time))
    columns = {"page": np.arange(count), "user": user, "session": session, "time": time}
    columns |= {name: getattr(pages, name) for name in ("size", "clicks", "last_size", "last_clicks")}
    database.register("pages", pl.DataFrame(columns).to_arrow())
    times = {"gap": cutting.gap, "log_end": cutting.log_end}
    database.execute(f"create temp table sessions as {query(definition)}", times)
    is_exit = np.zeros(count, np.bool_)
    is_exit[database.sql("select page from sessions where is_exit").fetchnumpy()["page"]] = True
    session_pages = bounds(np.roll(is_exit, 1))  # a session begins after each exit
    session_user = user[session_pages[:-1]]
    user_sessions, step_rows = bounds(starts(session_user)), bounds(begins_step)
    return Visits(
        sessions=user_sessions,
        pages=session_pages,
        steps=np.append(pages.first_step, len(step_rows) - 1).astype(np.int32),
        rows=step_rows,
        user=session_user[user_sessions[:-1]],
        time=time,
        item=seen.item,
        click=seen.click.astype(np.bool_),
        randomized=seen.randomized.astype(np.bool_),
    )


def _item_counts(visits: Visits) -> pl.DataFrame:
    """The bucket's part of item_rates.sql."""
    items, impressions = np.unique(visits.item, return_counts=True)
    clicks = np.bincount(np.searchsorted(items, np.sort(visits.item[visits.click])), minlength=len(items))
    return pl.DataFrame(
        {"item": items, "impressions": impressions.astype(np.uint32), "clicks": clicks.astype(np.uint32)}
    )


def user_moments(database: duckdb.DuckDBPyConnection) -> Counter[str]:
    """Of the table `users`."""
    moments = database.sql(query("user_moments"))
    return Counter(
        {name: int(total or 0) for name, total in zip(moments.columns, moments.fetchall()[0], strict=True)}
    )


def _summed(cutting: Cutting, database: duckdb.DuckDBPyConnection) -> Sums:
    """Of the table `sessions`."""
    database.execute(edges_macro(cutting.gap))
    database.execute(f"create temp table users as {query('users')}", {"unit": EXIT_UNIT})
    ages = {"log_end": cutting.log_end, "longest_gap": longest_gap(cutting.gap), "unit": EXIT_UNIT}
    suspects = {"share": LEAST_SHARE, "placeholders": [*placeholders()]}
    return Sums(
        counts=user_moments(database),
        outcomes=database.sql(query("page_outcomes")).pl(),
        pauses=database.sql(query("pause_bins"), params=ages).pl(),
        activity=database.sql(query("user_activity")).pl(),
        notable=database.sql(query("notable_users"), params=suspects).pl(),
    )


def rows_in_window(parts: list[Part], bucket: Bucket, cutting: Cutting) -> tuple[pl.DataFrame, Counter[str]]:
    """With their clicks, and the counts of `attributed`."""
    rows, events = read_bucket(parts, bucket), Counter[str]()
    if cutting.attribution is not None:
        rows, events = attributed(rows, cutting.attribution, cutting.window_start)
    if cutting.window_start is not None:
        rows = rows.filter(pl.col("time").is_between(cutting.window_start, cutting.log_end, closed="right"))
    return rows, events


def cut_bucket(job: BucketJob) -> tuple[Sums | None, Counter[str]]:
    """Also leaves the bucket's item counts and visits in the scratch folder."""
    (rows, events), cutting = rows_in_window(job.parts, job.bucket, job.cutting), job.cutting
    if rows.is_empty():
        return None, events
    definition, count = "own_sessions" if "session" in rows.columns else "sessions", len(rows)
    with connect() as database:
        seen = impressions_of(rows, database)
        del rows
        visits = _cut(seen, definition, cutting, database)
        sums = _summed(cutting, database)
    sums.counts.update(rows=count, randomized=int(visits.randomized.sum()))
    with replacing(job.scratch / f"items-{job.bucket.number}.parquet") as file:
        _item_counts(visits).write_parquet(file, compression="uncompressed", statistics=False)
    save_arrays(job.scratch / f"visits-{job.bucket.number}.npy", *visits)
    return sums, events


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
        added(tables[2], "users"),
        pl.concat(tables[3]).sort("user"),
    )
