"""The chance of each user's log under `model.step`, and its gradient.

Two things are hidden: the user's kind, and where on their last page they left. So this is a mixture of hidden
Markov models with two states, `there` and `gone`, and the method is the forward-backward algorithm.

The gradient follows from Fisher's identity: it is the gradient that the log would have if nothing were hidden,
averaged over the hidden things given the log. Were nothing hidden, the log would be a string of independent events.
One of chance p adds 1 to the derivative by log p if it happened, and -p / (1 - p) if it did not. What is left is to
weight each event by the chance that the user was there to meet it (`_allow_for_leaving`), and each kind by its
chance given the whole log (`_weigh_kinds`).

Below, `by_x` is the derivative of a log-chance by log x. Users are scored a batch at a time, in short passes that the
compiler can vectorise. tests/support/likelihood.py has the same likelihood, short and slow.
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
    """Room for a batch of R rows, which has at most R pages."""

    base_probability: np.ndarray  # (R,)
    discount: np.ndarray  # (R,)
    page_exit_discount: np.ndarray  # (pages,)
    mean_by_click: np.ndarray  # (R,) `by_click`, averaged over the kinds; and likewise the next two
    mean_by_base_probability: np.ndarray  # (R,)
    mean_by_loading: np.ndarray  # (pages,)
    row_probability: np.ndarray  # (K, R) of what happened there
    page_probability: np.ndarray  # (K, pages) of how it ended
    by_click: np.ndarray  # (K, R) by z
    by_base_probability: np.ndarray  # (K, R)
    by_continuation: np.ndarray  # (K, R) within the page
    by_loading: np.ndarray  # (K, pages)
    posterior: np.ndarray  # (K,) of one user's kind


@inlined
def _by_event(probability: float, has_happened: bool, surest: float) -> float:
    """It is 0 where the chance has hit its cap."""
    return (1.0 if has_happened else -probability / (1 - probability)) * (probability < surest)


@inlined
def _look_up(batch: Observations, tables: StepTables, room: _Buffers) -> None:
    for row in range(len(batch.item)):
        room.base_probability[row] = base_probability_at(batch, tables, row)
        room.discount[row] = tables.discount[batch.cell[row]]
    for page in range(len(batch.ending)):
        room.page_exit_discount[page] = exit_discount_of_page(batch, tables, page)


@inlined
def _as_if_all_looked(batch: Observations, tables: StepTables, kind: int, room: _Buffers) -> None:
    """The chances of the clicks and of the pages' endings, for a user who reads every page to its end."""
    row_probability = room.row_probability[kind]
    by_click = room.by_click[kind]
    by_base_probability = room.by_base_probability[kind]
    click_odds = tables.click_odds[kind]
    for row in range(len(batch.click)):
        base_probability = room.base_probability[row]
        z = click_probability(base_probability, click_odds, room.discount[row])
        by_z = _by_event(z, batch.click[row], SUREST_CLICK)
        row_probability[row] = z if batch.click[row] else 1 - z
        by_click[row] = by_z
        by_base_probability[row] = by_z * (
            tilt_elasticity(base_probability, click_odds) * (base_probability < 1)
        )
    page_probability = room.page_probability[kind]
    by_loading = room.by_loading[kind]
    next_page = tables.next_page[kind]
    for page in range(len(batch.ending)):  # a pass of its own, since lookups do not vectorise
        page_probability[page] = next_page_probability(
            next_page[batch.page_cell[page]], room.page_exit_discount[page]
        )
    for page in range(len(batch.ending)):
        loading = page_probability[page]
        ending = batch.ending[page]
        page_probability[page] = ending_probability(ending, loading, 1.0, 0.0)
        by_loading[page] = _by_event(loading, ending == CONTINUED, SUREST_STAY) * (ending != UNKNOWN)


