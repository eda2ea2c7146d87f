"""Two refinements of fatigue in clicks: a rate for each category, and an extra effect of the last few items.

With both, an item of category c with same-category count h has the discount

    f(h) ^ (c's power) · Π recent[k], over each k for which the item k + 1 positions back is of category c

Like f, they are estimated in `estimation.fatigue`, which controls for more confounders than the likelihood
does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from fadcm.model.history import RECENT, match_table
from fadcm.model.terms.term import Extent, Keys, Part, Probability, Term, extended

Recent = Annotated[tuple[Probability, ...], Field(max_length=RECENT)]


class CategoryPower(Part):
    """The power to which f is raised for a category. If f(h) = exp(-λh), its fatigue rate is λ · power."""

    category: str
    power: Annotated[float, Field(ge=0, le=100, strict=True)]


def _are_distinct(powers: tuple[CategoryPower, ...]) -> tuple[CategoryPower, ...]:
    if len({each.category for each in powers}) < len(powers):
        raise ValueError("a category may be listed only once")
    return powers


CategoryPowers = Annotated[tuple[CategoryPower, ...], AfterValidator(_are_distinct)]


def discount_by_matches(recent: Sequence[float] | np.ndarray) -> np.ndarray:
    """The product of the `recent` factors that apply, for each value of `history.recent_matches`."""
    factors = np.pad(np.asarray(recent, float), (0, RECENT - len(recent)), constant_values=1)
    return np.where(match_table(), factors, 1).prod(1)


class RecentFatigue(Term):
    name = "fatigue from the last few items"

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        return {
            "discount_by_matches": discount_by_matches(keys.recent),
            "has_extra_fatigue": bool(keys.recent or keys.category_fatigue),
        }


class CategoryFatigue(Term):
    name = "a fatigue rate for each category"

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        power_of = {each.category: each.power for each in keys.category_fatigue}
        named = [power_of.get(name, 1.0) for name in extent.categories] if power_of else []
        powers, row = np.unique([*named, 1.0], return_inverse=True)
        return {
            "discount_by_power": extended(keys.discount, extent.category_counts) ** powers[:, None],
            "power_of": row.astype(np.uint32),
        }


RECENT_FATIGUE = RecentFatigue()
CATEGORY_FATIGUE = CategoryFatigue()
