"""A re-ranker as a ranking for `evaluate`: each shuffled page is a request, after the session's logged pages."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from fadcm.serving.reranker import Reranker
from fadcm.sessions.cutting import Cutting
from fadcm.sessions.impressions import Impressions
from fadcm.sessions.items import Items, item_ids
from fadcm.sessions.pages import visits_of
from fadcm.sessions.second_pass import codes_of
from fadcm.sessions.visits import spread
from fadcm.store.stored_log import StoredLog


@dataclass(frozen=True)
class RerankerOrder:
    reranker: Reranker
    log: StoredLog
    items: Items
    cutting: Cutting
    is_all_shuffled: bool

    def columns(self, seen: Impressions, pages: np.ndarray) -> dict[str, np.ndarray]:
        found = np.zeros(len(seen.item))
        is_off_scale = np.zeros(len(found), bool)
        if not len(found):
            return {"score": found, "is_off_scale": is_off_scale}
        reranker = copy.copy(self.reranker)  # so that this thread counts only its own requests
        reranker._has_warned = True  # the report warns instead
        visits = visits_of(seen, self.cutting)
        session_start = spread(visits.session_rows[:-1], visits.pages)
        keys, item = np.unique(seen.item, return_inverse=True)
        ids = np.array(item_ids(self.log, keys), object)[item]
        categories = np.array(self.items.category_names, object)[codes_of(keys, self.items.codes)][item]
        score = seen.column("score") if self.log.has("score") and reranker._document.calibration else None
        value = seen.column("value").clip(0) if self.log.has("value") else None
        surface = seen.column("surface")
        surface_names = self.log.names_of("surface")
        is_shuffled = seen.column("randomized")[pages[:-1]] | self.is_all_shuffled
        for page in np.flatnonzero(is_shuffled).tolist():
            first = pages[page]
            rows = first + np.argsort(seen.item[first : pages[page + 1]])  # ties must ignore the shuffle
            off_scale_before = reranker._off_scale_requests
            order = reranker.rerank(
                ids[rows],
                categories[rows],
                None if score is None else score[rows],
                seen=categories[session_start[page] : first],
                surface=surface_names.get(int(surface[first]), str(surface[first])),
                values=None if value is None else value[rows],
            )
            found[rows] = -len(rows)  # for the repeat of an item, which is not served
            found[rows[order]] = -np.arange(len(order))
            is_off_scale[rows] = reranker._off_scale_requests > off_scale_before
        return {"score": found, "is_off_scale": is_off_scale}
