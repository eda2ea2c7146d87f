"""Run every off-policy estimator on a log. No simulator is involved.

The rows come from `weights`, and are read one bucket of whole users at a time:

1. `cells_of` counts them, and `ClickModel.of` fits the click model to the counts of all buckets.
2. On shuffled pages, `observations_of` describes a sample of them, and `InteractionModel.of` is fitted to that.
3. `sums_of` adds up what the estimators need, and `estimates_from` turns the sums of all buckets into estimates.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import polars as pl

from fadcm.decision import thresholds
from fadcm.off_policy.bounded import Range, estimate_within, tidy
from fadcm.off_policy.cascade import CascadeDoublyRobust
from fadcm.off_policy.click_model import ClickModel, cells_of
from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.doubly_robust import DoublyRobust
from fadcm.off_policy.estimator import (
    SHARED_TERMS,
    Estimator,
    Value,
    effective_clicks,
    effective_size,
    per_unit,
)
from fadcm.off_policy.interaction_model import InteractionModel, fitted_share, observations_of
from fadcm.off_policy.ips import InversePropensityScoring
from fadcm.off_policy.outcome import CLICKS, Outcome
from fadcm.off_policy.self_normalised_ips import SelfNormalisedIPS
from fadcm.off_policy.shrinkage import Shrinkage, modelled_share
from fadcm.stats.estimate import Estimate

ESTIMATORS: list[Estimator] = [
    InversePropensityScoring(),
    SelfNormalisedIPS(),
    DoublyRobust(),
    Shrinkage(),
    CascadeDoublyRobust(),
]
_PIECE_ROWS = 200_000  # the terms of a row take far more memory than the row


@dataclass(frozen=True)
class OffPolicyEstimates:
    """Estimated clicks, or reward, per unit: a page, or a row of a log with propensities."""

    logged: Estimate
    estimates: dict[str, Estimate]  # by the estimator's name
    difference: Estimate  # doubly robust minus logged
    mean_weight: Estimate  # 1, if the propensities are right and the log holds all that the policy shows
    effective_sample_size: float
    effective_clicks: float
    units: int
    counted_rows: int
    users: int
    outcome: str  # "clicks" or "reward"
    trusted: str  # the name of the estimator that can be trusted most on this log
    trusted_difference: Estimate  # its estimate minus logged
    weight_cap: int | None  # of `shrunk`
    modelled_share: float  # the share of the policy's impressions for which `shrunk` relies on the model
    lookback: int | None  # of `cascade`
    out_of_range: dict[str, float]  # by estimator: its value before clipping, if that was impossible

    def _asdict(self) -> dict[str, Any]:
        """A flat dict, as in the summary: each estimate is a field."""
        fields = dict(vars(self))
        estimates = fields.pop("estimates")
        return fields | estimates


def _sums_of_piece(rows: pl.DataFrame, model: ClickModel, interactions: InteractionModel | None) -> UserSums:
    rows = model.predict(rows)
    if interactions:
        rows = interactions.predict(rows, model)
    own_terms = [term for estimator in ESTIMATORS if estimator.needs in rows for term in estimator.terms()]
    return UserSums.of(rows, [*SHARED_TERMS, *own_terms])


def sums_of(rows: pl.DataFrame, model: ClickModel, interactions: InteractionModel | None = None) -> UserSums:
    count = 1 + len(rows) // _PIECE_ROWS
    piece = rows["user"].hash() % count
    pieces = (_sums_of_piece(rows.filter(piece == number), model, interactions) for number in range(count))
    return reduce(operator.add, pieces)


def _most_trusted(values: dict[str, Value]) -> str:
    """Prefer the cascade, which assumes the least; then shrinkage, if a cap lowers the error; then doubly robust."""
    if CascadeDoublyRobust.name in values:
        return CascadeDoublyRobust.name
    if _setting(values, Shrinkage.name) is not None:
        return Shrinkage.name
    return DoublyRobust.name


def _setting(values: dict[str, Value], name: str) -> int | None:
    return values[name].setting if name in values else None


def estimates_from(buckets: Iterable[UserSums], outcome: Outcome = CLICKS) -> OffPolicyEstimates:
    """Compute all estimates. One that rests on no click gets no CI: its variance would be 0, however small the log."""
    sums = reduce(operator.add, buckets)
    positions = per_unit(sums, "counted_rows").value
    possible = Range(outcome.lowest * positions, outcome.highest * positions)
    logged = per_unit(sums, "logged_clicks")
    has_clicks = bool(sums.total("weighted_sizes").value)
    values = {estimator.name: value for estimator in ESTIMATORS if (value := estimator.value(sums))}
    estimates = {estimator.name: Estimate() for estimator in ESTIMATORS}
    estimates |= {name: estimate_within(value, sums, possible, has_clicks) for name, value in values.items()}

    def less_logged(name: str) -> Estimate:
        difference = values[name]._replace(mean=values[name].mean - logged)
        return estimate_within(difference, sums, possible.less(logged.value), has_clicks)

    trusted = _most_trusted(values)
    cap = _setting(values, Shrinkage.name)
    mean_weight = sums.total("weights") / sums.total("counted_rows")
    return OffPolicyEstimates(
        logged=estimate_within(Value(logged), sums, possible, bool(sums.total("logged_sizes").value)),
        estimates=estimates,
        difference=less_logged(DoublyRobust.name),
        mean_weight=estimate_within(Value(mean_weight), sums, Range(0.0, float("inf"))),
        effective_sample_size=tidy(effective_size(sums, "weights", "squared_weights")),
        effective_clicks=tidy(effective_clicks(sums)),
        units=round(sums.total("units").value),
        counted_rows=round(sums.total("counted_rows").value),
        users=sums.users,
        outcome=outcome.name,
        trusted=trusted,
        trusted_difference=less_logged(trusted),
        weight_cap=cap,
        modelled_share=tidy(modelled_share(sums, cap)) if Shrinkage.name in values else 0.0,
        lookback=_setting(values, CascadeDoublyRobust.name),
        out_of_range={
            name: tidy(value.mean.value)
            for name, value in values.items()
            if not possible.has(value.mean.value)
        },
    )


def estimate_in_memory(rows: pl.DataFrame, top: int) -> OffPolicyEstimates:
    """Run all passes on rows that fit in memory."""
    model = ClickModel.of([cells_of(rows)], top)
    interactions = None
    if "page" in rows:
        share = fitted_share(len(rows))
        interactions = InteractionModel.of(observations_of(rows, model, share), share)
    return estimates_from([sums_of(rows, model, interactions)], model.outcome)


def warnings_about(found: OffPolicyEstimates) -> Iterable[str]:
    """Warnings about a small effective sample, heavy reliance on the model, or weights that do not average 1."""
    size = found.effective_sample_size
    clicks = found.effective_clicks
    weight = found.mean_weight
    if size < thresholds.MIN_EFFECTIVE_SAMPLE or clicks < thresholds.MIN_EFFECTIVE_CLICKS:
        counted = "clicks" if found.outcome == "clicks" else "rewards other than 0"
        yield (
            f"The effective sample is small: the {found.counted_rows:,} weighted rows are equivalent to {size:,.0f} "
            f"unweighted ones, with {clicks:,.0f} {counted}. The estimates rest on a few heavily weighted rows, and "
            "their confidence intervals may be too narrow."
        )
    if found.weight_cap and found.modelled_share > thresholds.MAX_MODELLED_SHARE:
        yield (
            f"About {found.modelled_share:.0%} of what the policy shows is too rare in the log to be reweighted, so "
            "the estimate with shrunk weights relies on a click model there. If those items earn over twice the "
            "mean, its confidence interval may be too low."
        )
    tolerance = max(thresholds.WEIGHT_TOLERANCE, thresholds.VERY_STRICT.z * weight.standard_error)
    if weight.value is not None and abs(weight.value - 1) > tolerance:
        yield (
            f"The importance weights average {weight.value:.2f}, not 1. Either the logged propensities are wrong, "
            "or the policy shows items that the log never did. IPS is off by about the same factor."
        )
