"""User behaviour apart from the items: the list of the model's terms, and their keys in a world file."""

from __future__ import annotations

from typing import Any, Self

from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from fadcm.model.step import UserArrays
from fadcm.model.terms.exit_fatigue import EXIT_FATIGUE, Rate
from fadcm.model.terms.extra_fatigue import CATEGORY_FATIGUE, RECENT_FATIGUE, CategoryPowers, Recent
from fadcm.model.terms.fatigue import FATIGUE, Discount
from fadcm.model.terms.leaving import LEAVING
from fadcm.model.terms.pages import (
    CONTINUATION,
    NEXT_PAGE_BY_CLICK,
    NEXT_PAGE_BY_NUMBER,
    NEXT_PAGE_BY_SIZE,
    PAGES,
    Pages,
)
from fadcm.model.terms.position_bias import POSITION_BIAS_BY_SLOT, POSITION_BIAS_BY_START
from fadcm.model.terms.surfaces import (
    CLICKS_BY_SURFACE,
    NEXT_PAGE_BY_SURFACE,
    Surfaces,
    across_surfaces,
    require_known_sizes,
)
from fadcm.model.terms.term import Extent, Factor, Part, Probability, Term
from fadcm.model.terms.user_classes import USER_CLASSES, Mixture

OPTIONAL_TERMS: tuple[Term, ...] = (
    PAGES,
    LEAVING,
    POSITION_BIAS_BY_SLOT,
    POSITION_BIAS_BY_START,
    NEXT_PAGE_BY_NUMBER,
    NEXT_PAGE_BY_SIZE,
    NEXT_PAGE_BY_SURFACE,
    EXIT_FATIGUE,
)
"""The terms that model selection may add, in the order in which it tries them."""
TERMS = (
    CONTINUATION,
    NEXT_PAGE_BY_CLICK,
    FATIGUE,
    RECENT_FATIGUE,
    CATEGORY_FATIGUE,
    USER_CLASSES,
    CLICKS_BY_SURFACE,
    *OPTIONAL_TERMS,
)
FORMAT_OF_KEY = {
    "attention": 2,
    "exit_fatigue_rate": 2,
    "kinds": 2,
    "pages": 2,
    "surfaces": 3,
    "recent": 3,
    "category_fatigue": 3,
}
"""The keys that extend the paper's model, each with the first world file format that has it."""


class Behaviour(Part):
    """The parameters of user behaviour. `World` describes each field.

    With the optional fields at their defaults, this is the paper's model. `pages`, if given, replaces g and
    q.
    """

    g: Probability
    q: Probability
    discount: Discount
    attention: tuple[Factor, ...] = ()  # position bias, by the number of items on earlier pages
    exit_fatigue_rate: Rate = 0.0
    kinds: Mixture = ()
    pages: Pages | None = None
    surfaces: Surfaces = ()
    recent: Recent = ()
    category_fatigue: CategoryPowers = ()

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        require_known_sizes(self)
        return self

    @model_serializer(mode="wrap")
    def _without_unused_terms(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in serialize(self).items() if value or key not in FORMAT_OF_KEY}

    @property
    def _format(self) -> int:
        """The oldest world file format that can hold these parameters."""
        return max((number for key, number in FORMAT_OF_KEY.items() if getattr(self, key)), default=1)

    @property
    def _is_papers(self) -> bool:
        """Whether this is the paper's model, with no further term."""
        return self._format == 1

    def _user_arrays(self, extent: Extent) -> UserArrays:
        fields: dict[str, Any] = {}
        for term in TERMS:
            fields |= term.arrays(self, extent)
        return across_surfaces(UserArrays(**fields), self.surfaces)
