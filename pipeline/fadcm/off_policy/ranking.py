"""The rankings that can be evaluated on shuffled pages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from fadcm.sessions.impressions import Impressions


class Ranking(Protocol):
    """A ranking to evaluate. It must be picklable, and safe to call from several threads at once."""

    def columns(self, seen: Impressions, pages: np.ndarray) -> dict[str, np.ndarray]:
        """A `score` for each row. Each page is sorted by it, highest first. -inf is no score, and comes last.

        A re-ranker adds `is_off_scale`, true on the pages whose logged scores it could not use.

        `seen` has all rows of whole users in order, of shuffled pages or not. Page p is the rows
        `pages[p]:pages[p + 1]`. A page's scores must depend neither on its own clicks nor on its logged order.
        """


@dataclass(frozen=True)
class ItemScores:
    """One score for each item, the same for every user."""

    table: pl.DataFrame  # item (its key, once each), score

    def columns(self, seen: Impressions, pages: np.ndarray) -> dict[str, np.ndarray]:
        found = pl.DataFrame({"item": seen.item}).join(
            self.table, on="item", how="left", maintain_order="left"
        )
        return {"score": found["score"].cast(pl.Float64).fill_null(-np.inf).to_numpy()}


@dataclass(frozen=True)
class LoggedScores:
    """The log's own column of scores, which may differ by user and by page."""

    def columns(self, seen: Impressions, pages: np.ndarray) -> dict[str, np.ndarray]:
        return {"score": np.array(seen.column("score"), np.float64)}
