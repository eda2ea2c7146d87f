"""The likelihood of each user's log under `model.step`, and its gradient.

Two things are latent: the user's class (`kind`), and where on their last page they left. So this is a mixture of
hidden Markov models with two states, `there` and `gone`, and the method is the forward-backward algorithm.

The gradient follows from Fisher's identity: it is the complete-data gradient, averaged over the posterior of the
latent variables. The complete data are a sequence of independent events. One of probability p adds 1 to the
derivative with respect to log p if it happened, and -p / (1 - p) if it did not. It remains to weight each event by
the posterior probability that the user had not yet left (`_allow_for_leaving`), and each class by its posterior
probability (`_class_posterior`).

Below, `by_x` is the derivative of a log-probability with respect to log x. Users are processed in batches, in short
loops that the compiler can vectorise. tests/support/likelihood.py has a short, slow version of this likelihood.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fadcm._arrays import starts
from fadcm._jit import entry_point, inlined
from fadcm.estimation.fitting.observations import (
    CONTINUED,
    SUREST_CLICK,
    SUREST_STAY,
    UNKNOWN,
    Observations,
    StepTables,
    base_probability_at,
    click_probability,
    continuation_at,
    ending_probability,
    exit_discount_of_page,
    next_page_probability,
    span,
)
from fadcm.model.step import tilt_elasticity

_TINY = 1e-100
_BATCH_ROWS = 512


class _Buffers(NamedTuple):
    """Work space for K user classes and a batch of R rows, which has at most R pages."""

    base_probability: np.ndarray  # (R,)
    discount: np.ndarray  # (R,)
    page_exit_discount: np.ndarray  # (pages,)
    mean_by_click: np.ndarray  # (R,) `by_click` averaged over the classes, like the next two
    mean_by_base_probability: np.ndarray  # (R,)
    mean_by_loading: np.ndarray  # (pages,)
    row_probability: np.ndarray  # (K, R) of the observed click or skip
    page_probability: np.ndarray  # (K, pages) of the observed ending
    by_click: np.ndarray  # (K, R) for the click probability z
    by_base_probability: np.ndarray  # (K, R)
    by_continuation: np.ndarray  # (K, R) within the page
    by_loading: np.ndarray  # (K, pages) for the probability of loading the next page
    posterior: np.ndarray  # (K,) of one user's class


@inlined
def _by_event(probability: float, has_happened: bool, cap: float) -> float:
    """The derivative of one event's log-likelihood with respect to log p. It is 0 where p is at its cap."""
    return (1.0 if has_happened else -probability / (1 - probability)) * (probability < cap)


@inlined
def _look_up(batch: Observations, tables: StepTables, work: _Buffers) -> None:
    for row in range(len(batch.item)):
        work.base_probability[row] = base_probability_at(batch, tables, row)
        work.discount[row] = tables.discount[batch.cell[row]]
    for page in range(len(batch.ending)):
        work.page_exit_discount[page] = exit_discount_of_page(batch, tables, page)


@inlined
def _as_if_all_examined(batch: Observations, tables: StepTables, user_class: int, work: _Buffers) -> None:
    """Compute the probabilities of the clicks and page endings for a user who examines every item."""
    row_probability = work.row_probability[user_class]
    by_click = work.by_click[user_class]
    by_base_probability = work.by_base_probability[user_class]
    click_odds = tables.click_odds[user_class]
    for row in range(len(batch.click)):
        base_probability = work.base_probability[row]
        z = click_probability(base_probability, click_odds, work.discount[row])
        by_z = _by_event(z, batch.click[row], SUREST_CLICK)
        row_probability[row] = z if batch.click[row] else 1 - z
        by_click[row] = by_z
        by_base_probability[row] = by_z * (
            tilt_elasticity(base_probability, click_odds) * (base_probability < 1)
        )
    page_probability = work.page_probability[user_class]
    by_loading = work.by_loading[user_class]
    next_page = tables.next_page[user_class]
    for page in range(len(batch.ending)):  # a pass of its own, since lookups do not vectorise
        page_probability[page] = next_page_probability(
            next_page[batch.page_cell[page]], work.page_exit_discount[page]
        )
    for page in range(len(batch.ending)):
        loading = page_probability[page]
        ending = batch.ending[page]
        page_probability[page] = ending_probability(ending, loading, 1.0, 0.0)
        by_loading[page] = _by_event(loading, ending == CONTINUED, SUREST_STAY) * (ending != UNKNOWN)


