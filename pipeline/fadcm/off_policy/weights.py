"""Each impression's importance weight: its probability under the target policy, over its logged propensity.

Either kind of log becomes a frame with these columns:

    user, item, position, click, weight
    unit                 1 on one row of each page, or on every row of a log with propensities
    counts               whether the row's clicks are of interest
    first, ties          with a ranking: it puts the item at one of `ties` positions, from `first` on
    page, category       with a ranking; category 0 is none
    is_off_scale         with a re-ranker: the page's scores are on another scale than it learned
    target               with propensities: the target policy's probability
    reward               if it replaces the click
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.off_policy.ranking import Ranking
from fadcm.roles import CARRIED_ROLES, ROLES
from fadcm.sessions.cutting import Stretch
from fadcm.sessions.impressions import IDENTITY, PAGING_COLUMNS, Impressions, impressions_of, merge_copies
from fadcm.sessions.pages import pages_of
from fadcm.sessions.visits import ranks, spread, totals
from fadcm.store.parts import Bucket

EVERY_PLACE = 2**30
WEIGHTED_IDENTITY = (*IDENTITY, "position")
# Identical rows are treated as duplicates only if the log has one of these sets of roles.
_IDENTIFYING_ROLES = ({"user", "time", "item"}, {"request", "item"}, {"request", "position"})


def whole_and_shuffled(pages: np.ndarray, is_placed: np.ndarray, is_randomized: np.ndarray) -> np.ndarray:
    """For each row, whether all rows of its page were shuffled and have a position of their own."""
    return spread(totals(is_placed & is_randomized, pages) == np.diff(pages), pages)


def shuffled_pages_of(seen: Impressions, is_all_shuffled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where each page's rows begin, and for each row whether its page is `whole_and_shuffled`."""
    found, begins_step = pages_of(seen)
    pages = np.append(found.first_row, len(seen.user))
    is_placed = begins_step & np.roll(begins_step, -1)
    return pages, whole_and_shuffled(pages, is_placed, seen.column("randomized") | is_all_shuffled)


def reranked(rows: pl.DataFrame, top: int) -> pl.DataFrame:
    """Add a ranking's importance weights to rows with user, page, position (from 0), item, click and score.

    A shuffle of n items puts any item at any position with probability 1/n. Items without a score come last, and
    tied ones in random order.
    """
    score = pl.col("score").fill_null(-np.inf)
    position = pl.col("position")
    first = score.rank("min", descending=True).over("page").cast(pl.Int64)
    last = score.rank("max", descending=True).over("page").cast(pl.Int64)
    rows = rows.with_columns(
        first=first - 1, ties=last - first + 1, unit=position == 0, counts=position < top
    )
    agrees = pl.col("counts") & position.is_between("first", pl.col("first") + pl.col("ties"), closed="left")
    return rows.with_columns(weight=agrees * pl.len().over("page") / pl.col("ties"))


@dataclass(frozen=True)
class ShuffledBucket:
    """One bucket of users from a stored log with shuffled pages."""

    window: Stretch
    bucket: Bucket
    ranking: Ranking
    top: int
    is_all_shuffled: bool
    categories: pl.DataFrame  # item, code
    has_reward: bool

    def rows(self) -> pl.DataFrame:
        read = [*dict.fromkeys([*PAGING_COLUMNS, *CARRIED_ROLES])]
        seen = impressions_of(self.window.rows(self.bucket, read)[0])
        pages, is_shuffled = shuffled_pages_of(seen, self.is_all_shuffled)
        columns = {"user": seen.user, "item": seen.item, "click": seen.click > 0}
        columns |= self.ranking.columns(seen, pages)
        if self.has_reward:
            columns["reward"] = np.array(seen.column("reward"))
        rows = pl.DataFrame(columns | {"page": spread(pages[:-1], pages), "position": ranks(pages)})
        rows = rows.filter(is_shuffled)
        rows = rows.join(self.categories.select("item", category="code"), on="item", how="left")
        rows = rows.with_columns(
            pl.col("category").fill_null(0), score=pl.col("score").fill_nan(None).replace(-np.inf, None)
        )
        return reranked(rows, self.top)


@dataclass(frozen=True)
class WeightedBucket:
    """One bucket of users from a stored log with propensities."""

    window: Stretch
    bucket: Bucket
    roles: list[str]

    def rows(self) -> pl.DataFrame:
        rows, _ = self.window.rows(self.bucket)
        if "position" not in self.roles:
            rows = rows.with_columns(position=pl.lit(ROLES["position"].absent, pl.Float64))
        if not {"user", "request"} & set(self.roles):
            rows = rows.with_columns(user=pl.int_range(pl.len()))
        if any(roles <= set(self.roles) for roles in _IDENTIFYING_ROLES):
            rows = merge_copies(rows, WEIGHTED_IDENTITY)
        return rows.with_columns(weight=pl.col("target") / pl.col("propensity"), unit=True, counts=True)
