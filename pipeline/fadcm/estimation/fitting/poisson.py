"""Poisson pseudo-maximum likelihood (PPML) with two sets of fixed effects:

    E[outcome] = exposure · u_group · s_stratum · F(θ)

F is the mean of f(h) = exp(-basis[h] · θ) over the counts h that a case may have had. The estimate is consistent
whenever that mean is right, so outcomes of 0 and 1 need not be Poisson. Each iteration has three steps:

1. For given θ, u and s follow by iterative proportional fitting: each is set in turn so that its fitted outcomes add
   up to the observed ones.
2. The gradient x = d log F / dθ is regressed on groups and strata, weighted by the fitted outcomes m, by alternating
   projections. By the Frisch-Waugh-Lovell theorem only its residual x̃ is informative about θ. If that is zero, θ
   is not identified.
3. Fisher scoring moves θ by (Σ m x̃ x̃ᵀ)⁻¹ Σ (outcome - m) x̃.

The covariance is the sandwich of those two sums, with the second added up by fold of users.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fadcm._arrays import numbered, ratio, runs, sort_rows, starts
from fadcm.estimation.unknown_order import count_weights
from fadcm.sessions.sample import FOLDS

_MAX_SCALINGS = 50
_MAX_PROJECTIONS = 200
_MAX_STEPS = 40
_LONGEST_STEP = 0.5  # in any one parameter
Projection = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Projects the unconstrained next θ onto the feasible set, given the information matrix."""


