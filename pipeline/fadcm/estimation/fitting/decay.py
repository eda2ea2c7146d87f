"""Fit the decay of a probability with a count h: as a rate λ in exp(-λh), and as a free-form curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import nnls

from fadcm._arrays import combined, numbered
from fadcm.decision.thresholds import MIN_EVENTS, MIN_FOLDS
from fadcm.estimation.fitting.poisson import Cases, Failure, Fit, PoissonModel
from fadcm.estimation.unknown_order import COUNT_RANGE
from fadcm.stats.estimate import Z_95, Estimate
from fadcm.stats.intervals import symmetric, t_quantile

_CLICKS_PER_KNOT = 100
_LINEAR = np.arange(COUNT_RANGE, dtype=float)[:, None]


def exponential(rate: float | None) -> np.ndarray:
    return np.exp((-_LINEAR[:, 0] * (rate or 0)).clip(max=50))


def model_of(cases: Cases, controls: Sequence[np.ndarray], keep: np.ndarray) -> PoissonModel | None:
    """The Poisson model of the kept cases; None if too few. Groups with no event or one case are uninformative."""
    rows = np.flatnonzero(keep)
    group = cases.group[rows]
    rows = rows[((np.bincount(group, cases.outcome[rows]) > 0) & (np.bincount(group) > 1))[group]]
    cases = Cases._make(None if column is None else column.take(rows) for column in cases)
    if min(cases.outcome.sum(), (~cases.outcome).sum()) < MIN_EVENTS:
        return None
    strata = combined(*(column.take(rows) for column in controls))
    return PoissonModel(cases._replace(group=numbered(cases.group)[1]), strata)


class RateFit(NamedTuple):
    rate: Estimate  # empty where the data do not determine it, or the fit did not converge
    converged: bool = True


def fit_rate(model: PoissonModel | None, start: float | None = None) -> RateFit:
    if model is None:
        return RateFit(Estimate())
    fit = model.fit(np.arange(model.counts, dtype=float)[:, None], np.array([start or 0.0]))
    if isinstance(fit, Failure) or fit.folds < MIN_FOLDS:
        return RateFit(Estimate(), converged=fit is not Failure.NOT_CONVERGED)
    least = (1 - model.mean_outcome) / 2 / fit.information[0, 0]  # few clicks bias the sandwich low
    return RateFit(symmetric(float(fit.theta[0]), float(max(fit.covariance[0, 0], least)), fit.folds))


def widened(rate: Estimate, variance: float) -> Estimate:
    if rate.value is None or rate.low is None or variance <= 0:
        return rate
    margin = Z_95 * math.sqrt(rate.standard_error**2 + variance)
    return Estimate(rate.value, rate.value - margin, rate.value + margin)


@dataclass(frozen=True)
class Curve:
    """A free-form decay curve f: log f falls by θ_k from knot k to the next, and is flat after the last."""

    basis: np.ndarray  # (COUNT_RANGE, knots)
    knots: list[int]
    fit: Fit

    def values(self, theta: np.ndarray | None = None) -> np.ndarray:
        return np.exp(-self.basis @ (self.fit.theta if theta is None else theta))

    def widened(self, variance: float) -> Curve:
        """The same curve, with extra variance in its overall rate of decay."""
        lengths = np.diff(self.knots)
        covariance = self.fit.covariance + variance * np.outer(lengths, lengths)
        return replace(self, fit=self.fit._replace(covariance=covariance))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a non-increasing curve from the sampling distribution."""
        theta = rng.multivariate_normal(self.fit.unconstrained, self.fit.covariance, check_valid="ignore")
        return self.values(non_increasing(theta, self.fit.information))


def non_increasing(theta: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The nearest θ ≥ 0, in the metric of the information matrix."""
    root = np.linalg.cholesky(information).T
    return nnls(root, root @ theta, maxiter=1000)[0]


def fit_curve(model: PoissonModel, rate: float, may_rise: bool = False) -> Curve | None:
    """Fit a curve with knots at counts up to 20 and a few beyond, each with enough clicks since the last knot.

    If the fit fails, it is retried with every other knot dropped.
    """
    through = np.cumsum(model.events_by_count())
    knots = [0]
    for category_count in (*range(1, 21), 30, 50, 100):
        if through[category_count] - through[knots[-1]] >= _CLICKS_PER_KNOT:
            knots.append(category_count)
    while len(knots) > 1:
        basis = np.hstack([((_LINEAR - low) / (high - low)).clip(0, 1) for low, high in pairwise(knots)])
        fit = model.fit(basis, max(rate, 0) * np.diff(knots), None if may_rise else non_increasing)
        if isinstance(fit, Fit):
            return Curve(basis, knots, fit)
        knots = knots[::2] if len(knots) > 2 else [0]
    return None


def curve_table(curve: Curve | None, rate: Estimate, count: str, most: float = math.inf) -> pl.DataFrame:
    """The curve with pointwise 95% CIs from the unconstrained fit, capped at `most` and widened to contain it."""
    names = ["discount", "low", "high", "exponential"]
    if curve is None:
        return pl.DataFrame(schema={count: pl.Int64} | dict.fromkeys(names, pl.Float64))
    fit = curve.fit
    basis = curve.basis[: curve.knots[-1] + 1]
    margin = t_quantile(fit.folds) * np.sqrt(((basis @ fit.covariance) * basis).sum(1).clip(0))
    value = curve.values()[: len(basis)]
    drop = basis @ fit.unconstrained
    low, high = (np.exp((side * margin - drop).clip(max=50)).clip(max=most) for side in (-1, 1))
    columns = [value, np.minimum(low, value), np.maximum(high, value), exponential(rate.value)[: len(basis)]]
    return pl.DataFrame({count: np.arange(len(basis))} | dict(zip(names, columns, strict=True)))
