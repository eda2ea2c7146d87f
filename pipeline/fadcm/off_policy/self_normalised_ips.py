"""Self-normalised IPS: the weighted click rate, times the number of rows that count.

    clicks = Σ w c / Σ w · rows

Random variation in the sum of the weights cancels, so it varies less than IPS. Under the assumptions in
`estimator` it is consistent, with a small bias in small samples. It also assumes that the policy fills as many
rows as the log did, so that the weights average 1 in the long run.

Swaminathan and Joachims (2015), "The self-normalized estimator for counterfactual learning".
"""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.estimator import Value, per_unit


class SelfNormalisedIPS:
    name = "snips"
    needs = "weight"

    def terms(self) -> Sequence[pl.Expr]:
        return ()

    def value(self, sums: UserSums) -> Value | None:
        weights = sums.total("weights")
        if not weights.value:
            return None
        return Value(sums.total("weighted_clicks") / weights * per_unit(sums, "counted_rows"))
