"""Each impression's weight: its chance under the policy that is evaluated, over its chance as logged.

Either kind of log becomes a frame with these columns:

    user, item, position, click, weight
    unit                 1 on one row of each page, or on every row of a log with propensities
    counts               whether the row's clicks are of interest
    first, ties          with a ranking: it puts the item at one of these many places from `first` on
    target               with propensities
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from fadcm._arrays import load_arrays
from fadcm._duck import connect, query
from fadcm.sessions.first_pass import Cutting, rows_in_window
from fadcm.sessions.visits import Visits, ranks, spread, totals
from fadcm.store.parts import Bucket, Part

EVERY_PLACE = 2**30


def whole_and_shuffled(pages: np.ndarray, is_placed: np.ndarray, is_randomized: np.ndarray) -> np.ndarray:
    """For each row, whether all rows of its page were shuffled and have a position of their own."""
    return spread(totals(is_placed & is_randomized, pages) == np.diff(pages), pages)


def reranked(rows: pl.DataFrame, top: int) -> pl.DataFrame:
    """From user, page, position (from 0), item, click and score.

    A shuffle of n items gives any item any place with chance 1/n. Items without a score come last, and tied
    ones in random order.
    """
    score, position = pl.col("score").fill_null(-np.inf), pl.col("position")
    first, after = (score.rank(end, descending=True).over("page").cast(pl.Int64) for end in ("min", "max"))
    rows = rows.with_columns(
        first=first - 1, ties=after - first + 1, unit=position == 0, counts=position < top
    )
    agrees = pl.col("counts") & position.is_between("first", pl.col("first") + pl.col("ties"), closed="left")
    return rows.with_columns(weight=agrees * pl.len().over("page") / pl.col("ties"))


@dataclass(frozen=True)
class ShuffledBucket:
    """Of the visits that the first pass has left."""

    path: Path
    scores: pl.DataFrame
    top: int
    is_all_shuffled: bool

    def rows(self) -> pl.DataFrame:
        visits = Visits(*load_arrays(self.path, len(Visits._fields)))
        pages, is_placed = visits.page_rows, spread(np.diff(visits.rows) == 1, visits.rows)
        columns = {"user": spread(visits.user, visits.user_rows), "item": visits.item, "click": visits.click}
        rows = pl.DataFrame(columns | {"page": spread(pages[:-1], pages), "position": ranks(pages)})
        rows = rows.filter(whole_and_shuffled(pages, is_placed, visits.randomized | self.is_all_shuffled))
        return reranked(rows.join(self.scores, on="item", how="left"), self.top)


@dataclass(frozen=True)
class WeightedBucket:
    """Of a stored log with propensities."""

    parts: list[Part]
    bucket: Bucket
    roles: list[str]
    cutting: Cutting

    def stored(self) -> tuple[pl.DataFrame, Counter[str]]:
        return rows_in_window(self.parts, self.bucket, self.cutting)

    def rows(self) -> pl.DataFrame:
        rows, _ = self.stored()
        if "position" not in self.roles:
            rows = rows.with_columns(position=0.0)
        if "user" not in self.roles:
            rows = rows.with_columns(user=pl.int_range(pl.len()))
        if {"user", "time", "item"} <= set(self.roles):  # otherwise like rows need not be copies
            with connect() as database:
                database.register("log_rows", rows.to_arrow())
                rows = database.sql(query("weighted_rows")).pl()
        return rows.with_columns(weight=pl.col("target") / pl.col("propensity"), unit=True, counts=True)
