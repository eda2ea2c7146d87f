"""Replay the chosen sessions under a policy. Each page is a request, following that policy's earlier pages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fadcm.model.history import RECENT
from fadcm.reranking.candidates import Candidates
from fadcm.serving.reranker import Reranker
from fadcm.sessions.shown_categories import ShownCategories
from fadcm.sessions.visits import ranks, spread


class Requests(NamedTuple):
    """A batch of pages that have the same number in their sessions. For `place`, see `Candidates`."""

    candidate: np.ndarray  # (pages, most candidates)
    is_available: np.ndarray  # the same shape; false for a pinned one
    pinned: np.ndarray  # (pages, largest size) the column that a slot must show, or -1
    size: np.ndarray  # (pages,)
    first: np.ndarray  # the page's first place
    session_start: np.ndarray  # its session's first place
    category_at: np.ndarray  # (places,) as served so far

    @property
    def last_categories(self) -> list[np.ndarray]:
        """The categories of the last few items before each page, oldest first; 0 for none."""
        places = (self.first - back for back in range(RECENT, 0, -1))
        return [np.where(place >= self.session_start, self.category_at[place.clip(0)], 0) for place in places]

    def counts_before(self, category: np.ndarray) -> np.ndarray:
        """The same-category counts at the top of each page, for categories in the shape of `candidate`."""
        return ShownCategories(self.category_at).count(
            category, self.session_start[:, None], self.first[:, None]
        )


Policy = Callable[[Requests], np.ndarray]
"""Returns (pages, largest size) column indices into `candidate`. Those past a page's size are ignored."""


def replay(candidates: Candidates, policy: Policy) -> np.ndarray:
    """The candidate that the policy serves at each place."""
    served = candidates.logged.copy()
    places = candidates.page_places
    number = ranks(candidates.session_pages)
    session_start = spread(places[candidates.session_pages[:-1]], candidates.session_pages)
    number_at = spread(number, places)
    is_seen = np.zeros(len(candidates.page), np.bool_)
    is_movable = np.ones(len(candidates.page), np.bool_)
    is_movable[served[candidates.is_pinned]] = False
    for turn in range(int(number[candidates.is_free].max()) + 1):
        pages = np.flatnonzero((number == turn) & candidates.is_free)
        if len(pages):
            count = np.diff(candidates.page_candidates)[pages]
            size = np.diff(places)[pages]
            exists = np.arange(count.max()) < count[:, None]
            candidate = (candidates.page_candidates[pages, None] + np.arange(count.max())) * exists
            page, slot = np.nonzero(np.arange(size.max()) < size[:, None])
            place = places[pages][page] + slot
            pinned = np.full((len(pages), size.max()), -1)
            pinned[page, slot] = np.where(candidates.is_pinned[place], served[place] - candidate[page, 0], -1)
            exists &= is_movable[candidate]
            is_new = exists & ~is_seen[candidates.session_item[candidate]]
            is_available = np.where((is_new.sum(1) >= size - (pinned >= 0).sum(1))[:, None], is_new, exists)
            order = policy(
                Requests(
                    candidate,
                    is_available,
                    pinned,
                    size,
                    places[pages],
                    session_start[pages],
                    candidates.category[served],
                )
            )
            served[place] = candidate[page, order[page, slot]]
        if candidates.filters_seen:
            is_seen[candidates.session_item[served[number_at == turn]]] = True
    return served


class Texts(NamedTuple):
    """The ids and names that a caller would pass to the re-ranker."""

    items: np.ndarray  # for each candidate
    categories: np.ndarray  # by code
    surfaces: Sequence[str]


def by_reranker(
    reranker: Reranker,
    candidates: Candidates,
    texts: Texts,
    has_scores: bool,
    has_values: bool,
    as_logged: Callable[[np.ndarray, np.ndarray, int], np.ndarray] | None = None,
) -> Policy:
    """The re-ranker as a policy. It calls the same code that serves in production.

    `as_logged` changes a request's scores, given their same-category counts and the surface.
    """
    categories = texts.categories[candidates.category]
    reranker._has_warned = True  # the warning about a request's scale is for a service

    def policy(requests: Requests) -> np.ndarray:
        order = np.zeros((len(requests.size), requests.size.max()), np.int64)
        counts = (
            requests.counts_before(candidates.category[requests.candidate])
            if as_logged
            else requests.candidate
        )
        for page, size in enumerate(requests.size.tolist()):
            pinned = requests.pinned[page]
            slots = np.flatnonzero(pinned >= 0)
            columns = np.append(pinned[slots], np.flatnonzero(requests.is_available[page]))
            candidate = requests.candidate[page, columns]
            first = requests.first[page]
            surface = int(candidates.surface[first])
            scores = candidates.score[candidate]
            if as_logged:
                scores = as_logged(scores, counts[page, columns], surface)
            chosen = reranker.rerank(
                texts.items[candidate],
                categories[candidate],
                scores if has_scores else None,
                seen=texts.categories[requests.category_at[requests.session_start[page] : first]],
                length=size,
                surface=texts.surfaces[surface],
                values=candidates.value[candidate] if has_values else None,
                pinned={slot: at for at, slot in enumerate(slots.tolist())},
            )
            if len(chosen) < size:  # the logged page had an item twice
                chosen += [at for at in range(len(columns)) if at not in chosen][: size - len(chosen)]
            order[page, :size] = columns[chosen]
        return order

    return policy
