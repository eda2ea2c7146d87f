"""Controls for a user's taste for a category, beyond the score of a single item.

A score measures taste with noise. A category that the user likes is also shown more, and so reaches higher
same-category counts. Controlling for the score alone, items at high counts are still better liked, which hides
fatigue. So further controls come from the user's other rows: their mean score in the category, and the category's
share of them. This is Mundlak's device.

Only the current and earlier pages are used. If the ranker reacts to clicks, later pages would leak the outcome.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, spread


class Asked(NamedTuple):
    """The items to compute taste features for: impressions, or candidates that were not shown."""

    page: np.ndarray  # of the sample
    category: np.ndarray
    score: np.ndarray  # on the scale of `Taste`
    was_shown: np.ndarray  # if so, its own row is left out


class _SoFar(NamedTuple):
    """Totals over the other rows, up to the end of the item's page."""

    rows: np.ndarray
    scores: np.ndarray  # their sum
    clicks: np.ndarray  # on the earlier pages


class Taste:
    def __init__(self, sample: Sample, score: np.ndarray) -> None:
        """`score` has mean 0, and is 0 where there is none."""
        self._sample = sample
        self._score = score
        self._pages = bounds(sample.begins_page)
        self._category_share = np.bincount(sample.category) / len(score)
        first = self._pages[:-1]
        # Each page's rank in time, since sessions that the log itself defines may come in any order.
        self._moment = np.argsort(np.lexsort((-sample.session_age[first], sample.user[first])))

    def _so_far(self, key: np.ndarray, asked_key: np.ndarray, asked: Asked) -> _SoFar:
        """Totals so far, among the sample's rows with the same key."""
        moments = len(self._moment)
        stamp = key * moments + spread(self._moment, self._pages)
        order = np.argsort(stamp, kind="stable")
        stamp = stamp[order]
        now = asked_key * moments + self._moment[asked.page]
        first, page_start, end = (np.searchsorted(stamp, at) for at in (asked_key * moments, now, now + 1))
        scores, clicks = (
            np.append(0, np.cumsum(values[order], dtype=float))
            for values in (self._score, self._sample.click)
        )
        return _SoFar(
            rows=end - first - asked.was_shown,
            scores=scores[end] - scores[first] - asked.score * asked.was_shown,
            clicks=clicks[page_start] - clicks[first],
        )

    def _features(self, owner: np.ndarray, asked: Asked) -> list[np.ndarray]:
        """Shrunken features: the mean score, and the category's excess mean score, log share and log clicks."""
        categories = len(self._category_share)
        category = np.where(asked.category < categories, asked.category, 0)
        owner = owner.astype(np.int64)
        asked_owner = owner[self._pages[asked.page]]
        whole = self._so_far(owner, asked_owner, asked)
        alike = self._so_far(
            owner * categories + self._sample.category, asked_owner * categories + category, asked
        )
        level = whole.scores / (whole.rows + 1)
        of_category = [
            (alike.scores - alike.rows * level) / (alike.rows + 1),
            np.log((alike.rows + 1) / (whole.rows * self._category_share[category] + 1)),
            np.log1p(alike.clicks),
        ]
        return [
            level.astype(np.float32),
            *((each * (category > 0)).astype(np.float32) for each in of_category),
        ]

    def of(self, asked: Asked) -> np.ndarray:
        """(features, asked) from the user's rows, then from the session's. The first is the user's mean score."""
        session = np.cumsum(self._sample.begins_session)
        return np.array(self._features(self._sample.user, asked) + self._features(session, asked))

    @cached_property
    def of_rows(self) -> np.ndarray:
        """The features of the sample's own impressions."""
        page = spread(np.arange(len(self._pages) - 1), self._pages)
        return self.of(Asked(page, self._sample.category, self._score, np.ones(len(page), np.bool_)))
