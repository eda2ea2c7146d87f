"""Exit fatigue: continuation after an item with same-category count h is multiplied by exp(-μh)."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import scipy.sparse
from pydantic import Field

from fadcm.model.terms.cells import Cells
from fadcm.model.terms.term import Extent, Fitted, Input, Keys, Term

Rate = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]


class ExitFatigue(Term):
    name = "fatigue that makes people leave"
    acts_on = Input.EXIT_DISCOUNT
    reads = ("before", "alike")
    makes_a_finding = True
    replaces_g_and_q = True

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        return {"exit_discount": np.exp(-float(keys.exit_fatigue_rate) * np.arange(extent.category_counts))}

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(-cells.category_count[:, None])

    def is_plausible(self, theta: np.ndarray) -> bool:
        return bool(theta[0] > 0)

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        world["exit_fatigue_rate"] = max(0.0, float(fitted.blocks[self.name][0]))


EXIT_FATIGUE = ExitFatigue()
