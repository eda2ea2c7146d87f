"""What a term is: its keys in a world file, its arrays for the step, and its parameters in a fit.

In a fit, most terms are linear effects on one input of the step, as in a generalised linear model:

    log (or logit) of the input, by cell  =  Σ over its terms of  columns · θ

So a term's part of the gradient follows from its columns, and needs no code of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse
from pydantic import BaseModel, ConfigDict, Field

from fadcm.model.terms.cells import Cells

Probability = Annotated[float, Field(ge=0, le=1, strict=True, allow_inf_nan=False)]
Factor = Annotated[float, Field(gt=0, le=1e9, strict=True, allow_inf_nan=False)]
Keys = Any
"""A `Behaviour`. That is made of the terms, so they cannot name it."""


class Part(BaseModel):
    """Of a world file."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Input(IntEnum):
    """Of the step, in the order of their parameters in θ."""

    DISCOUNT = 0  # its logarithm, by cell
    POSITION_BIAS = 1  # likewise
    NEXT_PAGE = 2  # its log-odds, by page cell
    WITHIN = 3  # the log-odds of q and of g
    EXIT_DISCOUNT = 4  # its logarithm, by cell


class Extent(NamedTuple):
    """What the step's arrays must cover."""

    category_counts: int
    length: int  # of a session
    categories: Sequence[str] = ()  # their names, by number


class Fitted(NamedTuple):
    """What a fit has found, for its terms to write down."""

    terms: frozenset[Term]
    blocks: Mapping[str, np.ndarray]  # θ, by the term's name
    cells: Cells
    next_page: np.ndarray  # log-odds by page cell, for the average session
    has_changed: bool  # then `next_page` is that of the recent days, and not of the whole log
    mean_stay: float  # what the kinds add to the log-odds of going on, for the average session
    kinds: np.ndarray  # (K, 3) the share of sessions, and the log-odds of a click and of going on
    surface_shares: np.ndarray  # of the sessions
    page_sizes: list[dict[int, int]]  # on each surface, how many pages there were of each


@dataclass(frozen=True)
class Term:
    name: ClassVar[str]  # as the report has it
    acts_on: ClassVar[Input | None] = None
    reads: ClassVar[tuple[str, ...]] = ()  # of `Cells.counts`: "start", "slot", or any column of the sample
    needs_pages: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False  # within a page
    makes_a_finding: ClassVar[bool] = False  # then it needs as much support to stay as to be taken
    replaces_g_and_q: ClassVar[bool] = False  # with it, a world without pages needs the fitted ones

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        """Its fields of `UserArrays`. Neutral ones where a world lacks the term."""
        return {}

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        """(cells, parameters), for a term that `acts_on` an input."""
        raise NotImplementedError

    def first_guess(self, mean_page_size: float) -> np.ndarray | None:
        """Where a fit starts, if not at zero."""
        return None

    def is_plausible(self, theta: np.ndarray) -> bool:
        """Whether a world could hold these parameters."""
        return True

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        """Put its fitted parameters under its keys of a world file."""


def extended(values: Sequence[float] | np.ndarray, length: int) -> np.ndarray:
    """The head of a series whose last given value holds on."""
    return np.asarray(values, dtype=np.float64)[np.minimum(np.arange(length), len(values) - 1)]


def rounded(value: float) -> float:
    """To six digits, which is more than any log can tell, and within the range of a `Factor`."""
    return float(f"{min(max(value, 1e-9), 1e9):.6g}")


def all_rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(map(rounded, values))


def require_a_whole(shares: Sequence[float]) -> None:
    if shares and abs(sum(shares) - 1) > 1e-6:
        raise ValueError(f"the shares must add up to 1, not {sum(shares):g}")
