"""The interface of a model term: its keys in a world file, its arrays for `step`, and its fitted parameters.

In a fit, most terms are linear effects on one input of `step`, as in a generalised linear model:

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
"""Stands for `Behaviour`, which imports the terms and so cannot be imported here."""


class Part(BaseModel):
    """The base class of the objects in a world file: immutable, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Input(IntEnum):
    """The inputs of `step` that terms act on, in the order of their parameters in θ."""

    DISCOUNT = 0  # on the log scale, by cell
    POSITION_BIAS = 1  # on the log scale, by cell
    NEXT_PAGE = 2  # on the logit scale, by page cell
    WITHIN = 3  # the log-odds of q and of g
    EXIT_DISCOUNT = 4  # on the log scale, by cell


class Extent(NamedTuple):
    """The sizes that the arrays for `step` must cover."""

    category_counts: int
    length: int  # of a session
    categories: Sequence[str] = ()  # their names, by number


class Fitted(NamedTuple):
    """The results of a fit, from which each term writes its keys of a world file."""

    terms: frozenset[Term]
    blocks: Mapping[str, np.ndarray]  # θ, by the term's name
    cells: Cells
    next_page: np.ndarray  # log-odds by page cell, for the average session
    has_changed: bool  # continuation changed over time, so `next_page` is that of the recent days only
    mean_stay: float  # what the latent user classes add to the log-odds of continuation, on average
    classes: np.ndarray  # (K, 3) each class's share of sessions, and log-odds of a click and of continuation
    surface_shares: np.ndarray  # of the sessions
    page_sizes: list[dict[int, int]]  # for each surface, the number of pages of each size


@dataclass(frozen=True)
class Term:
    """One effect in the click model. Subclasses override the methods that apply to them."""

    name: ClassVar[str]  # shown in the report; the order of the parameters depends on it
    acts_on: ClassVar[Input | None] = None
    # Keys of `Cells.counts`: "start", "slot", or a column of the sample.
    reads: ClassVar[tuple[str, ...]] = ()
    needs_pages: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False  # needs the order of the items within a page
    # Reported as a finding, so keeping it takes as much evidence as adding it.
    makes_a_finding: ClassVar[bool] = False
    # With this term, a world without pages takes g and q from the fit.
    replaces_g_and_q: ClassVar[bool] = False

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        """The term's fields of `UserArrays`, with neutral values if the world lacks the term."""
        return {}

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        """The design matrix, of shape (cells, parameters), of a term that `acts_on` an input."""
        raise NotImplementedError

    def first_guess(self, mean_page_size: float) -> np.ndarray | None:
        """Starting values for a fit, or None for zeros."""
        return None

    def is_plausible(self, theta: np.ndarray) -> bool:
        """Whether these parameters are valid in a world."""
        return True

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        """Store the fitted parameters under the term's keys of a world file."""


def extended(values: Sequence[float] | np.ndarray, length: int) -> np.ndarray:
    """The values cut or padded to `length`, by repeating the last one."""
    return np.asarray(values, dtype=np.float64)[np.minimum(np.arange(length), len(values) - 1)]


def rounded(value: float) -> float:
    """Round to six significant digits, more than any log supports, and clip to the range of a `Factor`."""
    return float(f"{min(max(value, 1e-9), 1e9):.6g}")


def all_rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(map(rounded, values))


def require_sum_to_one(shares: Sequence[float]) -> None:
    if shares and abs(sum(shares) - 1) > 1e-6:
        raise ValueError(f"the shares must add up to 1, not {sum(shares):g}")