def count_table(
    rows: np.ndarray, columns: np.ndarray, weight: np.ndarray | None, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """How often each pair occurs. Sorting first is several times quicker than leaving it to SciPy."""
    if weight is not None:
        return scipy.sparse.csr_array((weight, (rows, columns)), shape)
    rows, columns = sort_rows([rows, columns])
    begin, count = runs(starts(rows, columns))
    ends = np.searchsorted(rows[begin], np.arange(shape[0] + 1))
    return scipy.sparse.csr_array((count.astype(float), columns[begin], ends), shape)


class Cases(NamedTuple):
    """The observations: say, impressions grouped by item with their clicks, or pages with whether the next loaded."""

    group: np.ndarray
    before: np.ndarray  # the count h is uniform on before .. before + alike - 1
    alike: np.ndarray
    outcome: np.ndarray
    fold: np.ndarray
    exposure: np.ndarray | None = None  # a multiplicative offset, such as the examination probability


class Fit(NamedTuple):
    theta: np.ndarray
    unconstrained: np.ndarray  # one unconstrained step from θ
    information: np.ndarray
    covariance: np.ndarray  # of `unconstrained`, clustered by fold of users
    folds: int


class Failure(Enum):
    NOT_IDENTIFIED = auto()  # the fixed effects explain all that θ could
    NOT_CONVERGED = auto()


class _Means(NamedTuple):
    """The fitted outcomes for one θ."""

    group_effect: np.ndarray  # u
    cell_factor: np.ndarray  # s F
    expected: np.ndarray  # by cell


class _Residual(NamedTuple):
    """The residual x̃ of a case is `of_cell` for its cell, minus `of_group` for its group."""

    of_cell: np.ndarray
    of_group: np.ndarray
    information: np.ndarray
    converged: bool


class PoissonModel:
    """The cases as a sparse table of groups by cells, a cell being a stratum and a range of counts."""

    def __init__(self, cases: Cases, strata: np.ndarray) -> None:
        self._cases = cases
        self.mean_outcome = float(cases.outcome.mean())
        self._weights, count_range = count_weights(cases.before, cases.alike)
        ranges, self.counts = self._weights.shape
        cells, self._cell = numbered(strata.astype(np.int64) * ranges + count_range)
        self._stratum, self._range = np.divmod(cells, ranges)
        groups = cases.group.max() + 1
        self._exposure = count_table(cases.group, self._cell, cases.exposure, (groups, len(cells)))
        self._by_cell = self._exposure.T
        self._by_stratum = scipy.sparse.csr_array(
            (np.ones(len(cells)), (self._stratum, np.arange(len(cells))))
        )
        events = np.flatnonzero(cases.outcome)
        self._group_events = np.bincount(cases.group[events], minlength=groups).astype(float)
        self._cell_events = np.bincount(self._cell[events], minlength=len(cells)).astype(float)
        self._stratum_events = self._by_stratum @ self._cell_events
        self._stratum_effect = np.ones(len(self._stratum_events))  # s; each scaling starts from the last

    def events_by_count(self) -> np.ndarray:
        return self._weights.T @ np.bincount(self._range, self._cell_events)

    def _scale(self, discount: np.ndarray) -> _Means:
        """Step 1: fit the fixed effects, given F by cell. It need not converge fully: see `_score`."""
        for _ in range(_MAX_SCALINGS):
            of_groups = self._exposure @ (self._stratum_effect[self._stratum] * discount)
            group_effect = ratio(self._group_events, of_groups)
            unscaled = (self._by_cell @ group_effect) * discount
            of_strata = self._by_stratum @ unscaled
            miss = np.abs(self._stratum_effect * of_strata - self._stratum_events).sum()
            self._stratum_effect = ratio(self._stratum_events, of_strata)
            if miss < 1e-5 * self._stratum_events.sum():
                break
        stratum_effect = self._stratum_effect[self._stratum]
        return _Means(group_effect, stratum_effect * discount, stratum_effect * unscaled)

    def _project(self, gradient: np.ndarray, of_stratum: np.ndarray, means: _Means) -> _Residual:
        """Step 2: residualise the gradient. `of_stratum` holds the stratum coefficients, and is updated in place."""
        per_event = ratio(means.group_effect, self._group_events)[:, None]
        cell_factor = means.cell_factor[:, None]
        for _ in range(_MAX_PROJECTIONS):
            of_cell = gradient - of_stratum[self._stratum]
            of_group = (self._exposure @ (cell_factor * of_cell)) * per_event
            explained = cell_factor * (self._by_cell @ (means.group_effect[:, None] * of_group))
            weighted = means.expected[:, None] * of_cell - explained  # Σ m x̃ in each cell
            information = of_cell.T @ weighted
            change = ratio(self._by_stratum @ weighted, self._stratum_events[:, None])
            gain = self._stratum_events @ change**2
            if converged := bool((gain <= 1e-4 * np.diag(information) + 1e-9).all()):
                break
            of_stratum += change
        of_cell = gradient - of_stratum[self._stratum]
        return _Residual(of_cell, of_group, (information + information.T) / 2, converged)

    def fit(self, basis: np.ndarray, start: np.ndarray, allowed: Projection | None = None) -> Fit | Failure:
        theta = start
        of_stratum = np.zeros((len(self._stratum_events), len(start)))
        for _ in range(_MAX_STEPS):
            f = np.exp(-(basis @ theta).clip(-50, 50))
            discount = self._weights @ f
            gradient = (-(self._weights @ (f[:, None] * basis)) / discount[:, None])[self._range]
            means = self._scale(discount[self._range])
            residual = self._project(gradient, of_stratum, means)
            information = residual.information
            is_explained = np.diag(information) < 1e-4 * (means.expected @ gradient**2)
            if np.linalg.eigvalsh(information)[0] < 1e-2 or is_explained.any():
                return Failure.NOT_IDENTIFIED
            free = theta + np.linalg.solve(information, self._score(means, residual))
            move = (allowed(free, information) if allowed else free) - theta
            theta = theta + move * min(1.0, _LONGEST_STEP / max(np.abs(move).max(), 1e-12))
            is_short = move @ information @ move < 1e-2  # a tenth of a standard error
            if is_short and residual.converged:
                scores = self._fold_scores(means, residual)
                influence = np.linalg.solve(information, (scores - scores.mean(0)).T)
                folds = len(scores)
                return Fit(
                    theta, free, information, influence @ influence.T * folds / max(folds - 1, 1), folds
                )
        return Failure.NOT_CONVERGED

    def _score(self, means: _Means, residual: _Residual) -> np.ndarray:
        """Σ (outcome - m) x̃. As x̃ is orthogonal to the fixed effects, a small error in those does not move it."""
        group_miss = self._group_events - means.group_effect * (self._exposure @ means.cell_factor)
        return (self._cell_events - means.expected) @ residual.of_cell - group_miss @ residual.of_group

    def _fold_scores(self, means: _Means, residual: _Residual) -> np.ndarray:
        cases = self._cases
        exposure = 1.0 if cases.exposure is None else cases.exposure
        miss = cases.outcome - exposure * means.group_effect[cases.group] * means.cell_factor[self._cell]

        def summed(index: np.ndarray, values: np.ndarray) -> np.ndarray:
            return scipy.sparse.coo_array((miss, (cases.fold, index)), (FOLDS, len(values))) @ values

        scores = summed(self._cell, residual.of_cell) - summed(cases.group, residual.of_group)
        return scores[np.bincount(cases.fold, minlength=FOLDS) > 0]
