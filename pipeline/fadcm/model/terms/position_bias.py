"""Position bias (`attention` in a world file): factors on clicks by page start and by slot on the page."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from fadcm.model.terms.cells import Cells, spline_basis
from fadcm.model.terms.pages import pages_of
from fadcm.model.terms.term import Extent, Fitted, Input, Keys, Term, all_rounded, extended


class _PositionBias(Term):
    acts_on = Input.POSITION_BIAS

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return cells.spline(cells.counts[self.reads[0]])

    def _factors(self, fitted: Fitted) -> tuple[float, ...]:
        """The fitted factor for each count up to the last knot."""
        knots = fitted.cells.knots(fitted.cells.counts[self.reads[0]])
        return all_rounded(np.exp(spline_basis(np.arange(knots[-1] + 1), knots) @ fitted.blocks[self.name]))


class PositionBiasByStart(_PositionBias):
    name = "attention by place in the session"
    reads = ("start",)

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        return {"bias_by_start": extended(keys.attention or (1,), extent.length)}

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        world["attention"] = self._factors(fitted)


class PositionBiasBySlot(_PositionBias):
    name = "attention by slot on the page"
    reads = ("slot",)
    needs_pages = True
    needs_order = True

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        pages = pages_of(keys)
        return {"bias_by_slot": extended(pages.attention, pages.sizes[-1].size)}

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        world["pages"]["attention"] = self._factors(fitted)


POSITION_BIAS_BY_START = PositionBiasByStart()
POSITION_BIAS_BY_SLOT = PositionBiasBySlot()
