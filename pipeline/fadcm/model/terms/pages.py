"""Pages: their sizes, and the probability of loading the next page by page number, size and click.

In a model without pages, every item is a page of its own, and that probability is the paper's g or q.
"""

from __future__ import annotations

from collections import Counter
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
import scipy.sparse
from pydantic import Field, field_validator, model_validator
from scipy.special import expit

from fadcm.model.step import tilted
from fadcm.model.terms.cells import Cells, spline_basis
from fadcm.model.terms.term import (
    Extent,
    Factor,
    Fitted,
    Input,
    Keys,
    Part,
    Probability,
    Term,
    all_rounded,
    extended,
    require_sum_to_one,
    rounded,
)
from fadcm.model.terms.user_classes import continuation_odds

LARGEST_PAGE = 10_000
_RARE_SIZE = 1e-4  # sizes with a smaller share of the pages are dropped: they slow the replay and add little


class PageSize(Part):
    """A page size and its share of the pages. `stay` multiplies the odds of loading the next page."""

    size: Annotated[int, Field(ge=1, le=LARGEST_PAGE, strict=True)]
    share: Probability
    stay: Factor = 1.0


class Pages(Part):
    """How a list is served in pages, each of a random size. The last value of a tuple repeats."""

    sizes: tuple[PageSize, ...] = Field(min_length=1)
    turn_after_click: tuple[Probability, ...] = Field(min_length=1)  # P(next page), by page number
    turn_after_none: tuple[Probability, ...] = Field(min_length=1)
    attention: tuple[Factor, ...] = Field((1.0,), min_length=1)  # position bias, by slot on the page
    g_examined: Probability | None = None  # within-page continuation; None if users examine whole pages
    q_examined: Probability | None = None

    @field_validator("sizes")
    @classmethod
    def _are_increasing(cls, sizes: tuple[PageSize, ...]) -> tuple[PageSize, ...]:
        require_sum_to_one([each.share for each in sizes])
        if any(one.size >= other.size for one, other in pairwise(sizes)):
            raise ValueError("must be listed once each, from small to large")
        return sizes

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.g_examined is None) != (self.q_examined is None):
            raise ValueError("give both g_examined and q_examined, or neither")
        return self


def pages_of(keys: Keys) -> Pages:
    """A behaviour's pages. Without any, the equivalent of g and q: pages of one item."""
    if keys.pages:
        return keys.pages
    return Pages(sizes=(PageSize(size=1, share=1),), turn_after_click=(keys.g,), turn_after_none=(keys.q,))


class Paging(Term):
    """A term without parameters. With it a fit treats the log as pages, and without it as single items."""

    name = "pages"


class Continuation(Term):
    """The intercept of loading the next page, which every model has.

    It also builds the arrays and writes the keys for the effects of a click, the page number and the page
    size.
    """

    name = "going on"
    acts_on = Input.NEXT_PAGE

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        pages = pages_of(keys)
        numbers = max(len(pages.turn_after_click), len(pages.turn_after_none))
        after = [
            extended(next_page, numbers) for next_page in (pages.turn_after_none, pages.turn_after_click)
        ]
        odds = np.outer(continuation_odds(keys), [each.stay for each in pages.sizes])
        shares = np.array([each.share for each in pages.sizes], float)
        return {
            "sizes": np.array([each.size for each in pages.sizes], np.int64),
            "size_share": np.tile(shares / shares.sum(), (len(odds), 1)),
            "next_page": tilted(np.stack(after, 1), odds[:, :, None, None]),
        }

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.ones((len(cells.pages.clicked), 1)))

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        """Write `pages`, or else g and q.

        The plain estimates of g and q are kept unless a term replaces them or continuation changed over time.
        """
        next_page = expit(fitted.next_page.reshape(fitted.cells.pages.shape)[0, 0])
        if NEXT_PAGE_BY_NUMBER not in fitted.terms:
            next_page = next_page[:1]
        if fitted.terms & {PAGES, NEXT_PAGE_BY_NUMBER}:
            world["pages"] = {
                "sizes": _sizes(fitted),
                "turn_after_click": all_rounded(next_page[:, 1]),
                "turn_after_none": all_rounded(next_page[:, 0]),
            }
        elif fitted.has_changed or any(term.replaces_g_and_q for term in fitted.terms):
            world["q"], world["g"] = all_rounded(next_page[0])


def _sizes(fitted: Fitted) -> tuple[PageSize, ...]:
    page_sizes = sum(map(Counter, fitted.page_sizes), Counter[int]())
    counts = page_sizes.values()
    least = min(_RARE_SIZE * sum(counts), max(counts))
    kept = {size: count for size, count in sorted(page_sizes.items()) if count >= least}
    pages = sum(kept.values())
    own_sizes = fitted.cells.pages.own_sizes.tolist()
    stay = dict(zip(own_sizes, fitted.blocks.get(NEXT_PAGE_BY_SIZE.name, ()), strict=False))
    return tuple(
        PageSize(size=size, share=count / pages, stay=rounded(np.exp(stay.get(size, 0.0))))
        for size, count in kept.items()
    )


class NextPageByClick(Term):
    name = "going on by click"
    acts_on = Input.NEXT_PAGE

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return spline_basis(cells.pages.clicked, np.arange(2))


class NextPageByNumber(Term):
    name = "turning by page number"
    acts_on = Input.NEXT_PAGE

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return spline_basis(cells.pages.number, cells.pages.number_knots)


class NextPageBySize(Term):
    name = "turning by page size"
    acts_on = Input.NEXT_PAGE
    needs_pages = True

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return spline_basis(cells.pages.size_class, np.arange(cells.pages.shape[1]))


PAGES = Paging()
CONTINUATION = Continuation()
NEXT_PAGE_BY_CLICK = NextPageByClick()
NEXT_PAGE_BY_NUMBER = NextPageByNumber()
NEXT_PAGE_BY_SIZE = NextPageBySize()
