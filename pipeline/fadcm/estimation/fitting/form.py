"""A click model's specification: its terms and its number of latent user classes."""

from __future__ import annotations

from typing import NamedTuple

from fadcm.model.terms.fatigue import FATIGUE
from fadcm.model.terms.pages import NEXT_PAGE_BY_CLICK, PAGES
from fadcm.model.terms.term import Term


class Form(NamedTuple):
    terms: frozenset[Term]
    classes: int = 1  # latent user classes
    is_cascade: bool = False  # the cascade baseline: users leave at their first click

    def plus(self, *terms: Term) -> Form:
        return self._replace(terms=self.terms | set(terms))

    def less(self, term: Term) -> Form:
        """Drop a term. Dropping pages makes every item a page of its own, which restores the paper's g and q."""
        terms = self.terms - {term}
        if term == PAGES:
            terms = frozenset(each for each in terms if not each.needs_pages) | {NEXT_PAGE_BY_CLICK}
        return self._replace(terms=terms)


PAPERS = Form(frozenset({NEXT_PAGE_BY_CLICK, FATIGUE}))
