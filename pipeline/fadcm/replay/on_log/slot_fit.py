"""Fit the slot model from the shuffle alone, by conditional logistic regression.

Given that an item was clicked, the probability that the page was logged in this rotation, and in no other, is m(x)
over the sum of m over the rotations. θ cancels, so neither taste nor the choice of the page's items can confound m.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fadcm._jit import entry_point
from fadcm.estimation.relevance import fit_prior
from fadcm.model.history import RECENT
from fadcm.replay.on_log.pages import FOLDS, Pages
from fadcm.replay.on_log.slots import N_TERMS, SlotModel, Slots, describe_rotations, new_slots, terms_of
from fadcm.sessions.visits import spread

_MOST_ROTATIONS = 1_000_000  # the fit uses a sample of users with about this many
_LEAST_USERS = 200  # in that sample
_EXACT_LEVELS = 24  # later positions and higher counts share coefficients, three for each doubling
_COMMON_CATEGORIES = 12  # have a fatigue rate of their own
_ROWS_AT_ONCE = 1_000_000
_MOST_STEPS = 50
# Standard deviations of weak normal priors, which keep a rare slot's coefficient finite.
_STEP_SD = 0.3  # from one position or count to the next
_CATEGORY_SD = 0.05
_RECENT_SD = 0.3
_LEAVING_SD = 0.7


@dataclass(frozen=True)
class SlotFit:
    model: SlotModel
    influence: np.ndarray  # (sampled users, coefficients) each user's part in the coefficients' error
    prior_covariance: np.ndarray  # the part of their covariance that is due to shrinkage

    def discount(self, length: int) -> np.ndarray:
        """The fatigue discount f(h) for h below `length`, made non-increasing."""
        of_count = self.model.of_count
        levels = of_count[np.minimum(np.arange(length), len(of_count) - 1)]
        return np.minimum.accumulate(np.exp(self.model.coefficients[levels]))


class _Design(NamedTuple):
    terms: sparse.csr_array  # a row for each rotation of each click
    clicks: np.ndarray  # (clicks + 1,) where each click's rotations begin
    logged: np.ndarray  # (clicks,) the rotation that was logged
    user: np.ndarray  # (clicks,)


def rates_from_other_folds(clicks: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Each item's click rate for each fold, shrunk by empirical Bayes. All three arrays are (FOLDS, N)."""
    prior = fit_prior(clicks.sum(0), exposure.sum(0))
    return prior.shrink(clicks.sum(0) - clicks, exposure.sum(0) - exposure)


