"""What became of a log's rows."""

from __future__ import annotations

from typing import Any

import polars as pl

from fadcm.reading.times import iso
from fadcm.sessions.passes import Sessions
from fadcm.settings import Settings
from fadcm.store.ingest import StoredLog
from fadcm.summary import LogCounts


def counts_of_rows(
    log: StoredLog, rows: int, impressions: int, settings: Settings, **found: Any
) -> LogCounts:
    """`rows` are those in the window. What is not `found` is None."""
    if log.has("time"):
        found["start"] = iso(max(log.span.first, log.start or log.span.first), settings.timezone)
        found |= {"end": iso(log.end, settings.timezone), "newest": iso(log.span.last)}
    found |= {
        "rows_read": rows + log.count("rejected"),
        "rows_rejected": log.count("rejected"),
        "duplicates_dropped": rows - impressions,
        "impressions": impressions,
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
        sessions.sums.counts["rows"],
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
