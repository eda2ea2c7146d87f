"""Fatigue in clicks, the paper's f: at same-category count h, the click probability is multiplied by f(h)."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Annotated, Any

import scipy.sparse
from pydantic import AfterValidator, Field

from fadcm.model.terms.cells import Cells
from fadcm.model.terms.term import Extent, Input, Keys, Probability, Term, extended


def _falls_from_one(discount: tuple[float, ...]) -> tuple[float, ...]:
    if discount[0] != 1:
        raise ValueError(f"must start at 1, not {discount[0]}")
    for category_count, (before, after) in enumerate(pairwise(discount), 1):
        if after > before:
            raise ValueError(f"must never rise, but discount[{category_count}] = {after} follows {before}")
    return discount


Discount = Annotated[tuple[Probability, ...], Field(min_length=1), AfterValidator(_falls_from_one)]


def exponential_discount(rate: float, category_counts: int) -> tuple[float, ...]:
    """f(h) = exp(-rate h) for h < category_counts."""
    return tuple(math.exp(-rate * category_count) for category_count in range(category_counts))


class Fatigue(Term):
    """Has no `write`: a fitted world takes f from `estimation.fatigue`, which has stricter controls."""

    name = "fatigue in clicks"
    acts_on = Input.DISCOUNT
    reads = ("before", "alike")

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        return {"discount": extended(keys.discount, extent.category_counts)}

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return cells.spline(cells.category_count)


FATIGUE = Fatigue()