@inlined
def _first_possible_exit(batch: Observations, page: int) -> Any:
    """The row of the page's last click, or its first row. On a page that was turned, none: the end of its rows."""
    rows = span(batch.rows, page)
    row = rows.stop if batch.ending[page] == CONTINUED else rows.stop - np.uint64(1)
    while rows.start < row < rows.stop and not batch.click[row]:
        row -= np.uint64(1)
    return row


@inlined
def _allow_for_leaving(batch: Observations, tables: StepTables, kind: int, page: int, room: _Buffers) -> None:
    """Correct `_as_if_all_looked` for a user who may leave after any row.

    Before the first possible exit they certainly went on. From there, with c_j the chance of what happened at row j
    and s_j that of going on, the forward pass is

        there_j = there_{j-1} c_j s_j          gone_j = gone_{j-1} + there_{j-1} c_j (1 - s_j)

    and these rows and the page's ending together have the chance L = there_n · (that of the ending) + gone_n.

    The backward pass is trivial, since someone who is gone leaves the remaining skips with certainty. So, given
    the log, the user went on from row j with chance w_j = 1 - gone_j / L. Row j's click counts with the weight
    w_{j-1}. Going on from it happened with chance w_j, and failed with chance w_{j-1} - w_j.
    """
    row_probability = room.row_probability[kind]
    by_continuation = room.by_continuation[kind]
    rows = span(batch.rows, page)
    first_exit = _first_possible_exit(batch, page)
    for row in range(rows.start, first_exit):
        continuation = continuation_at(batch, tables, kind, row)
        row_probability[row] *= continuation
        by_continuation[row] = _by_event(continuation, True, SUREST_STAY)

    gone_by = by_continuation  # it holds gone_j until the backward pass overwrites it
    there = 1.0
    gone = 0.0
    for row in range(first_exit, rows.stop):
        continuation = continuation_at(batch, tables, kind, row)
        there *= row_probability[row]
        gone += there * (1 - continuation)
        there *= continuation
        gone_by[row] = gone
        row_probability[row] = 1.0  # it is part of L now
    whole = there * room.page_probability[kind, page] + gone + 1e-200
    room.page_probability[kind, page] = whole

    looked = 1.0
    for row in range(first_exit, rows.stop):
        room.by_click[kind, row] *= looked
        room.by_base_probability[kind, row] *= looked
        continuation = continuation_at(batch, tables, kind, row)
        went_on = 1 - gone_by[row] / whole
        left = looked - went_on
        by_continuation[row] = (went_on - left * continuation / (1 - continuation)) * (
            continuation < SUREST_STAY
        )
        looked = went_on
    room.by_loading[kind, page] *= looked


@inlined
def _log_product(first: float, probabilities: np.ndarray, among: range) -> tuple[float, float]:
    """As a number that is not tiny, and the logarithm of the rest."""
    product = first
    taken_out = 0.0
    for at in among:
        product *= probabilities[at]
        if product < _TINY:
            taken_out += math.log(product)
            product = 1.0
    return product, taken_out


@inlined
def _weigh_kinds(tables: StepTables, pages: range, rows: range, room: _Buffers) -> float:
    """A user's log-chance, by log-sum-exp over the kinds. Leaves their `posterior` by Bayes' rule."""
    posterior = room.posterior
    most = -np.inf
    for kind in range(len(posterior)):
        product, of_rows = _log_product(tables.kind_share[kind], room.row_probability[kind], rows)
        product, of_pages = _log_product(product, room.page_probability[kind], pages)
        posterior[kind] = of_rows + of_pages + math.log(product)
        most = max(most, posterior[kind])
    total = 0.0
    for kind in range(len(posterior)):
        posterior[kind] = math.exp(posterior[kind] - most)
        total += posterior[kind]
    for kind in range(len(posterior)):
        posterior[kind] /= total
    return most + math.log(total)