@inlined
def _first_possible_exit(batch: Observations, page: int) -> Any:
    """The row of the page's last click, or else its first row. If the next page was loaded, the end of its rows."""
    rows = span(batch.rows, page)
    row = rows.stop if batch.ending[page] == CONTINUED else rows.stop - np.uint64(1)
    while rows.start < row < rows.stop and not batch.click[row]:
        row -= np.uint64(1)
    return row


@inlined
def _allow_for_leaving(
    batch: Observations, tables: StepTables, user_class: int, page: int, work: _Buffers
) -> None:
    """Correct `_as_if_all_examined` for a user who may leave after any row.

    Before the first possible exit, the user certainly continued. From there, with c_j the probability of the click
    or skip at row j and s_j the continuation probability, the forward pass is

        there_j = there_{j-1} c_j s_j          gone_j = gone_{j-1} + there_{j-1} c_j (1 - s_j)

    and these rows and the page's ending have the joint probability L = there_n · P(ending) + gone_n.

    The backward pass is trivial, since a user who has left produces the remaining skips with certainty. So, given
    the log, the user continued after row j with probability w_j = 1 - gone_j / L. Row j's click has the weight
    w_{j-1}. Continuing after it has the weight w_j, and leaving after it w_{j-1} - w_j.
    """
    row_probability = work.row_probability[user_class]
    by_continuation = work.by_continuation[user_class]
    rows = span(batch.rows, page)
    first_exit = _first_possible_exit(batch, page)
    for row in range(rows.start, first_exit):
        continuation = continuation_at(batch, tables, user_class, row)
        row_probability[row] *= continuation
        by_continuation[row] = _by_event(continuation, True, SUREST_STAY)

    gone_by = by_continuation  # it holds gone_j until the backward pass overwrites it
    there = 1.0
    gone = 0.0
    for row in range(first_exit, rows.stop):
        continuation = continuation_at(batch, tables, user_class, row)
        there *= row_probability[row]
        gone += there * (1 - continuation)
        there *= continuation
        gone_by[row] = gone
        row_probability[row] = 1.0  # it is part of L now
    whole = there * work.page_probability[user_class, page] + gone + 1e-200
    work.page_probability[user_class, page] = whole

    examined = 1.0
    for row in range(first_exit, rows.stop):
        work.by_click[user_class, row] *= examined
        work.by_base_probability[user_class, row] *= examined
        continuation = continuation_at(batch, tables, user_class, row)
        continued = 1 - gone_by[row] / whole
        left = examined - continued
        by_continuation[row] = (continued - left * continuation / (1 - continuation)) * (
            continuation < SUREST_STAY
        )
        examined = continued
    work.by_loading[user_class, page] *= examined


@inlined
def _log_product(first: float, probabilities: np.ndarray, among: range) -> tuple[float, float]:
    """A product without underflow: a factor that is not tiny, and the logarithm of the remaining factor."""
    product = first
    taken_out = 0.0
    for at in among:
        product *= probabilities[at]
        if product < _TINY:
            taken_out += math.log(product)
            product = 1.0
    return product, taken_out


@inlined
def _class_posterior(tables: StepTables, pages: range, rows: range, work: _Buffers) -> float:
    """Return a user's log-likelihood, by log-sum-exp over the classes, and fill in `posterior` by Bayes' rule."""
    posterior = work.posterior
    most = -np.inf
    for user_class in range(len(posterior)):
        product, of_rows = _log_product(
            tables.class_share[user_class], work.row_probability[user_class], rows
        )
        product, of_pages = _log_product(product, work.page_probability[user_class], pages)
        posterior[user_class] = of_rows + of_pages + math.log(product)
        most = max(most, posterior[user_class])
    total = 0.0
    for user_class in range(len(posterior)):
        posterior[user_class] = math.exp(posterior[user_class] - most)
        total += posterior[user_class]
    for user_class in range(len(posterior)):
        posterior[user_class] /= total
    return most + math.log(total)


