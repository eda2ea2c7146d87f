"""The penalised log-likelihood, its maximum, and the covariance of the estimates.

    objective = Σ_users log P(their log) - ½ |θ|² / 5² - ½ (item precision) |the items' log-odds|²

It is maximised by L-BFGS (Liu and Nocedal, 1989), in the variables of a `Preconditioner`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize

from fadcm._arrays import starts
from fadcm.estimation.fitting.arrangement import Arranged
from fadcm.estimation.fitting.likelihood import log_likelihood
from fadcm.estimation.fitting.observations import StepTables
from fadcm.estimation.fitting.parameters import Parameters
from fadcm.estimation.fitting.preconditioner import Point, Preconditioner, precondition
from fadcm.runner import in_threads
from fadcm.sessions.visits import bounds

_RIDGE = 1 / 5**2  # on θ: it keeps the log-odds finite for an event that never or always happens
_NEGLIGIBLE_GAIN = 0.02  # in log-likelihood, of a step
_OFFSET = 1e8  # SciPy's tolerance is a share of the value, so a large constant makes it an absolute one
_MAX_EVALUATIONS = 200
_SMALL_STEP = 0.01  # in standard errors
_ROWS_PER_PAIR = 250_000  # users are evaluated in parallel chunks, two for this many rows


def likelihood_by_user(data: Arranged, tables: StepTables) -> tuple[np.ndarray, StepTables]:
    """Each user's log-likelihood, and the gradient of their sum. The chunks do not depend on the thread count."""
    users = len(data.observations.pages) - 1
    count = 2 * (len(data.row) // _ROWS_PER_PAIR) or 1
    pieces = pairwise(piece * users // count for piece in range(count + 1))
    threads = min(data.design.threads, count)
    found = in_threads(lambda piece: log_likelihood(data.observations, tables, *piece), pieces, threads)
    by_user, gradients = zip(*found, strict=True)
    added = [reduce(np.add, parts) for parts in zip(*(each.arrays for each in gradients), strict=True)]
    return np.concatenate(by_user), tables.with_arrays(added)


@dataclass(frozen=True)
class Objective:
    data: Arranged
    parameters: Parameters
    item_precision: float  # of the normal prior on the items' log-odds

    def __call__(self, at: Point) -> tuple[float, Point]:
        """The value and its gradient."""
        tables = self.parameters.tables(*at)
        by_user, by_logs = likelihood_by_user(self.data, tables)
        by_theta, by_items = self.parameters.gradient(*at, tables, by_logs)
        penalty = _RIDGE * at.theta @ at.theta + self.item_precision * at.items @ at.items
        gradient = Point(by_theta - _RIDGE * at.theta, by_items - self.item_precision * at.items)
        return by_user.sum() - penalty / 2, gradient

    def maximise(self, start: Point) -> tuple[Point, bool]:
        """The best point found, and whether the search converged."""
        preconditioner = precondition(self.data, self.parameters, self.item_precision, start)
        values = []

        def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(preconditioner.moved(start, steps))
            values.append(value)
            return values[0] - value + _OFFSET, -preconditioner.along_all(gradient)

        options = {
            "ftol": _NEGLIGIBLE_GAIN / _OFFSET,
            "gtol": 0.02,
            "maxfun": _MAX_EVALUATIONS,
            "maxcor": 20,
        }
        no_steps = np.zeros(len(start.theta) + len(start.items))
        found = minimize(loss, no_steps, jac=True, method="L-BFGS-B", options=options)
        return preconditioner.moved(start, found.x), bool(found.success)

    def covariance(self, at: Point) -> np.ndarray:
        """The cluster-robust covariance of θ: the sandwich H⁻¹ (Σ s sᵀ) H⁻¹, with a score s per fold of users.

        H and s are taken along the preconditioner's steps in θ, where the item effects adjust to θ. That accounts
        for their uncertainty, as a profile likelihood does.
        """
        preconditioner = precondition(self.data, self.parameters, self.item_precision, at)
        values, vectors = np.linalg.eigh(self._curvature(at, preconditioner))
        scores = self._fold_scores(at, preconditioner)
        centred = scores - scores.mean(0)
        influence = centred @ (vectors / np.abs(values).clip(1e-4)) @ vectors.T @ preconditioner.theta_steps.T
        return influence.T @ influence * len(scores) / max(len(scores) - 1, 1)

    def _curvature(self, at: Point, preconditioner: Preconditioner) -> np.ndarray:
        """The negative Hessian H, by forward differences of the gradient."""
        steps = _SMALL_STEP * np.eye(len(at.theta), len(at.theta) + len(at.items))
        here = preconditioner.along_theta(self(at)[1])
        nearby = [preconditioner.along_theta(self(preconditioner.moved(at, step))[1]) for step in steps]
        curvature = (here - np.array(nearby)) / _SMALL_STEP
        return (curvature + curvature.T) / 2

    def _fold_scores(self, at: Point, preconditioner: Preconditioner) -> np.ndarray:
        tables = self.parameters.tables(*at)
        fold = self.data.fold[self.data.observations.pages[:-1]]
        by_fold = self.data.observations.in_order(np.argsort(fold, kind="stable"))
        scores = []
        for first, end in pairwise(bounds(starts(np.sort(fold)))):
            _, by_logs = log_likelihood(by_fold, tables, first, end)
            scores.append(preconditioner.along_theta(Point(*self.parameters.gradient(*at, tables, by_logs))))
        return np.array(scores)
