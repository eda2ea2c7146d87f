"""The whole sessions of a bounded number of users, on which models are fitted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.model.history import mean_count
from fadcm.store.parts import leading_bits, user_hash

SAMPLED_IMPRESSIONS = 1_500_000
FOLDS = 50
HELD_OUT_FOLDS = 10  # the first; they are kept for the check
_OLDEST_DAY = 60  # older ones count as this
CAP = 255
"""Counts are recorded up to here. Impressions beyond stay out of the fatigue fit."""


class Sample(NamedTuple):
    """One row an impression, by user, session and time. Depth is uniform on before .. before + alike - 1.

    A step is the part of a page whose order is unknown.
    """

    user: np.ndarray  # numbered from 0, as are items
    fold: np.ndarray
    item: np.ndarray
    category: np.ndarray  # 0 for none
    click: np.ndarray
    begins_page: np.ndarray
    begins_session: np.ndarray
    is_censored: np.ndarray
    session_age: np.ndarray  # seconds from its start to that of the newest session that is not censored
    surface: np.ndarray  # numbered from the most common; rare ones share the last number
    is_randomized: np.ndarray
    score: np.ndarray  # the ranker's; -inf for none
    matches: np.ndarray  # see `history.recent_matches`; it holds only where the order is known
    age: np.ndarray  # whole days before the log's end
    stay: np.ndarray  # class of the mean length of the user's other sessions; 0 if there are none
    prior_exposures: np.ndarray  # n: the user's earlier impressions of this item, in any session
    is_fresh: np.ndarray  # none of them was in this session
    to_first_exposure: np.ndarray  # how many rows back that was, before any row is left out
    place: np.ndarray  # impressions on the session's earlier steps
    slot: np.ndarray  # those of them on this page
    size: np.ndarray  # impressions on this step
    before: np.ndarray  # a: of the same category on earlier steps
    alike: np.ndarray  # m: of the same category on this step, itself included
    repeats: np.ndarray  # impressions, up to the end of this step, that were not first in their category
    before_page: np.ndarray  # of the same category on earlier pages
    on_page: np.ndarray  # of the same category on this page, itself included

    def where(self, keep: np.ndarray) -> Sample:
        rows = np.flatnonzero(keep)
        return self if len(rows) == len(keep) else Sample(*(column.take(rows) for column in self))

    @property
    def category_count(self) -> np.ndarray:
        """Its mean over the orders that the step may have had."""
        return mean_count(self.before, self.alike)

    @property
    def day(self) -> np.ndarray:
        """Of the session's start. Day 0 is the last 24 hours whose outcome is known, and all that is censored."""
        return (self.session_age // 86_400).clip(0, _OLDEST_DAY).astype(np.uint8)

    @property
    def pair(self) -> np.ndarray:
        """A number for each user and item: the row of the first showing."""
        return np.arange(len(self.item), dtype=np.int32) - self.to_first_exposure

    @property
    def has_scores(self) -> bool:
        return bool(np.isfinite(self.score).any())

    @property
    def knows_order(self) -> bool:
        """Of nearly all impressions in their session."""
        return bool((self.size == 1).mean() > 0.9)

    @property
    def shows_exits(self) -> bool:
        """Not if nearly every session is one page of several items: its end may be the list's, and not the user's."""
        sessions = np.count_nonzero(self.begins_session)
        return bool(self.begins_page.all() or np.count_nonzero(self.begins_page) > 1.02 * sessions)

    @property
    def is_ordered(self) -> bool:
        """Whether there are pages of several items, and their order is mostly known."""
        in_company = ~(self.begins_page & np.roll(self.begins_page, -1))
        return bool(in_company.any() and (self.size[in_company] == 1).mean() > 0.9)


def as_scores(values: np.ndarray) -> np.ndarray:
    """As a sample holds them."""
    largest = np.finfo(np.float32).max
    return np.where(np.isfinite(values), values.clip(-largest, largest), -np.inf).astype(np.float32)


def fold_of(users: np.ndarray) -> np.ndarray:
    return (user_hash(users) % np.uint64(FOLDS)).astype(np.uint8)


def is_sampled(users: np.ndarray, share: float) -> np.ndarray:
    """A fixed share of users: those with the least hashes, who fill the first buckets."""
    return leading_bits(users, 32) < share * 2**32