@inlined
def _add_class(
    batch: Observations, user_class: int, pages: range, rows: range, work: _Buffers, gradient: StepTables
) -> None:
    """Add one user's derivatives under one class, weighted by its posterior probability."""
    weight = work.posterior[user_class]
    by_click = work.by_click[user_class]
    by_base_probability = work.by_base_probability[user_class]
    by_loading = work.by_loading[user_class]
    by_click_odds = 0.0
    for row in rows:
        work.mean_by_click[row] += weight * by_click[row]
        work.mean_by_base_probability[row] += weight * by_base_probability[row]
        # d logit p = d log p / (1 - p)
        by_click_odds += by_base_probability[row] * (1 - work.base_probability[row])
    gradient.class_share[user_class] += weight
    gradient.click_odds[user_class] += weight * by_click_odds
    for page in pages:
        gradient.next_page[user_class, batch.page_cell[page]] += weight * by_loading[page]
        work.mean_by_loading[page] += weight * by_loading[page]
    if gradient.leaves_within:
        for row in rows:
            gradient.within[user_class, np.uint8(batch.click[row])] += (
                weight * work.by_continuation[user_class, row]
            )
            gradient.exit_discount[batch.cell[row]] += weight * work.by_continuation[user_class, row]


@inlined
def _add_to_tables(batch: Observations, work: _Buffers, gradient: StepTables) -> None:
    """Add the batch's derivatives to `gradient`. That for the log of a product applies to the log of each factor."""
    for row in range(len(batch.item)):
        gradient.relevance[batch.item[row]] += work.mean_by_base_probability[row]
        gradient.position_bias[batch.cell[row]] += work.mean_by_base_probability[row]
        gradient.discount[batch.cell[row]] += work.mean_by_click[row]
        work.mean_by_base_probability[row] = work.mean_by_click[row] = 0.0
    for page in range(len(batch.ending)):
        if gradient.has_exit_fatigue_between_pages:
            for row in span(batch.rows, page):
                gradient.exit_discount[batch.cell[row]] += work.mean_by_loading[page]
        work.mean_by_loading[page] = 0.0


@inlined
def _batch_of(log: Observations, first: int, end: int) -> Observations:
    """The observations of users `first` to `end - 1`. Offsets still refer to the whole log: see `span`."""
    user_pages = log.pages[first : end + 1]
    page_rows = log.rows[user_pages[0] : user_pages[-1] + 1]
    pages = slice(user_pages[0], user_pages[-1])
    rows = slice(page_rows[0], page_rows[-1])
    return Observations(
        user_pages,
        page_rows,
        log.ending[pages],
        log.page_cell[pages],
        log.item[rows],
        log.cell[rows],
        log.click[rows],
    )


@entry_point
def _log_likelihood(
    log: Observations,
    tables: StepTables,
    cuts: np.ndarray,
    by_user: np.ndarray,
    gradient: StepTables,
    work: _Buffers,
) -> None:
    classes = len(work.posterior)
    for number in range(len(cuts) - 1):
        batch = _batch_of(log, cuts[number], cuts[number + 1])
        _look_up(batch, tables, work)
        for user_class in range(classes):
            _as_if_all_examined(batch, tables, user_class, work)
            if tables.leaves_within:
                for page in range(len(batch.ending)):
                    _allow_for_leaving(batch, tables, user_class, page, work)
        for user in range(len(batch.pages) - 1):
            pages = span(batch.pages, user)
            first_row = np.uint64(batch.rows[pages.start] - batch.rows[0])
            end_row = np.uint64(batch.rows[pages.stop] - batch.rows[0])
            rows = range(first_row, end_row)
            by_user[cuts[number] - cuts[0] + user] = _class_posterior(tables, pages, rows, work)
            for user_class in range(classes):
                _add_class(batch, user_class, pages, rows, work, gradient)
        _add_to_tables(batch, work, gradient)


def log_likelihood(
    log: Observations, tables: StepTables, first: int, end: int
) -> tuple[np.ndarray, StepTables]:
    """The log-likelihood of each user from `first` to `end - 1`, and the gradient of their sum."""
    begins = log.rows[log.pages[first : end + 1]]
    cuts = np.append(np.flatnonzero(starts(begins[:-1] // _BATCH_ROWS)), end - first)
    rows = np.diff(begins[cuts]).max(initial=0)
    classes = len(tables.class_share)
    work = _Buffers._make([*np.zeros((6, rows)), *np.empty((6, classes, rows)), np.empty(classes)])
    by_user = np.empty(end - first)
    gradient = tables.with_arrays([np.zeros_like(array) for array in tables.arrays])
    _log_likelihood(log, tables, cuts + first, by_user, gradient, work)
    return by_user, gradient
