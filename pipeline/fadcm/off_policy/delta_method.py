"""Ratios of sums over a log's rows, with standard errors clustered by user, by the delta method.

Users are independent, and the rows of one user are not. Let x_u hold user u's sum of each term, and T = Σ x_u.
To first order, the error of a statistic f(T) is Σ ∇f · (x_u - mean x). A ratio is the same for a log of twice the size,
so ∇f · T = 0, and the mean drops out. Over n users:

    Var f = n / (n - 1) · ∇fᵀ (Σ x_u x_uᵀ) ∇f

So n, T and Σ x_u x_uᵀ are all that is kept of the rows. They add up over buckets that hold whole users.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.stats.clustered import small_sample_factor


@dataclass(frozen=True)
class Statistic:
    """A function of the totals, with its gradient. Arithmetic propagates the gradient."""

    value: float
    gradient: np.ndarray

    def __add__(self, other: Statistic) -> Statistic:
        return Statistic(self.value + other.value, self.gradient + other.gradient)

    def __sub__(self, other: Statistic) -> Statistic:
        return Statistic(self.value - other.value, self.gradient - other.gradient)

    def __mul__(self, other: Statistic) -> Statistic:
        return Statistic(self.value * other.value, other.value * self.gradient + self.value * other.gradient)

    def __truediv__(self, other: Statistic) -> Statistic:
        ratio = self.value / other.value
        return Statistic(ratio, (self.gradient - ratio * other.gradient) / other.value)


@dataclass(frozen=True)
class UserSums:
    """The sufficient statistics n, T and Σ x_u x_uᵀ. Their size depends only on the number of terms."""

    names: tuple[str, ...]  # of the terms
    users: int  # n
    totals: np.ndarray  # (terms,) T
    products: np.ndarray  # (terms, terms) Σ x_u x_uᵀ

    @classmethod
    def of(cls, rows: pl.DataFrame, terms: Sequence[pl.Expr]) -> UserSums:
        """Sum each term by user. A term is a named expression with a value for each row."""
        by_user = rows.lazy().select("user", *terms).group_by("user").sum().drop("user").collect()
        sums = by_user.cast(pl.Float64).to_numpy()
        return cls(tuple(by_user.columns), len(by_user), sums.sum(axis=0), sums.T @ sums)

    def __add__(self, other: UserSums) -> UserSums:
        """Combine the sums of the same terms over disjoint sets of users."""
        return UserSums(
            self.names, self.users + other.users, self.totals + other.totals, self.products + other.products
        )

    def total(self, name: str) -> Statistic:
        """The total of one term over all rows."""
        index = self.names.index(name)
        return Statistic(self.totals[index], np.eye(len(self.names))[index])

    def variance(self, ratio: Statistic) -> float:
        """The clustered variance. Valid only for a statistic that does not grow with the log, such as a ratio."""
        return float(ratio.gradient @ self.products @ ratio.gradient) * small_sample_factor(self.users)
