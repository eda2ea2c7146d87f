"""Sessionization parameters, and stretches: time ranges of the log that are processed separately."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from fadcm.reading.times import DAY
from fadcm.sessions.attribution import Attribution, attributed
from fadcm.store.parts import Bucket, Part, read_bucket

FOREVER = 2**62
_LONGEST_PAGE = 600 * 10**6


class Cutting(NamedTuple):
    """How the log is split into sessions. Times are in microseconds."""

    gap: int
    log_end: int
    has_own_sessions: bool

    @property
    def known_until(self) -> int:
        """Pages after this time are censored: the log ends too soon to tell whether the session continued."""
        return self.log_end - self.gap

    @property
    def last_day(self) -> int:
        """The start of the last 24 hours whose outcome is known."""
        return self.known_until - DAY


def _as_pages(rows: pl.DataFrame) -> pl.DataFrame:
    """Give a request's rows, which form one page, their earliest time and a single session id."""
    roles = [role for role in ("time", "session") if role in rows]
    return rows.with_columns(pl.col(*roles).min().over("user", "request"))


def _joined(rows: pl.DataFrame, gap: int) -> pl.DataFrame:
    """Give rows that follow each other within `gap` their first time, unless a new item starts the positions again.

    Rows later than `_LONGEST_PAGE` after that keep their time, so that a stretch needs only so much of its neighbours.
    """
    rows = rows.sort(role for role in ("user", "time", "position", "item") if role in rows)
    time = pl.col("time")
    begins = (pl.col("user") != pl.col("user").shift()) | (time.diff() > gap)
    if "position" in rows:
        is_repeat = (time.diff().over("user", "item") <= gap).fill_null(False)
        begins |= (time.diff() > 0) & (pl.col("position").diff() <= 0) & ~is_repeat
    first = pl.when(begins.fill_null(True)).then(time).forward_fill()
    return rows.with_columns(time=pl.when(time - first <= _LONGEST_PAGE).then(first).otherwise(time))


class Stretch(NamedTuple):
    """The log's rows with a time in [start, end). A request's rows all count at their earliest time."""

    start: int
    end: int
    shown_until: int  # --window drops impressions from this time on, but click events still count
    attribution: Attribution | None  # set if clicks are separate events
    parts: Sequence[Part]  # including those that a click event or a request may extend into
    request_span: int = 0  # upper bound on the time between a request's rows
    page_gap: int = 0  # see `_joined`

    @property
    def _reach(self) -> int:
        of_pages = _LONGEST_PAGE + 3 * self.page_gap if self.page_gap else self.request_span
        return of_pages + (self.attribution.reach if self.attribution else 0)

    def within(self, start: int, end: int) -> Stretch:
        start = max(start, self.start)
        end = min(end, self.end)
        reach = self._reach
        parts = [part for part in self.parts if start < end and part.reaches(start - reach, end + reach)]
        is_cut_short = any(part.reaches(self.shown_until, end) for part in parts) and self.shown_until < end
        return self._replace(
            start=start, end=end, shown_until=self.shown_until if is_cut_short else end, parts=parts
        )

    def rows(self, bucket: Bucket, columns: Sequence[str] | None = None) -> tuple[pl.DataFrame, Counter[str]]:
        return self.among(read_bucket(self.parts, bucket, columns))

    def among(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, Counter[str]]:
        """Select this stretch's impressions from stored rows and attribute clicks.

        Also returns match counts.
        """
        events = Counter[str]()
        time = pl.col("time")
        if self._reach:
            rows = rows.filter(time >= self.start - self._reach, time < self.end + self._reach)
        if self.attribution is not None:
            rows, events = attributed(rows, self.attribution, self.start, self.end)
        if "request" in rows and (self.request_span or "session" in rows):
            rows = _as_pages(rows)
        if self.page_gap:
            rows = _joined(rows, self.page_gap)
        if any(
            part.reaches(-FOREVER, self.start) or part.reaches(self.shown_until, FOREVER)
            for part in self.parts
        ):
            rows = rows.filter(time >= self.start, time < self.shown_until)
        return rows, events
