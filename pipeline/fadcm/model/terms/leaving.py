"""Leaving within a fully logged page: continuation from item to item is `g_examined` or `q_examined`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, logit

from fadcm.model.step import tilted
from fadcm.model.terms.cells import Cells
from fadcm.model.terms.pages import pages_of
from fadcm.model.terms.term import Extent, Fitted, Input, Keys, Term, all_rounded
from fadcm.model.terms.user_classes import continuation_odds


class Leaving(Term):
    name = "leaving within a page"
    acts_on = Input.WITHIN
    needs_pages = True
    needs_order = True
    makes_a_finding = True

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        pages = pages_of(keys)
        leaves_within = pages.g_examined is not None
        within = np.array([pages.q_examined, pages.g_examined] if leaves_within else [1, 1], float)
        return {"within": tilted(within, continuation_odds(keys)[:, None]), "leaves_within": leaves_within}

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.eye(2))

    def first_guess(self, mean_page_size: float) -> np.ndarray:
        """Starting values at which about three users in ten leave somewhere on a page."""
        return np.full(2, logit(1 - 0.3 / max(mean_page_size, 1)))

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        q, g = all_rounded(expit(fitted.blocks[self.name] + fitted.mean_stay))
        world["pages"] |= {"g_examined": g, "q_examined": q}


LEAVING = Leaving()
