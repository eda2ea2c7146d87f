"""The sample on which models are fitted: all sessions of a bounded number of users."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.model.history import mean_count
from fadcm.store.parts import leading_bits, user_hash

SAMPLED_IMPRESSIONS = 1_500_000
FOLDS = 50
HELD_OUT_FOLDS = 10  # the first folds, held out for validation
_OLDEST_DAY = 60  # older days are clipped to this
CAP = 255
"""Counts are clipped at this value. Impressions beyond it are excluded from the fatigue fit."""


class Sample(NamedTuple):
    """One row per impression, sorted by user, session and time.

    A step is a group of a page's impressions whose order is unknown. So an impression's same-category count
    is uniform on before .. before + alike - 1.
    """

    user: np.ndarray  # numbered from 0, as are items
    fold: np.ndarray
    item: np.ndarray
    category: np.ndarray  # 0 for none
    click: np.ndarray
    begins_page: np.ndarray
    begins_session: np.ndarray
    is_censored: np.ndarray
    session_age: np.ndarray  # seconds from its session's start to that of the newest uncensored session
    surface: np.ndarray  # numbered from the most common; rare ones share the last number
    is_randomized: np.ndarray
    score: np.ndarray  # the ranker's; -inf for none
    value: np.ndarray  # of a click; -inf for none
    is_pinned: np.ndarray
    is_treated: np.ndarray  # in the arm that the re-ranker served
    matches: np.ndarray  # see `history.recent_matches`; valid only where the order is known
    age: np.ndarray  # whole days before the log's end
    stay: np.ndarray  # class of the mean length of the user's other sessions; 0 if there are none
    prior_exposures: np.ndarray  # n: the user's earlier impressions of this item, in any session
    is_fresh: np.ndarray  # none of them was in this session
    to_first_exposure: np.ndarray  # rows back to the first of them, before any filtering
    place: np.ndarray  # position in the session: impressions on its earlier steps
    slot: np.ndarray  # position on the page: impressions on its earlier steps
    size: np.ndarray  # impressions on this step
    before: np.ndarray  # a: same-category impressions on earlier steps
    alike: np.ndarray  # m: same-category impressions on this step, including this one
    repeats: np.ndarray  # impressions, up to the end of this step, that were not first in their category
    before_page: np.ndarray  # same-category impressions on earlier pages
    on_page: np.ndarray  # same-category impressions on this page, including this one

    def where(self, keep: np.ndarray) -> Sample:
        rows = np.flatnonzero(keep)
        return self if len(rows) == len(keep) else Sample(*(column.take(rows) for column in self))

    @property
    def category_count(self) -> np.ndarray:
        """The same-category count, averaged over the possible orders of the step."""
        return mean_count(self.before, self.alike)

    @property
    def day(self) -> np.ndarray:
        """The session's age in days.

        Day 0 is the last 24 hours with known outcomes, plus all censored sessions.
        """
        return (self.session_age // 86_400).clip(0, _OLDEST_DAY).astype(np.uint8)

    @property
    def pair(self) -> np.ndarray:
        """An id for each user-item pair: the row of its first impression."""
        return np.arange(len(self.item), dtype=np.int32) - self.to_first_exposure

    @property
    def has_scores(self) -> bool:
        return bool(np.isfinite(self.score).any())

    @property
    def has_values(self) -> bool:
        return bool(np.isfinite(self.value).any())

    @property
    def knows_order(self) -> bool:
        """Whether the order within the session is known for nearly all impressions."""
        return bool((self.size == 1).mean() > 0.9)

    @property
    def shows_exits(self) -> bool:
        """Whether session ends show users leaving.

        False if nearly every session is one page of several items, since the list may simply have ended.
        """
        sessions = np.count_nonzero(self.begins_session)
        return bool(self.begins_page.all() or np.count_nonzero(self.begins_page) > 1.02 * sessions)

    @property
    def is_ordered(self) -> bool:
        """Whether there are pages of several items, and their order is mostly known."""
        in_company = ~(self.begins_page & np.roll(self.begins_page, -1))
        return bool(in_company.any() and (self.size[in_company] == 1).mean() > 0.9)


def as_scores(values: np.ndarray) -> np.ndarray:
    """Convert scores to the sample's format: float32, with -inf for missing."""
    largest = np.finfo(np.float32).max
    return np.where(np.isfinite(values), values.clip(-largest, largest), -np.inf).astype(np.float32)


def as_values(values: np.ndarray) -> np.ndarray:
    """Convert values likewise. A negative one counts as missing."""
    return as_scores(np.where(values >= 0, values, -np.inf))


def fold_of(users: np.ndarray) -> np.ndarray:
    return (user_hash(users) % np.uint64(FOLDS)).astype(np.uint8)


def within_budget(user: np.ndarray, most: float, total: int) -> np.ndarray:
    """Flag some of a sample's users, so that about `most` of `total` rows or pages remain."""
    return user % 97 < 97 * most / max(total, 1)


def is_sampled(users: np.ndarray, share: float) -> np.ndarray:
    """Flag a fixed share of users: those with the lowest hashes, who fill the first buckets."""
    return leading_bits(users, 32) < share * 2**32
