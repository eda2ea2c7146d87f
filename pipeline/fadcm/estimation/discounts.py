"""The estimated fatigue discounts on clicks, combined as in `model.terms.extra_fatigue`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fadcm.estimation.unknown_order import mean_discount
from fadcm.model.terms.extra_fatigue import CategoryPower, discount_by_matches
from fadcm.model.terms.term import all_rounded, rounded


@dataclass(frozen=True)
class Discounts:
    by_count: np.ndarray  # (COUNT_RANGE,) f, by same-category count
    recent: tuple[float, ...] = ()  # the discount from a same-category item 1, 2, ... positions back
    powers: Mapping[int, float] = field(default_factory=dict)  # exponents on f, by category code

    @property
    def is_flat(self) -> bool:
        return bool(self.by_count[-1] == 1 and not self.recent)

    def at(
        self, before: np.ndarray, alike: np.ndarray, matches: np.ndarray, category: np.ndarray
    ) -> np.ndarray:
        """The mean discount of rows or cells, given these columns of a `Sample`."""
        discount = mean_discount(before, alike, self.by_count)
        for code, power in self.powers.items():
            own = category == code
            if own.any():
                discount[own] = mean_discount(before[own], alike[own], self.by_count**power)
        return discount * discount_by_matches(self.recent)[matches] if self.recent else discount

    def keys(self, category_counts: int | None, category_names: Sequence[str]) -> dict[str, Any]:
        """The discounts as entries of a world file."""
        return {
            "discount": tuple(self.by_count[:category_counts].tolist()),
            "recent": all_rounded(np.array(self.recent)),
            "category_fatigue": tuple(
                CategoryPower(category=category_names[code], power=rounded(min(power, 100)))
                for code, power in self.powers.items()
            ),
        }
