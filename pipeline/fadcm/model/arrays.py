"""A world as arrays, which is how compiled code takes it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fadcm.model.behaviour import Behaviour
from fadcm.model.request import Request
from fadcm.model.step import UserArrays
from fadcm.model.terms.term import Extent


class WorldArrays(NamedTuple):
    """A user, and the request that they are served from."""

    user: UserArrays
    request: Request
    length: int  # of the longest list allowed
    is_papers: bool  # then shorter loops will do, and Algorithm 1 is optimal

    @property
    def items(self) -> int:
        return len(self.request.item)

    def with_relevance(self, relevance: np.ndarray) -> WorldArrays:
        return self._replace(request=self.request._replace(relevance=relevance))


def arrays_of(
    behaviour: Behaviour, request: Request, length: int, categories: Sequence[str] = ()
) -> WorldArrays:
    """`categories` are the names behind the request's numbers."""
    category_counts = len(request.item) + int(request.shown.counts.max())
    return WorldArrays(
        behaviour._user_arrays(Extent(category_counts, length, categories)),
        request,
        length,
        behaviour._is_papers,
    )
