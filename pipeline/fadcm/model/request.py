"""The candidates to be ordered for one user. A catalogue is a request that all users share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.model.history import History, new_history


class Request(NamedTuple):
    """N candidates for one user. A sequence is a list of indices into them."""

    item: np.ndarray  # (N,) ids: a simulated user's random draw for an item is the same in every request
    relevance: np.ndarray  # (N,) u
    category: np.ndarray  # (N,) numbered from 0
    shown: History  # what the session showed before this request


def catalogue_request(relevance: np.ndarray, category: np.ndarray) -> Request:
    """A request for all the items, at the start of a session."""
    items = np.arange(len(relevance), dtype=np.uint32)
    return Request(items, relevance, category.astype(np.uint32), new_history(int(category.max()) + 1))


def history_for(request: Request) -> History:
    """An empty history with room for this request's categories."""
    return new_history(len(request.shown.counts))
