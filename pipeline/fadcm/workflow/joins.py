"""Warnings that rows may have been joined wrongly into clicks, pages or sessions, and how to fix it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import polars as pl

from fadcm.decision import thresholds
from fadcm.sessions.attribution import LEADS
from fadcm.sessions.close_rows import close_rows
from fadcm.sessions.passes import Sessions
from fadcm.sessions.pauses import INSTANT, edges_of
from fadcm.settings import Settings
from fadcm.store.hints import request_flag
from fadcm.store.stored_log import StoredLog
from fadcm.summary import LogCounts

_RARE = 1 / 200  # no warning below this share: any large log has a few anomalies of every kind
_DOUBLE_CLICKS = 1 / 50


def about_clicks(log: StoredLog, tally: Counter[str], settings: Settings) -> Iterator[str]:
    """Warnings about the attribution of click events. `tally` holds the counts from `attributed`."""
    events = tally["click_events"]
    early = tally[f"clicks_early {LEADS[-1]}"]
    if early > _RARE * events:
        lead = next(lead for lead in LEADS if tally[f"clicks_early {lead}"] >= 0.95 * early)
        yield (
            f"{early:,} unmatched click events come just before an impression of their item. If the clocks "
            f"of the clicks and the impressions differ, use --skew {lead}s."
        )
    if tally["clicks_elsewhere"] > _RARE * events:
        yield (
            f"{tally['clicks_elsewhere']:,} unmatched click events differ in position from their item's "
            "impression. If one table counts positions from 0 and the other from 1, correct that with --derive. "
            "To join without the position, use --clicks-column position= (with no name)."
        )
    if tally["clicks_repeated"] > _DOUBLE_CLICKS * events and "request" not in settings.columns:
        flag = "--clicks-where" if settings.clicks else "--where"
        yield (
            f"{tally['clicks_repeated']:,} of {events:,} click events fall on an impression that has one already, "
            "and add no further click. If they belong to earlier pages, join on the page's id with "
            f"{request_flag(log)}. If they are other kinds of event, filter them out with {flag}. "
            "--column request= silences this."
        )


def about_copies(log: StoredLog, counts: LogCounts, settings: Settings) -> Iterator[str]:
    """Warn of rows merged as duplicates in a log with propensities, where a batch often shares a time."""
    if counts.duplicates_dropped and "request" not in settings.columns:
        flag = request_flag(log, is_row_a_request=True)
        yield (
            f"{counts.duplicates_dropped:,} of {counts.duplicates_dropped + counts.impressions:,} rows were merged as "
            "duplicates, since another row has the same user, time and item. If they are distinct decisions, every "
            f"estimate is wrong: name their id with {flag}. --column request= silences this."
        )


def _about_pages(log: StoredLog, pauses: pl.DataFrame, settings: Settings) -> Iterator[str]:
    def pages(*conditions: pl.Expr | bool) -> int:
        return int(pauses.filter(*conditions)["pages"].sum())

    total = pages(True)
    instant = pages(pl.col("is_instant"))
    if log.has("request") and 2 * instant > total:
        yield (
            f"{instant:,} of {total:,} requests are followed at once by another from the same user, and each "
            f"counts as a separate page. If {settings.columns['request']} is the id of a row, not of a page, "
            "leave it out of --column."
        )
    split = pages(pl.col("is_instant"), pl.col("pause_bin") > 0)
    if "request" not in settings.columns and not settings.page_gap and split > _RARE * total:
        yield (
            f"{split:,} of {total:,} pages are followed by another within {INSTANT // 1000} ms. If those rows are one "
            f"page, name its id with {request_flag(log)}, or join them with --page-gap 1s. "
            "--column request= silences this."
        )
    sessions = pages(pl.col("is_exit"))
    is_long = pl.col("pause_bin") > edges_of(settings.gap_us).index(settings.gap_us)
    if (spanned := pages(~pl.col("is_exit"), is_long)) > _RARE * sessions:
        yield (
            f"The log's {sessions:,} sessions go on across {spanned:,} pauses of more than {settings.gap}. If a "
            "session id is reused or never expires, g and q are too high: use --column session= (with no name) "
            "to split sessions by --gap instead."
        )


def _about_close_rows(log: StoredLog, sessions: Sessions, settings: Settings) -> Iterator[str]:
    if "request" in settings.columns or settings.page_gap:
        return

    def fixes(seconds: int) -> str:
        return (
            f"Join such rows with --page-gap {seconds}s, or name the page's id with {request_flag(log)}; "
            "--column request= silences this."
        )

    continued, repeated = close_rows(sessions.window)
    if continued.share > thresholds.MAX_CONTINUED_PAGES:
        yield (
            f"In {continued.share:.0%} of the pages, the positions run on from a page moments before, as when each "
            f"item has its own time. Each part was counted as a page. {fixes(continued.seconds)}"
        )
    if repeated.share > thresholds.MAX_REPEATED_ROWS:
        yield (
            f"{repeated.share:.0%} of the impressions are logged again seconds later, as when a user scrolls back. "
            f"Each was counted twice, which lowers click rates. {fixes(repeated.seconds)}"
        )


def about_joins(log: StoredLog, sessions: Sessions, settings: Settings) -> list[str]:
    return [
        *about_clicks(log, sessions.sums.counts, settings),
        *_about_pages(log, sessions.sums.pauses, settings),
        *_about_close_rows(log, sessions, settings),
    ]
