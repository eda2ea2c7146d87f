"""The interface of an off-policy estimator, and the sums that all of them share.

To add one, write a class with the `Estimator` protocol in a file like `doubly_robust.py`, and list it in
`estimates.ESTIMATORS`. Its CI follows from its formula by the delta method.

Unless its file says otherwise, an estimator assumes that:

- the logged propensities are correct;
- the logging policy could have shown everything that the target policy would (full support);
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
    """An estimator's result, per unit: a page, or a row of a log with propensities."""

    mean: Statistic
    bias: float = 0.0  # a bound on the bias; each end of the CI moves out by it
    least_variance: float = 0.0  # a floor, in case the observed rows understate the variance
    setting: int | None = None  # a tuning parameter chosen from the data


class Estimator(Protocol):
    name: str  # its key among the estimates
    needs: str  # the column that it requires; without it, the estimator is skipped

    def terms(self) -> Sequence[pl.Expr]:
        """The terms to sum besides `SHARED_TERMS`, from the columns of `weights` and of the two models."""

    def value(self, sums: UserSums) -> Value | None:
        """The estimate from the sums, or None if it is undefined."""


def per_unit(sums: UserSums, term: str) -> Statistic:
    return sums.total(term) / sums.total("units")


def effective_size(sums: UserSums, weights: str, squares: str) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    if not sums.total(squares).value:
        return 0.0
    return float(sums.total(weights).value ** 2 / sums.total(squares).value)


def effective_clicks(sums: UserSums) -> float:
    return effective_size(sums, "weighted_sizes", "squared_weighted_clicks")
