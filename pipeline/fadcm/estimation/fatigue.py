"""Fatigue learned from the log: the rate λ of f(h) = exp(-λh), and a free non-increasing f.

Impressions are compared within the same item, the same place in the session, and the same class of
user by how long they stay in their other sessions. A stricter fit also holds equal how repetitive the
session has been so far. It is less precise, so it takes over only where it clearly disagrees. No control
depends on the click itself or on what came after it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import polars as pl
from scipy.optimize import nnls

from fadcm.estimation._poisson import DEPTHS, Fit, Model, numbered
from fadcm.estimation.estimate import Estimate
from fadcm.estimation.intervals import symmetric, t_quantile
from fadcm.sessions.sample import CAP, Sample

_LEAST_CLICKS = 30
_LEAST_FOLDS = 10
_CLICKS_PER_KNOT = 100
_LINEAR = np.arange(DEPTHS, dtype=float)[:, None]
CONTROLS = {
    "item": "Item only",
    "place": "Item and place in the session",
    "stay": "Item, place and the user's usual stay",
    "variety": "All these, and the session's variety so far",
}


@dataclass(frozen=True)
class Curve:
    """A free f: log f falls by θ_k ≥ 0 from knot k to the next, and is flat after the last."""

    basis: np.ndarray  # (DEPTHS, knots)
    last_knot: int
    fit: Fit

    def discount(self, theta: np.ndarray | None = None) -> np.ndarray:
        drop = self.basis @ (self.fit.theta if theta is None else theta)
        return np.minimum.accumulate(np.exp(-drop))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        theta = rng.multivariate_normal(self.fit.unconstrained, self.fit.covariance, check_valid="ignore")
        return self.discount(_non_increasing(theta, self.fit.information))


@dataclass(frozen=True)
class Fatigue:
    rate: Estimate
    curve: Curve | None = None
    by_control: dict[str, Estimate] = field(default_factory=dict)
    control: str = "stay"  # the one behind `rate` and `curve`
    impressions: int = 0
    obstacle: str | None = None  # why there is no rate

    @property
    def is_shown(self) -> bool:
        """Whether the log can tell fatigue from none."""
        return self.rate.low is not None and self.rate.low > 0

    @property
    def discount(self) -> np.ndarray:
        """The fitted world's f, for every depth. It is flat unless fatigue is shown: noise alone would bend it."""
        if not self.is_shown:
            return np.ones(DEPTHS)
        return self.curve.discount() if self.curve else _exponential(self.rate.value)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """An f from the sampling distribution."""
        if self.is_shown and self.curve:
            return self.curve.draw(rng)
        rate = 0.0 if self.rate.value is None else rng.normal(self.rate.value, self.rate.standard_error)
        return _exponential(max(0.0, rate))

    def curve_table(self) -> pl.DataFrame:
        """Pointwise intervals from the unconstrained fit, capped at 1 and widened to hold the estimate."""
        names = ["discount", "low", "high", "exponential"]
        if self.curve is None:
            return pl.DataFrame(schema={"depth": pl.Int64} | dict.fromkeys(names, pl.Float64))
        fit, basis = self.curve.fit, self.curve.basis[: self.curve.last_knot + 1]
        margin = t_quantile(fit.folds) * np.sqrt(((basis @ fit.covariance) * basis).sum(1).clip(0))
        value, drop = self.curve.discount()[: len(basis)], basis @ fit.unconstrained
        low, high = np.exp((-drop - margin).clip(max=0)), np.exp((margin - drop).clip(max=0))
        columns = [
            value,
            np.minimum(low, value),
            np.maximum(high, value),
            _exponential(self.rate.value)[: len(basis)],
        ]
        return pl.DataFrame({"depth": np.arange(len(basis))} | dict(zip(names, columns, strict=True)))

    def control_table(self) -> pl.DataFrame:
        rows = [(CONTROLS[name], *rate, name == self.control) for name, rate in self.by_control.items()]
        numbers = dict.fromkeys(["rate", "low", "high"], pl.Float64)
        return pl.DataFrame(rows, {"controls": pl.String, **numbers, "used": pl.Boolean}, orient="row")


