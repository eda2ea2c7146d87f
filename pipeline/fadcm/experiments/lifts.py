"""The lift of one arm over another, with the user as the unit: the delta method, and CUPED.

All that is needed of an arm is its moments: the matrix Σ z zᵀ over its users, where z holds a user's `SUMS`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm.decision.experiment import ALWAYS_VALID
from fadcm.stats.intervals import t_quantile
from fadcm.stats.sequential import SequentialEstimate

SUMS = ("users", "clicks", "sessions", "value", "clicks before", "sessions before", "value before")
"""A user's totals in the test and before it. The first is always 1."""
METRICS = {
    "clicks_per_session": ("clicks", "sessions"),
    "clicks_per_user": ("clicks", "users"),
    "value_per_user": ("value", "users"),
}
_DIGITS = 9  # the last digits of a sum of values depend on the order of the users
_MAX_MARGIN = 20  # of a log ratio, so that its exponential stays finite


class Ratio(NamedTuple):
    value: float
    gradient: np.ndarray  # with respect to the means of `SUMS`


def total(moments: np.ndarray, name: str) -> float:
    return float(moments[0, SUMS.index(name)])


def _covariance(moments: np.ndarray) -> np.ndarray:
    users = total(moments, "users")
    return (moments - np.outer(moments[0], moments[0]) / users) / (users - 1)


def ratio_of(moments: np.ndarray, top: str, bottom: str) -> Ratio:
    value = total(moments, top) / total(moments, bottom)
    unit = np.eye(len(SUMS))
    mean_bottom = total(moments, bottom) / total(moments, "users")
    return Ratio(value, (unit[SUMS.index(top)] - value * unit[SUMS.index(bottom)]) / mean_bottom)


def _adjusted(arms: tuple[np.ndarray, np.ndarray], metric: str, uses_before: bool) -> list[Ratio]:
    """CUPED: each arm's metric, less the part that its users' same metric from before the test predicts."""
    during = METRICS[metric]
    top, bottom = (name if name == "users" else f"{name} before" for name in during)
    found = [ratio_of(arm, *during) for arm in arms]
    if not (uses_before and all(total(arm, bottom) for arm in arms)):
        return found
    pooled = arms[0] + arms[1]
    covariate = ratio_of(pooled, top, bottom)
    with_covariate = _covariance(pooled) @ covariate.gradient
    variance = float(covariate.gradient @ with_covariate)
    if variance <= 1e-12 * covariate.value**2:
        return found
    slope = float(ratio_of(pooled, *during).gradient @ with_covariate) / variance
    before = [ratio_of(arm, top, bottom) for arm in arms]
    return [
        Ratio(own.value - slope * (earlier.value - covariate.value), own.gradient - slope * earlier.gradient)
        for own, earlier in zip(found, before, strict=True)
    ]


def lift(control: np.ndarray, arm: np.ndarray, metric: str, uses_before: bool = True) -> SequentialEstimate:
    """The arm's metric over the control's, minus 1. Both intervals are symmetric in the logarithm of that ratio."""
    users = np.array([total(each, "users") for each in (control, arm)])
    if users.min() < 2:
        return SequentialEstimate()
    ratios = _adjusted((control, arm), metric, uses_before)
    if ratios[0].value <= 0:
        return SequentialEstimate()
    ratio = ratios[1].value / ratios[0].value
    if ratio <= 0:
        return SequentialEstimate(-1.0)
    of_users = [
        each.gradient @ _covariance(moments) @ each.gradient / each.value**2
        for each, moments in zip(ratios, (control, arm), strict=True)
    ]
    variances = np.clip(of_users, 0, None) / users
    error = math.sqrt(variances.sum())
    if error < 1e-7:
        return SequentialEstimate(round(ratio - 1, _DIGITS))
    welch_degrees = variances.sum() ** 2 / (variances**2 / (users - 1)).sum()
    ordinary = min(t_quantile(welch_degrees + 1) * error, _MAX_MARGIN)
    sequential = min(max(ALWAYS_VALID.half_width(error), ordinary), _MAX_MARGIN)
    logs = (0, -ordinary, ordinary, -sequential, sequential)
    return SequentialEstimate(*(round(ratio * math.exp(each) - 1, _DIGITS) for each in logs))
