"""Aggregates pages. A rollup's pages are summed once; only its user totals and open pages are read again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import duckdb
import polars as pl

from fadcm._duck import connect, query
from fadcm.sessions.cutting import Cutting
from fadcm.sessions.outliers import LEAST_SHARE, placeholders
from fadcm.sessions.pages import cut
from fadcm.sessions.pauses import EXIT_UNIT, INSTANT, edges_macro, longest_gap
from fadcm.sessions.segments import Segment, by_user, joined
from fadcm.store.parts import Bucket

_NO_USERS = pl.DataFrame(schema=dict.fromkeys(["user", *"nkcsxy"], pl.Int64))


class PageSums(NamedTuple):
    outcomes: pl.DataFrame  # see page_outcomes.sql
    pauses: pl.DataFrame  # see pause_bins.sql


class Sums(NamedTuple):
    """Aggregates over the log.

    All are integers, so they do not depend on how users and times are partitioned.
    """

    counts: Counter[str]  # see user_moments.sql
    outcomes: pl.DataFrame
    pauses: pl.DataFrame
    activity: pl.DataFrame  # see user_activity.sql
    notable: pl.DataFrame  # see notable_users.sql; it may hold more users than matter


class Period(NamedTuple):
    """A time range ready to be aggregated: one stretch, or a rollup of several."""

    segment: Segment
    pages: int  # in the segment
    items: Sequence[Path]  # the files with its counts of items
    summed: PageSums | None = None  # for a rollup: aggregates of the pages that it has dropped


@dataclass(frozen=True)
class SummingJob:
    periods: Sequence[Period]  # in the order of time
    cutting: Cutting
    bucket: Bucket


def _cut_periods(job: SummingJob, database: duckdb.DuckDBPyConnection) -> None:
    cut(by_user([period.segment for period in job.periods], "pages", job.bucket), job.cutting, database)
    rollups = (period.segment for period in job.periods if period.summed)
    users = [piece for rollup in rollups for piece in rollup.of_users("users", job.bucket)]
    database.register("earlier_users", joined([_NO_USERS.to_arrow(), *users]).to_arrow())


def _page_sums(cutting: Cutting, database: duckdb.DuckDBPyConnection) -> PageSums:
    """Aggregate the view `summed_pages`, and create the table `users`."""
    database.execute(edges_macro(cutting.gap))
    database.execute(f"create temp table users as {query('users')}", {"unit": EXIT_UNIT})
    ages = {
        "log_end": cutting.log_end,
        "longest_gap": longest_gap(cutting.gap),
        "unit": EXIT_UNIT,
        "instant": INSTANT,
    }
    return PageSums(
        database.sql(query("page_outcomes")).pl(), database.sql(query("pause_bins"), params=ages).pl()
    )


def roll_up_bucket(rollup: Segment, job: SummingJob) -> tuple[PageSums, int]:
    """Aggregate the pages that later data cannot change. Save the others (open pages), and count them."""
    with connect() as database:
        _cut_periods(job, database)
        database.execute("create temp view summed_pages as from sessions where not is_open")
        sums = _page_sums(job.cutting, database)
        rollup.save_by_user(database.sql("from users").pl(), "users", job.bucket.number)
        still_open = database.sql(query("open_pages")).pl()
    order = [name for name in ("user", "session", "time") if name in still_open]
    rollup.save_by_user(still_open.sort(order), "pages", job.bucket.number)
    return sums, len(still_open)


def user_moments(database: duckdb.DuckDBPyConnection) -> Counter[str]:
    """Compute user_moments.sql over the table `users`."""
    moments = database.sql(query("user_moments"))
    return Counter(
        {name: int(total or 0) for name, total in zip(moments.columns, moments.fetchall()[0], strict=True)}
    )


def sum_bucket(job: SummingJob) -> Sums:
    """Aggregate a bucket up to the log's end.

    The user aggregates include the rollups' totals, but the page aggregates do not: see `add_pages`.
    """
    with connect() as database:
        _cut_periods(job, database)
        database.execute("create temp view summed_pages as from sessions")
        of_pages = _page_sums(job.cutting, database)
        suspects = {"share": LEAST_SHARE, "placeholders": [*placeholders()]}
        return Sums(
            user_moments(database),
            *of_pages,
            activity=database.sql(query("user_activity")).pl(),
            notable=database.sql(query("notable_users"), params=suspects).pl(),
        )


def _added(frames: Iterable[pl.DataFrame], *amounts: str) -> pl.DataFrame:
    rows = pl.concat(frames, how="vertical_relaxed").cast({pl.Int32: pl.Int64})
    keys = [name for name in rows.columns if name not in amounts]
    return rows.group_by(keys).agg(pl.col(*amounts).sum()).sort(keys)


def add_pages(buckets: Iterable[PageSums | Sums], periods: Iterable[Period]) -> PageSums:
    """Add up the buckets' page aggregates and those of the rollups among these periods."""
    parts = [*buckets, *(period.summed for period in periods if period.summed)]
    return PageSums(
        _added((part.outcomes for part in parts), "pages"),
        _added((part.pauses for part in parts), "pages", "impressions", "clicks", "click_share"),
    )


def add_up(buckets: Sequence[Sums], periods: Iterable[Period], counts: Counter[str]) -> Sums:
    return Sums(
        sum((bucket.counts for bucket in buckets), counts),
        *add_pages(buckets, periods),
        _added((bucket.activity for bucket in buckets), "users"),
        pl.concat(bucket.notable for bucket in buckets).sort("user"),
    )
