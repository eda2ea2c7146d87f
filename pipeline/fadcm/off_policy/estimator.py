"""What an estimator is, and the sums that all of them share.

To add one, write a class with the `Estimator` protocol in a file like `doubly_robust.py`, and list it in
`estimates.ESTIMATORS`. Its interval follows from its formula.

Unless its file says otherwise, an estimator assumes that:

- the chances in the log are the true ones;
- the log could have shown all that the policy would;
- a click depends on the item and its position alone. Strong fatigue or leaving breaks this.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import polars as pl

from fadcm.off_policy.delta_method import Statistic, UserSums
from fadcm.off_policy.outcome import OUTCOME

WEIGHT = pl.col("weight")  # w

SHARED_TERMS = (
    pl.col("unit").alias("units"),
    pl.col("counts").alias("counted_rows"),
    (pl.col("counts") * OUTCOME).alias("logged_clicks"),
    (pl.col("counts") * OUTCOME.abs()).alias("logged_sizes"),
    WEIGHT.alias("weights"),
    (WEIGHT * OUTCOME).alias("weighted_clicks"),
    (WEIGHT * OUTCOME.abs()).alias("weighted_sizes"),
    (WEIGHT**2).alias("squared_weights"),
    ((WEIGHT * OUTCOME) ** 2).alias("squared_weighted_clicks"),
)


class Value(NamedTuple):
    """What the policy would have earned by the unit: a page, or a row of a log with propensities."""

    mean: Statistic
    bias: float = 0.0  # the most that is allowed for; each end of the interval moves out by it
    least_variance: float = 0.0  # for where the rows at hand may understate it
    setting: int | None = None  # what the estimator chose from the data


class Estimator(Protocol):
    name: str  # its key among the estimates
    needs: str  # a column of the rows, without which it is left out

    def terms(self) -> Sequence[pl.Expr]:
        """What it needs summed beside `SHARED_TERMS`, from the columns of `weights` and of the two models."""

    def value(self, sums: UserSums) -> Value | None:
        """None where the formula has none."""


def per_unit(sums: UserSums, term: str) -> Statistic:
    return sums.total(term) / sums.total("units")


def effective_size(sums: UserSums, weights: str, squares: str) -> float:
    """Kish's (Σ w)² / Σ w²: how many plain rows the weighted ones are worth."""
    if not sums.total(squares).value:
        return 0.0
    return float(sums.total(weights).value ** 2 / sums.total(squares).value)


def effective_clicks(sums: UserSums) -> float:
    return effective_size(sums, "weighted_sizes", "squared_weighted_clicks")
