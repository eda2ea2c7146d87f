"""Which terms a fitted model has."""

from __future__ import annotations

from typing import NamedTuple

from fadcm.model.terms.fatigue import FATIGUE
from fadcm.model.terms.pages import NEXT_PAGE_BY_CLICK, PAGES
from fadcm.model.terms.term import Term


class Form(NamedTuple):
    terms: frozenset[Term]
    kinds: int = 1
    is_cascade: bool = False  # a rival: users leave at their first click

    def plus(self, *terms: Term) -> Form:
        return self._replace(terms=self.terms | set(terms))

    def less(self, term: Term) -> Form:
        """Without pages every item is a page of its own, and the paper's g and q are back."""
        terms = self.terms - {term}
        if term == PAGES:
            terms = frozenset(each for each in terms if not each.needs_pages) | {NEXT_PAGE_BY_CLICK}
        return self._replace(terms=terms)


PAPERS = Form(frozenset({NEXT_PAGE_BY_CLICK, FATIGUE}))
