"""A Poisson regression of clicks on blocks of columns, with a random effect for each item:

    E[click] = exposure · exp(x θ) · v_item,      θ ~ normal,      v ~ Gamma(strength, strength / mean)

Unlike `poisson`, it takes columns that differ from row to row, such as a score. For a given θ the best v is its
posterior mean, (clicks + strength) / (expected + strength / mean). Newton's method moves θ along that profile. With the
information in blocks A for θ, diagonal D for the items' log v, and B between them, the profile information is the
Schur complement S = A - Bᵀ D⁻¹ B.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fadcm._jit import entry_point
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.sessions.sample import FOLDS
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

_MAX_STEPS = 40
_SHORT_STEP = 0.05  # converged below this squared step length, in standard errors
_STALE_CURVATURE = 50.0  # after a step of greater squared length, the information is recomputed
_LONGEST_STEP = 1.0  # in any one parameter


class Clicks(NamedTuple):
    """The observations. `exposure` is the Poisson offset. A row of weight 0 is left out."""

    click: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    item: np.ndarray
    fold: np.ndarray

    def at(self, rows: np.ndarray) -> Clicks:
        return Clicks._make(column.take(rows) for column in self)


class ItemPrior(NamedTuple):
    strength: float  # in clicks
    mean: np.ndarray  # (items,)


class _Matrix(NamedTuple):
    """All blocks side by side. Column indices increase within a row."""

    column: np.ndarray
    value: np.ndarray


@entry_point
def _predictor(x: _Matrix, theta: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(x.column)):
        for row in range(len(out)):
            out[row] += theta[x.column[at, row]] * x.value[at, row]


@entry_point
def _totals_by(x: _Matrix, weight: np.ndarray, group: np.ndarray, out: np.ndarray) -> None:
    """Xᵀ w within each group."""
    for row in range(len(weight)):
        totals = out[np.uint64(group[row])]
        for at in range(len(x.column)):
            totals[x.column[at, row]] += weight[row] * x.value[at, row]


@entry_point
def _upper_products(x: _Matrix, weight: np.ndarray, out: np.ndarray) -> None:
    """The upper triangle of Xᵀ W X. An unsigned index skips the test for a negative one."""
    for row in range(len(weight)):
        for one in range(len(x.column)):
            weighted = weight[row] * x.value[one, row]
            if weighted != 0:
                products = out[x.column[one, row]]
                for other in range(np.uint64(one), np.uint64(len(x.column))):
                    products[x.column[other, row]] += weighted * x.value[other, row]


def _totals(x: _Matrix, weight: np.ndarray, group: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    out = np.zeros(shape)
    _totals_by(x, weight, group.astype(np.int32, copy=False), out)
    return out


@dataclass(frozen=True)
class RowFit:
    places: dict[str, slice]  # each block's slice of θ
    theta: np.ndarray
    items: np.ndarray  # v
    item_clicks: np.ndarray
    item_expected: np.ndarray  # expected clicks if v were 1
    item_information: np.ndarray  # D
    item_response: np.ndarray  # (items, θ) D⁻¹ B
    information: np.ndarray  # S
    fold_scores: np.ndarray  # (folds, θ) along the profile
    skip_rate: float  # 1 - the click rate: the variance of clicks, relative to Poisson counts
    converged: bool

    def __getitem__(self, block: str) -> np.ndarray:
        return self.theta[self.places[block]]

    def effect(self, blocks: Blocks) -> np.ndarray:
        """exp(x θ), using only the given blocks, which may be of other rows."""
        return np.exp(np.clip(sum(block.times(self[name]) for name, block in blocks.items()), -50, 50))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The model-based covariance of θ, without clustering by user."""
        return np.linalg.inv(self.information) * self.skip_rate

    def covariance_of(self, block: str) -> np.ndarray:
        return self.covariance[self.places[block], self.places[block]]

    def variance(self, by_blocks: dict[str, np.ndarray], by_items: np.ndarray | None = None) -> float:
        """The delta-method variance of a function, given its gradient for blocks of θ and for the items' log v.

        The part due to θ is the larger of the posterior variance and the sandwich, clustered by fold of users.
        """
        gradient = np.zeros(len(self.theta))
        for name, part in by_blocks.items():
            gradient[self.places[name]] = part
        of_items = 0.0
        if by_items is not None:
            gradient -= by_items @ self.item_response
            of_items = by_items**2 @ (1 / self.item_information) * self.skip_rate
        direction = self.covariance @ gradient
        influence = (self.fold_scores - self.fold_scores.mean(0)) @ direction / self.skip_rate
        return float(max(gradient @ direction, influence @ influence) + of_items)

    def estimate(self, block: str, weights: np.ndarray) -> Estimate:
        """A weighted sum of a block's parameters, with its 95% CI."""
        return symmetric(float(weights @ self[block]), self.variance({block: weights}), len(self.fold_scores))


