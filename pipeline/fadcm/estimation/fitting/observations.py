"""The likelihood's inputs: the log as nested arrays, and the click model's probabilities as lookup tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined
from fadcm.model import step
from fadcm.sessions.visits import kept_bounds, rows_of_groups

CONTINUED, LEFT, UNKNOWN = range(3)  # how a page ends
SUREST_CLICK = 0.999  # caps on the click and continuation probabilities, so that no log has likelihood 0
SUREST_STAY = 1 - 1e-9


class Observations(NamedTuple):
    """The log. `pages` and `rows` are CSR-style offsets from users to pages and pages to rows, as in `Visits`."""

    pages: np.ndarray  # (users + 1,)
    rows: np.ndarray  # (pages + 1,)
    ending: np.ndarray  # (pages,)
    page_cell: np.ndarray  # (pages,) unsigned, as are the next two
    item: np.ndarray  # (rows,)
    cell: np.ndarray  # (rows,)
    click: np.ndarray  # (rows,)

    def in_order(self, users: np.ndarray) -> Observations:
        pages = rows_of_groups(self.pages, users)
        rows = rows_of_groups(self.rows, pages)
        return Observations(
            pages=kept_bounds(self.pages, users),
            rows=kept_bounds(self.rows, pages),
            ending=self.ending[pages],
            page_cell=self.page_cell[pages],
            item=self.item.take(rows),
            cell=self.cell.take(rows),
            click=self.click.take(rows),
        )


class StepTables(NamedTuple):
    """The inputs of `model.step` for K latent user classes. The same type holds gradients for their logarithms."""

    class_share: np.ndarray  # (K,)
    click_odds: np.ndarray  # (K,)
    relevance: np.ndarray  # (items,)
    position_bias: np.ndarray  # (cells,) position bias
    discount: np.ndarray  # (cells,) the effect of fatigue on clicks
    exit_discount: np.ndarray  # (cells,) and on continuation
    within: np.ndarray  # (K, 2) continuation within a page, after a skip and after a click
    next_page: np.ndarray  # (K, page cells)
    leaves_within: bool
    has_exit_fatigue_between_pages: bool  # if false, a page's exit discount is 1 and is not computed

    @property
    def factor(self) -> np.ndarray:
        return self.position_bias * self.discount

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self[:-2]

    def with_arrays(self, arrays: list[np.ndarray]) -> StepTables:
        return StepTables._make([*arrays, self.leaves_within, self.has_exit_fatigue_between_pages])


@inlined
def span(level: np.ndarray, group: int) -> range:
    """A group's indices, relative to the first offset. Unsigned, so that lookups skip the test for a negative index."""
    return range(np.uint64(level[group] - level[0]), np.uint64(level[group + 1] - level[0]))


@inlined
def base_probability_at(log: Observations, tables: StepTables, row: int) -> float:
    return step.base_probability(tables.relevance[log.item[row]], tables.position_bias[log.cell[row]])


@inlined
def click_probability(base_probability: float, click_odds: float, discount: float) -> float:
    return min(step.click_probability(base_probability, click_odds, discount), SUREST_CLICK)


@inlined
def continuation_at(log: Observations, tables: StepTables, user_class: int, row: int) -> float:
    continuation = tables.within[user_class, np.uint8(log.click[row])]
    return min(step.continuation_probability(continuation, tables.exit_discount[log.cell[row]]), SUREST_STAY)


@inlined
def exit_discount_of_page(log: Observations, tables: StepTables, page: int) -> float:
    exit_discount = 1.0
    if tables.has_exit_fatigue_between_pages:
        for row in span(log.rows, page):
            exit_discount = step.page_exit_discount(exit_discount, tables.exit_discount[log.cell[row]], False)
    return exit_discount


@inlined
def next_page_probability(next_page: float, page_exit_discount: float) -> float:
    return min(step.next_page_probability(next_page, page_exit_discount), SUREST_STAY)


@inlined
def ending_probability(ending: int, loading: float, there: float, gone: float) -> float:
    """The probability of a page's observed ending, given those that the user is still `there` or already `gone`."""
    if_there = loading if ending == CONTINUED else 1 - loading * (ending == LEFT)
    return 1e-200 + there * if_there + gone * (ending != CONTINUED)