def _exponential(rate: float | None) -> np.ndarray:
    return np.exp((-_LINEAR[:, 0] * (rate or 0)).clip(max=50))


def _non_increasing(theta: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The nearest θ ≥ 0, as the likelihood measures distance."""
    root = np.linalg.cholesky(information).T
    return nnls(root, root @ theta, maxiter=1000)[0]


def _strata(sample: Sample, control: str) -> np.ndarray:
    place = sample.place.astype(np.int32) * (CAP + 1) + sample.size
    if control in ("item", "place"):
        return place * (control == "place")
    stay = numbered(place * 8 + sample.stay)[1]
    return stay if control == "stay" else stay * (CAP + 1) + sample.repeats


def _disagree(precise: Estimate, strict: Estimate) -> bool:
    """Hausman's test at three standard errors: the variance of the difference is the difference of variances."""
    if precise.value is None or strict.value is None:
        return False
    small, large = precise.standard_error, strict.standard_error
    return abs(strict.value - precise.value) > 3 * math.sqrt(max(large**2 - small**2, large**2 / 4))


def _rate(model: Model, start: float) -> Estimate:
    fit = model.fit(_LINEAR, np.array([start]))
    if fit is None or fit.folds < _LEAST_FOLDS:
        return Estimate()
    variance = max(fit.covariance[0, 0], 0.5 / fit.information[0, 0])  # few clicks can fool the sandwich
    return symmetric(float(fit.theta[0]), float(variance), fit.folds)


def _curve(model: Model, rate: float) -> Curve | None:
    """A knot at each depth up to 20 and a few beyond, wherever enough clicks have gathered since the last."""
    through = np.cumsum(model.clicks_by_depth())
    knots = [0]
    for depth in (*range(1, 21), 30, 50, 100):
        if through[depth] - through[knots[-1]] >= _CLICKS_PER_KNOT:
            knots.append(depth)
    while len(knots) > 1:
        basis = np.hstack([((_LINEAR - low) / (high - low)).clip(0, 1) for low, high in pairwise(knots)])
        if fit := model.fit(basis, max(rate, 0) * np.diff(knots), _non_increasing):
            return Curve(basis, knots[-1], fit)
        knots = knots[::2] if len(knots) > 2 else [0]
    return None


def estimate_fatigue(sample: Sample, compare_controls: bool = True) -> Fatigue:
    sample = sample.where(sample.place.astype(np.int32) + sample.size < CAP)
    impressions = len(sample.item)
    sample = sample.where(
        np.isin(sample.item, sample.item[sample.click], kind="table")
    )  # the others say nothing
    if min(sample.click.sum(), (~sample.click).sum()) < _LEAST_CLICKS:
        return Fatigue(
            Estimate(), obstacle=f"items with a category have fewer than {_LEAST_CLICKS} clicks or skips"
        )
    if np.count_nonzero(np.bincount(sample.fold)) < _LEAST_FOLDS:
        return Fatigue(Estimate(), obstacle="there are too few users")
    models: dict[str, Model] = {}
    by_control: dict[str, Estimate] = {}
    start = 0.0
    for name in CONTROLS if compare_controls else ("stay", "variety"):
        models[name] = Model(sample, _strata(sample, name))
        by_control[name] = _rate(models[name], start)
        start = by_control[name].value or 0.0
    control = "variety" if _disagree(by_control["stay"], by_control["variety"]) else "stay"
    model, rate = models[control], by_control[control]
    if rate.value is None:
        obstacle = (
            "depth hardly varies once the item and its place in the session are known, as with one "
            "category, a fixed order, or sessions that never repeat a category"
        )
        return Fatigue(rate, None, by_control, control, impressions, obstacle)
    return Fatigue(rate, _curve(model, rate.value), by_control, control, impressions)
