"""Cascade doubly robust: on shuffled pages, an item's clicks may depend on the items above it.

    clicks = Σ m(what the ranking would show) + Σ w_L (c - m(what was shown)) · f(as ranked) / f(as shown)

m = r·f is the click model times the factor f of `interaction_model` for the items above. w_L is the joint importance
weight of the item and the L items just above it: n (n - 1) ... (n - L) on a page of n if all are where the ranking
would put them, and otherwise 0. The published estimators can match all items above, but on a page of 24 the first
five match once in five million pages. So the weights look back L positions, and f models the rest.

L is the smallest of `LOOKBACKS` whose estimate does not differ significantly from that of any longer lookback
(Lepski's rule, as in SLOPE). A lookback is considered only if it has enough expected effective clicks. The CI
includes the uncertainty of f's coefficients.

It assumes whole, uniformly shuffled pages, and that items more than L positions above act only through f. It ignores
any effect of the items below and of the order of earlier pages, and any change in whether the next page is loaded.

McInerney et al. (2020), "Counterfactual evaluation of slate recommendations with sequential reward interactions".
Kiyohara et al. (2022), "Doubly robust off-policy evaluation for ranking policies under the cascade behavior model".
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import polars as pl

from fadcm.decision.thresholds import MIN_LOOKBACK_CLICKS, STRICT
from fadcm.off_policy.delta_method import Statistic, UserSums
from fadcm.off_policy.estimator import WEIGHT, Value, effective_clicks, per_unit
from fadcm.off_policy.items_above import FEATURES

LOOKBACKS = (0, 1, 2)
_SIZE = pl.len().over("page").cast(pl.Float64)


def lookback_weights() -> Iterator[pl.Expr]:
    """w_L for each lookback, on rows that are sorted by page and position."""
    position = pl.col("position")
    tied_below = pl.col("first") + pl.col("ties") - 1 - position
    weight = WEIGHT
    yield weight
    for lag in LOOKBACKS[1:]:
        # Given the items between, the shuffle chooses among size - lag items, and the ranking among its ties.
        choices = pl.col("ties") - tied_below.clip(0, lag)
        ratio = pl.when(WEIGHT > 0).then((_SIZE - lag) / choices).otherwise(0.0)
        weight = weight * pl.when(position >= lag).then(ratio.shift(lag)).otherwise(1.0)
        yield weight


def _arrangements(lookback: int) -> pl.Expr:
    """The number of ways to fill a counted position and the `lookback` above it. Without ties, the mean of w_L²."""
    count = pl.col("counts") * _SIZE
    for lag in range(1, lookback + 1):
        count = count * pl.when(pl.col("position") >= lag).then(_SIZE - lag).otherwise(1.0)
    return count


def _expected_clicks(sums: UserSums, lookback: int) -> float:
    """The effective clicks expected by design. The observed number is too high if no heavy row happened to occur."""
    thinning = sums.total("arrangements_0") / sums.total(f"arrangements_{lookback}")
    return effective_clicks(sums) * thinning.value


def _mean(sums: UserSums, lookback: int) -> Statistic:
    mean = per_unit(sums, f"cascade_{lookback}")
    for j in range(FEATURES):
        slope = per_unit(sums, f"cascade_slope_{lookback}_{j}").value
        mean += Statistic(0.0, slope * sums.total(f"influence_{j}").gradient)
    return mean


def _differ(sums: UserSums, one: Statistic, other: Statistic) -> bool:
    gap = one - other
    rounding = 1e-9 * abs(one.value)
    return abs(gap.value) > STRICT.z * math.sqrt(max(sums.variance(gap), 0.0)) + rounding


class CascadeDoublyRobust:
    name = "cascade"
    needs = "residual_ranked"

    def terms(self) -> Sequence[pl.Expr]:
        terms = [pl.col(f"influence_{j}") for j in range(FEATURES)]
        for lookback, weight in zip(LOOKBACKS, lookback_weights(), strict=True):
            corrected = pl.col("predicted_ranked") + weight * pl.col("residual_ranked")
            terms.append(corrected.alias(f"cascade_{lookback}"))
            terms.append(_arrangements(lookback).alias(f"arrangements_{lookback}"))
            for j in range(FEATURES):
                slope = pl.col(f"predicted_slope_{j}") + weight * pl.col(f"residual_slope_{j}")
                terms.append(slope.alias(f"cascade_slope_{lookback}_{j}"))
        return terms

    def value(self, sums: UserSums) -> Value | None:
        if "cascade_0" not in sums.names:
            return None
        means = {0: _mean(sums, 0)}
        for lookback in LOOKBACKS[1:]:
            if _expected_clicks(sums, lookback) >= MIN_LOOKBACK_CLICKS:
                means[lookback] = _mean(sums, lookback)
        return next(
            Value(mean, setting=lookback)
            for lookback, mean in means.items()
            if not any(_differ(sums, mean, means[longer]) for longer in means if longer > lookback)
        )
