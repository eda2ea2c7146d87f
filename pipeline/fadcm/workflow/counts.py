"""Counts of a log's rows: read, rejected, filtered, deduplicated and used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import polars as pl

from fadcm.reading.times import iso
from fadcm.sessions.passes import Sessions
from fadcm.settings import USUAL_ATTRIBUTION, Settings
from fadcm.store.stored_log import StoredLog
from fadcm.summary import LogCounts


def counts_of_rows(
    log: StoredLog, met: Counter[str], impressions: int, settings: Settings, **found: Any
) -> LogCounts:
    """Build the counts. `met` has the rows and click events in the window; a count missing from `found` is None."""
    rows = met["rows"]
    if log.attribution is not None:
        timeless = log.requests.counts["timeless"]
        found |= {name: met[name] + timeless for name in ("click_events", "clicks_unmatched")}
    if log.has("time"):
        found["start"] = iso(max(log.span.first, log.start or log.span.first), settings.timezone)
        found |= {"end": iso(log.end, settings.timezone), "newest": iso(log.span.last)}
    found |= {
        "rows_read": rows + log.count("rejected"),
        "rows_rejected": log.count("rejected"),
        "duplicates_dropped": rows - impressions,
        "impressions": impressions,
        "rows_filtered": log.count("filtered"),
        "columns": log.columns,
        "rows_outside_window": log.count("kept") - rows,
        "lines_without_a_row": log.count("skipped")
        + sum(file.table.lines_above for file in log.of_kind("log")),
        "own_sessions": log.has("session"),
    }
    required = (name for name, field in LogCounts.model_fields.items() if field.is_required())
    return LogCounts.model_validate(dict.fromkeys(required) | found)


def counts_of(log: StoredLog, sessions: Sessions, settings: Settings) -> LogCounts:
    def total(per_page: pl.Expr | int) -> int:
        return int(sessions.sums.outcomes.select((pl.col("pages") * per_page).sum()).item())

    return counts_of_rows(
        log,
        sessions.sums.counts,
        total(pl.col("size")),
        settings,
        clicks=total(pl.col("clicks")),
        users=sessions.sums.counts["users"],
        pages=total(1),
        sessions=total(pl.col("is_exit")),
        pages_censored=total(pl.col("is_censored")),
        items=sessions.items.summary.items,
        categories=sessions.items.summary.categories,
    )


def about_events(counts: LogCounts, settings: Settings) -> Iterator[str]:
    if counts.click_events == 0:
        yield "There is no click event, so no impression has a click."
    if counts.click_events and (unmatched := counts.clicks_unmatched):
        where = f"to that user in the {settings.attribution or USUAL_ATTRIBUTION} before"
        if settings.columns.get("request"):
            where = f"in their request or, if they have none, {where}"
        warning = (
            f"{unmatched:,} of {counts.click_events:,} click events match no impression of that item {where}, "
            "and are ignored."
        )
        if 2 * unmatched > counts.click_events:
            warning += (
                " Check the ids and the clocks. If a row with a click is itself the impression, "
                "leave out --attribution."
            )
        yield warning
