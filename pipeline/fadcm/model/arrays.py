"""A `World` converted to arrays, the form that compiled code takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fadcm.model.behaviour import Behaviour
from fadcm.model.request import Request
from fadcm.model.step import UserArrays
from fadcm.model.terms.term import Extent


class WorldArrays(NamedTuple):
    """The parameters of user behaviour, and the candidates that lists are built from."""

    user: UserArrays
    request: Request
    length: int  # of the longest list allowed
    is_papers: bool  # the paper's model, with no further term: faster loops apply, and Algorithm 1 is optimal

    @property
    def items(self) -> int:
        return len(self.request.item)

    def with_relevance(self, relevance: np.ndarray) -> WorldArrays:
        return self._replace(request=self.request._replace(relevance=relevance))


def arrays_of(
    behaviour: Behaviour, request: Request, length: int, categories: Sequence[str] = ()
) -> WorldArrays:
    """Combine a behaviour and a request. `categories` names the request's category codes."""
    category_counts = len(request.item) + int(request.shown.counts.max())
    return WorldArrays(
        behaviour._user_arrays(Extent(category_counts, length, categories)),
        request,
        length,
        behaviour._is_papers,
    )