def _side_by_side(blocks: Blocks) -> tuple[dict[str, slice], _Matrix]:
    ends = list(accumulate((block.size for block in blocks.values()), initial=0))
    places = {name: slice(*ends[at : at + 2]) for at, name in enumerate(blocks)}
    column = np.concatenate([block.column + np.uint16(places[name].start) for name, block in blocks.items()])
    return places, _Matrix(column, np.concatenate([block.value for block in blocks.values()]))


def _start(places: dict[str, slice], rows: Clicks, near: RowFit | None) -> np.ndarray:
    """Starting values, copied from `near` where it has the block. The first block is the intercept."""
    theta = np.zeros(max(place.stop for place in places.values()))
    theta[0] = np.log((rows.weight @ rows.click + 0.5) / (rows.weight @ rows.exposure + 1))
    for name, place in places.items():
        if near and name in near.places and len(near[name]) == len(theta[place]):
            theta[place] = near[name]
    return theta


def fit_rows(blocks: Blocks, rows: Clicks, prior: ItemPrior, near: RowFit | None = None) -> RowFit:
    places, x = _side_by_side(blocks)
    theta = _start(places, rows, near)
    precision = scipy.linalg.block_diag(*(block.precision for block in blocks.values()))
    count = len(prior.mean)
    clicks = rows.weight * rows.click
    item_clicks = np.bincount(rows.item, clicks, count)
    item_information = item_clicks + prior.strength
    length = last_length = np.inf
    best = -np.inf
    step = np.zeros(len(theta))
    for _ in range(_MAX_STEPS):
        expected = np.zeros(len(clicks))
        _predictor(x, theta, expected)
        expected = expected.clip(-50, 20)
        value = clicks @ expected - theta @ precision @ theta / 2
        expected = np.exp(expected) * rows.exposure * rows.weight
        item_expected = np.bincount(rows.item, expected, count)
        items = item_information / (item_expected + prior.strength / prior.mean)
        value += item_information @ np.log(items)
        if value < best - _SHORT_STEP:  # the step went too far
            step /= 2
            theta = theta - step
            length = np.inf
            continue
        best = value
        expected *= items[rows.item]
        if length > min(_STALE_CURVATURE, last_length / 4):
            cross = _totals(x, expected, rows.item, (count, len(theta)))
            item_response = cross / item_information[:, None]
            upper = np.zeros_like(precision)
            _upper_products(x, expected, upper)
            information = upper + np.triu(upper, 1).T + precision - cross.T @ item_response
        miss = clicks - expected
        fold_scores = _totals(x, miss, rows.fold, (FOLDS, len(theta)))
        step = np.linalg.solve(information, fold_scores.sum(0) - precision @ theta)
        last_length = length
        length = step @ information @ step
        if length < _SHORT_STEP:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        theta = theta + step
    fold_scores -= scipy.sparse.coo_array((miss, (rows.fold, rows.item)), (FOLDS, count)) @ item_response
    return RowFit(
        places=places,
        theta=theta,
        items=items,
        item_clicks=item_clicks,
        item_expected=item_expected,
        item_information=item_information,
        item_response=item_response,
        information=information,
        fold_scores=fold_scores[np.bincount(rows.fold, rows.weight, FOLDS) > 0],
        skip_rate=max(1 - clicks.sum() / rows.weight.sum(), 0.01),
        converged=bool(length < _SHORT_STEP),
    )