def _first_slot_rates(pages: Pages) -> np.ndarray:
    items = len(pages.category)
    fold = spread((np.arange(pages.n_users) % FOLDS).astype(np.uint8), pages.rows[pages.users])
    clicks = np.zeros(FOLDS * items)
    impressions = np.zeros(FOLDS * items)
    for first in range(0, len(fold), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        cell = fold[part].astype(np.int64) * items + pages.item[part]
        np.add.at(clicks, cell[pages.click[part]], 1.0)
        np.add.at(impressions, cell, 1.0)
    rates = rates_from_other_folds(clicks.reshape(FOLDS, items), impressions.reshape(FOLDS, items))
    return (rates * pages.click[pages.rows[:-1]].mean() / pages.click.mean()).astype(np.float32)


def _levels(length: int) -> np.ndarray:
    number = np.arange(length)
    pooled = _EXACT_LEVELS + 3 * np.log2(np.maximum(number / _EXACT_LEVELS, 1))
    return np.minimum(number, pooled.astype(np.int64))


def _flat_model(pages: Pages) -> tuple[SlotModel, np.ndarray]:
    """The model with m = 1, and the prior's precision matrix."""
    level = _levels(int(pages.sizes.max()))
    steps = int(level[-1])
    items_of = np.bincount(pages.category)
    common = np.argsort(-items_of, kind="stable")[:_COMMON_CATEGORIES]
    of_category = np.zeros(len(items_of), np.int64)
    of_category[common] = 1 + 2 * steps + np.arange(len(common))
    of_recent = 1 + 2 * steps + len(common)
    differences = (np.eye(steps) - np.eye(steps, k=-1)) / _STEP_SD
    singles = [*[_CATEGORY_SD] * len(common), *[_RECENT_SD] * RECENT, _LEAVING_SD]
    root = sparse.block_diag(
        [np.ones((1, 1)), differences, differences, np.diag(1 / np.array(singles))]
    ).toarray()
    model = SlotModel(
        coefficients=np.zeros(len(root)),
        of_position=level,
        of_count=np.where(level > 0, steps + level, 0),
        of_category=of_category,
        of_recent=of_recent,
        of_leaving=of_recent + RECENT,
        click_rate=_first_slot_rates(pages),
    )
    return model, root.T @ root


@entry_point
def _list_terms(
    pages: Pages, model: SlotModel, clicks: np.ndarray, slots: Slots, indexes: np.ndarray, values: np.ndarray
) -> None:
    """List the terms of every rotation of these clicks, each given as its user, page and position."""
    done = 0
    for click in range(len(clicks)):
        page = clicks[click, 1]
        items = pages.item[pages.rows[page] : pages.rows[page + 1]]
        describe_rotations(model, pages.category, clicks[click, 0] % FOLDS, items, clicks[click, 2], slots)
        for position in range(len(items)):
            for index, value in terms_of(model, slots, position):
                indexes[done] = index
                values[done] = value if index else 0.0
                done += 1


def _design(pages: Pages, model: SlotModel) -> _Design:
    row = np.flatnonzero(pages.click)
    page = np.searchsorted(pages.rows, row, side="right") - 1
    user = np.searchsorted(pages.users, page, side="right") - 1
    sizes = pages.sizes[page]
    last_user = max(
        user[min(int(np.searchsorted(sizes.cumsum(), _MOST_ROTATIONS)), len(row) - 1)], _LEAST_USERS
    )
    sampled = np.searchsorted(user, last_user, side="right")
    clicks = np.column_stack([user[:sampled], page[:sampled], row[:sampled] - pages.rows[page[:sampled]]])
    offsets = np.append(0, sizes[:sampled].cumsum())
    indexes = np.empty(offsets[-1] * N_TERMS, np.int32)
    values = np.empty(len(indexes))
    _list_terms(pages, model, clicks, new_slots(len(model.of_position)), indexes, values)
    starts = np.arange(0, len(indexes) + 1, N_TERMS, dtype=np.int32)
    terms = sparse.csr_array((values, indexes, starts), (offsets[-1], len(model.coefficients)))
    terms.eliminate_zeros()
    return _Design(terms, offsets, offsets[:-1] + clicks[:, 2], clicks[:, 0])


def _scores_and_information(design: _Design, coefficients: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The gradient of each click's log-likelihood, and the negative Hessian of their sum."""
    terms = design.terms
    factor = np.exp(terms @ coefficients)
    probability = factor / spread(np.add.reduceat(factor, design.clicks[:-1]), design.clicks)
    expected = sparse.csr_array((probability, np.arange(len(factor)), design.clicks)) @ terms
    information = terms.T @ terms.multiply(probability[:, None]).tocsr() - expected.T @ expected
    return terms[design.logged] - expected, information.toarray()


def fit_slots(pages: Pages) -> SlotFit:
    """Maximise the posterior by Newton's method. The pages need at least one click."""
    model, precision = _flat_model(pages)
    design = _design(pages, model)
    coefficients = model.coefficients
    for _ in range(_MOST_STEPS):
        scores, information = _scores_and_information(design, coefficients)
        inverse = np.linalg.inv(information + precision)
        gradient = scores.sum(axis=0) - precision @ coefficients
        step = inverse @ gradient
        coefficients += step / max(1.0, np.abs(step).max() / 2)
        if gradient @ step < 0.1:  # the step was under a third of a standard error
            break
    clicks = len(design.user)
    by_user = sparse.csr_array((np.ones(clicks), (design.user, np.arange(clicks)))) @ scores
    inverse[0] = 0
    return SlotFit(model, by_user @ inverse.T, inverse @ precision @ inverse.T)
