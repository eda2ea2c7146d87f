"""One-step-ahead predictions, given each user's log so far: the forward algorithm, used as a filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point, inlined
from fadcm.estimation.fitting.observations import (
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


class Predictions(NamedTuple):
    click: np.ndarray  # (rows,)
    examination: np.ndarray  # (rows,) the probability that the user has not left
    next_page: np.ndarray  # (pages,)
    user_class: np.ndarray  # (users, K) the class posterior, given the user's whole log


@inlined
def _pass_row(
    log: Observations, tables: StepTables, row: int, there: np.ndarray, gone: np.ndarray, out: Predictions
) -> None:
    click = log.click[row]
    base_probability = base_probability_at(log, tables, row)
    total = 1e-300
    for user_class in range(len(there)):
        z = click_probability(base_probability, tables.click_odds[user_class], tables.discount[log.cell[row]])
        out.examination[row] += there[user_class]
        out.click[row] += there[user_class] * z
        continuation = continuation_at(log, tables, user_class, row) if tables.leaves_within else 1.0
        here = there[user_class] * (z if click else 1 - z)
        already_gone = 0.0 if click else gone[user_class]  # someone who is gone can only skip
        there[user_class] = here * continuation
        gone[user_class] = already_gone + here * (1 - continuation)
        total += there[user_class] + gone[user_class]
    for user_class in range(len(there)):
        there[user_class] /= total
        gone[user_class] /= total


@inlined
def _pass_ending(
    log: Observations, tables: StepTables, page: int, there: np.ndarray, gone: np.ndarray, out: Predictions
) -> None:
    """Update the filter with a page's ending. A user who has left is `there` again in their next session."""
    exit_discount = exit_discount_of_page(log, tables, page)
    total = 0.0
    for user_class in range(len(there)):
        loading = next_page_probability(tables.next_page[user_class, log.page_cell[page]], exit_discount)
        out.next_page[page] += there[user_class] * loading
        there[user_class] = ending_probability(log.ending[page], loading, there[user_class], gone[user_class])
        gone[user_class] = 0.0
        total += there[user_class]
    for user_class in range(len(there)):
        there[user_class] /= total


@entry_point
def _predict(log: Observations, tables: StepTables, out: Predictions, gone: np.ndarray) -> None:
    """`there` and `gone` hold a probability per user class, and together sum to 1. `out` must start at zero."""
    for user in range(len(log.pages) - 1):
        there = out.user_class[user]
        for user_class in range(len(there)):
            there[user_class] = tables.class_share[user_class]
        for page in span(log.pages, user):
            for row in span(log.rows, page):
                _pass_row(log, tables, row, there, gone, out)
            _pass_ending(log, tables, page, there, gone, out)


def predict(log: Observations, tables: StepTables) -> Predictions:
    classes = len(tables.class_share)
    out = Predictions(
        click=np.zeros(len(log.item)),
        examination=np.zeros(len(log.item)),
        next_page=np.zeros(len(log.ending)),
        user_class=np.zeros((len(log.pages) - 1, classes)),
    )
    _predict(log, tables, out, np.zeros(classes))
    return out
