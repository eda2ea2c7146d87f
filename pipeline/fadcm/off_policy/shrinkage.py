"""Doubly robust with shrinkage: the weights are clipped at a cap τ.

    clicks = Σ r(what the policy would show) + Σ min(w, τ) (c - r(what was shown))

So a share s = 1 - mean min(w, τ) of what the policy shows relies on the click model r alone. That trades variance
for bias. τ is the one of `CAPS`, or none, with the lowest estimated mean squared error, variance + bias²:

- The variance is Σ min(w, τ)² times the mean squared error of r. Unlike the terms' empirical variance, that does not
  depend on whether the few heavily weighted rows happened to be clicked.
- The bias is s times the click rate. If the difference from the estimate with a looser cap exceeds its own noise, the
  bias is at least that excess plus the looser cap's bias.

Each end of the CI moves out by that bias. So besides the assumptions in `estimator`, it assumes that r's error on the
share s is at most the click rate, unless the log shows otherwise. It is for logs with propensities: on a shuffled
page all nonzero weights are alike.

Su, Dimakopoulou, Krishnamurthy and Dudík (2020), "Doubly robust off-policy evaluation with shrinkage".
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import polars as pl

from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.doubly_robust import RESIDUAL, corrected
from fadcm.off_policy.estimator import WEIGHT, Value, per_unit

CAPS = (100_000, 30_000, 10_000, 3000, 1000, 300, 100, 30, 10, 3)


def modelled_share(sums: UserSums, cap: int | None) -> float:
    """The share s of what the policy shows that relies on the click model alone."""
    return max(1 - float(per_unit(sums, f"capped_weights_{cap}").value), 0.0)


def _with_cap(sums: UserSums, cap: int | None) -> Value:
    """The estimate with one cap. Its bias so far covers only the share that relies on the model."""
    mean = per_unit(sums, f"capped_{cap}")
    level = max(abs(mean.value), per_unit(sums, "logged_sizes").value)
    squares = per_unit(sums, f"capped_squares_{cap}").value
    variance = squares * per_unit(sums, "squared_residuals").value / sums.total("units").value
    return Value(mean, modelled_share(sums, cap) * level, variance, cap)


def _bias_beside(sums: UserSums, capped: Value, looser: Value) -> float:
    """A bias bound: the difference from the looser cap beyond sampling noise, plus that cap's own bias."""
    gap = capped.mean - looser.mean
    shown = math.sqrt(max(gap.value**2 - sums.variance(gap), 0.0))
    return shown + looser.bias if shown else 0.0


class Shrinkage:
    name = "shrunk"
    needs = "target"

    def terms(self) -> Sequence[pl.Expr]:
        terms = [(RESIDUAL**2).alias("squared_residuals")]
        for cap in (None, *CAPS):
            weight = WEIGHT if cap is None else WEIGHT.clip(upper_bound=cap)
            terms.append(corrected(weight).alias(f"capped_{cap}"))
            terms.append(weight.alias(f"capped_weights_{cap}"))
            terms.append((weight**2).alias(f"capped_squares_{cap}"))
        return terms

    def value(self, sums: UserSums) -> Value | None:
        if "squared_residuals" not in sums.names:
            return None
        uncapped = sums.total("capped_weights_None").value
        binding = [cap for cap in CAPS if sums.total(f"capped_weights_{cap}").value < uncapped * (1 - 1e-9)]
        loosest_first = [_with_cap(sums, cap) for cap in (None, *binding)]
        candidates = []
        for index, capped in enumerate(loosest_first):
            biases = [_bias_beside(sums, capped, looser) for looser in loosest_first[:index]]
            candidates.append(capped._replace(bias=max([capped.bias, *biases])))
        return min(candidates, key=lambda found: found.least_variance + found.bias**2)
