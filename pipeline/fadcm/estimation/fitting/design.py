"""A sample's design matrices: each model term's columns, with a row per cell. All data splits share them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from fadcm.estimation.discounts import Discounts
from fadcm.model.behaviour import TERMS
from fadcm.model.terms.cells import Cells
from fadcm.model.terms.term import Input, Term


def in_order(terms: Iterable[Term]) -> list[Term]:
    """The terms that are linear effects, in the order of their parameters in θ."""
    linear = (term for term in terms if term.acts_on is not None)
    return sorted(linear, key=lambda term: (term.acts_on, term.name))


@dataclass(frozen=True)
class Design:
    cells: Cells
    share: np.ndarray  # (cells,) each cell's share of the rows
    item_columns: np.ndarray  # (items, parameters) covariates of the item effects' prior mean
    click_rate: float  # never 0 or 1
    is_ordered: bool  # the order within pages is known
    threads: int  # that a fit may use
    categories: Sequence[str]  # names, by category code

    @property
    def items(self) -> int:
        return len(self.item_columns)

    @cached_property
    def columns(self) -> dict[Term, scipy.sparse.csr_array]:
        return {term: term.columns(self.cells) for term in in_order(TERMS)}

    def columns_on(self, acts_on: Input, terms: Iterable[Term]) -> scipy.sparse.csr_array:
        """The design matrix of those `terms` that act on the input `acts_on`."""
        rows = next(block.shape[0] for term, block in self.columns.items() if term.acts_on == acts_on)
        blocks = (self.columns[term] for term in terms if term.acts_on == acts_on)
        return scipy.sparse.hstack([scipy.sparse.csr_array((rows, 0)), *blocks], "csr")

    def can_show(self, term: Term) -> bool:
        """Whether the term can be estimated: its covariates vary in the sample."""
        if term.needs_order and not self.is_ordered:
            return False
        return term.acts_on is None or self.columns[term].count_nonzero() > 0

    def mean_discount(self, discounts: Discounts) -> np.ndarray:
        """The mean fatigue discount in each cell."""
        return discounts.at(*(self.cells.counts[name] for name in ("before", "alike", "matches", "category")))
