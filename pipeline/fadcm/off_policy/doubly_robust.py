"""Doubly robust: a click model r's prediction for the policy, corrected by IPS on the model's residuals.

    clicks = Σ r(what the policy would show) + Σ w (c - r(what was shown))

Under the assumptions in `estimator` it is unbiased however poor r is, and a better r lowers its variance. That needs
an r that was not fitted on the click it predicts, so `click_model` leaves a user's own clicks out of an item's
ratio. The CI treats r as fixed.

Dudík, Langford and Li (2011), "Doubly robust policy evaluation and learning".
"""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.estimator import WEIGHT, Value, per_unit
from fadcm.off_policy.outcome import OUTCOME

RESIDUAL = OUTCOME - pl.col("predicted_shown")


def corrected(weight: pl.Expr) -> pl.Expr:
    return pl.col("predicted_policy") + weight * RESIDUAL


class DoublyRobust:
    name = "doubly_robust"
    needs = "weight"

    def terms(self) -> Sequence[pl.Expr]:
        return [corrected(WEIGHT).alias("corrected_predictions")]

    def value(self, sums: UserSums) -> Value:
        return Value(per_unit(sums, "corrected_predictions"))
