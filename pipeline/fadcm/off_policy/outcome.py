"""The outcome to estimate: each row's click, or its reward if the log has one. The formulas call either c."""

from __future__ import annotations

from typing import Literal, NamedTuple

import polars as pl

OUTCOME = pl.col("outcome")  # c


def with_outcome(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(outcome=pl.col("reward" if "reward" in rows else "click").cast(pl.Float64))


class Outcome(NamedTuple):
    """The type of outcome, and its possible range for one row. For a reward, that is the range in the log."""

    name: Literal["clicks", "reward"]
    lowest: float
    highest: float

    @property
    def floor(self) -> float:
        """The models are multiplicative, so they describe c minus this floor, which is never negative."""
        return min(self.lowest, 0.0)


CLICKS = Outcome("clicks", 0.0, 1.0)
