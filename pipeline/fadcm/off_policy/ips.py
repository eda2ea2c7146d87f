"""Inverse propensity scoring: each click counts as many times as its weight.

    clicks = Σ w c

It needs no model of clicks, and is unbiased under the assumptions in `estimator`. Large weights make it noisy.
If the weights do not average 1, it is off by about the same factor.

Horvitz and Thompson (1952), "A generalization of sampling without replacement from a finite universe".
"""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.estimator import Value, per_unit


class InversePropensityScoring:
    name = "ips"
    needs = "weight"

    def terms(self) -> Sequence[pl.Expr]:
        return ()

    def value(self, sums: UserSums) -> Value:
        return Value(per_unit(sums, "weighted_clicks"))