@inlined
def _add_kind(
    batch: Observations, kind: int, pages: range, rows: range, room: _Buffers, gradient: StepTables
) -> None:
    """One user's derivatives, weighted by the chance that they are of this kind."""
    weight = room.posterior[kind]
    by_click = room.by_click[kind]
    by_base_probability = room.by_base_probability[kind]
    by_loading = room.by_loading[kind]
    by_click_odds = 0.0
    for row in rows:
        room.mean_by_click[row] += weight * by_click[row]
        room.mean_by_base_probability[row] += weight * by_base_probability[row]
        by_click_odds += by_base_probability[row] * (
            1 - room.base_probability[row]
        )  # as logit p moves by d log p / (1 - p)
    gradient.kind_share[kind] += weight
    gradient.click_odds[kind] += weight * by_click_odds
    for page in pages:
        gradient.next_page[kind, batch.page_cell[page]] += weight * by_loading[page]
        room.mean_by_loading[page] += weight * by_loading[page]
    if gradient.leaves_within:
        for row in rows:
            gradient.within[kind, np.uint8(batch.click[row])] += weight * room.by_continuation[kind, row]
            gradient.exit_discount[batch.cell[row]] += weight * room.by_continuation[kind, row]


@inlined
def _add_to_tables(batch: Observations, room: _Buffers, gradient: StepTables) -> None:
    """The derivative by the logarithm of a product is that by the logarithm of each of its factors."""
    for row in range(len(batch.item)):
        gradient.relevance[batch.item[row]] += room.mean_by_base_probability[row]
        gradient.attention[batch.cell[row]] += room.mean_by_base_probability[row]
        gradient.discount[batch.cell[row]] += room.mean_by_click[row]
        room.mean_by_base_probability[row] = room.mean_by_click[row] = 0.0
    for page in range(len(batch.ending)):
        if gradient.has_exit_fatigue_between_pages:
            for row in span(batch.rows, page):
                gradient.exit_discount[batch.cell[row]] += room.mean_by_loading[page]
        room.mean_by_loading[page] = 0.0


@inlined
def _batch_of(log: Observations, first: int, end: int) -> Observations:
    """These users' part. Its levels still count from the start of the whole log: see `span`."""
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
    room: _Buffers,
) -> None:
    kinds = len(room.posterior)
    for number in range(len(cuts) - 1):
        batch = _batch_of(log, cuts[number], cuts[number + 1])
        _look_up(batch, tables, room)
        for kind in range(kinds):
            _as_if_all_looked(batch, tables, kind, room)
            if tables.leaves_within:
                for page in range(len(batch.ending)):
                    _allow_for_leaving(batch, tables, kind, page, room)
        for user in range(len(batch.pages) - 1):
            pages = span(batch.pages, user)
            first_row = np.uint64(batch.rows[pages.start] - batch.rows[0])
            end_row = np.uint64(batch.rows[pages.stop] - batch.rows[0])
            rows = range(first_row, end_row)
            by_user[cuts[number] - cuts[0] + user] = _weigh_kinds(tables, pages, rows, room)
            for kind in range(kinds):
                _add_kind(batch, kind, pages, rows, room, gradient)
        _add_to_tables(batch, room, gradient)


def log_likelihood(
    log: Observations, tables: StepTables, first: int, end: int
) -> tuple[np.ndarray, StepTables]:
    """That of each user from `first` to before `end`, and the gradient of their sum."""
    begins = log.rows[log.pages[first : end + 1]]
    cuts = np.append(np.flatnonzero(starts(begins[:-1] // _BATCH_ROWS)), end - first)
    rows = np.diff(begins[cuts]).max(initial=0)
    kinds = len(tables.kind_share)
    room = _Buffers._make([*np.zeros((6, rows)), *np.empty((6, kinds, rows)), np.empty(kinds)])
    by_user = np.empty(end - first)
    gradient = tables.with_arrays([np.zeros_like(array) for array in tables.arrays])
    _log_likelihood(log, tables, cuts + first, by_user, gradient, room)
    return by_user, gradient
