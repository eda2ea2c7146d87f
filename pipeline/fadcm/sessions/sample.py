"""The impressions on which models are fitted, and the folds into which their users are dealt."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.store.parts import user_hash

FOLDS = 50
HELD_OUT_FOLDS = 10
CAP = 255
"""Depths, places and page sizes are recorded up to here. Impressions beyond stay out of the fatigue fit."""


class Sample(NamedTuple):
    """Impressions of modelled items. Depth is uniform on before .. before + alike - 1."""

    item: np.ndarray  # the row in `Items.modelled`
    place: np.ndarray  # impressions on the session's earlier pages
    size: np.ndarray  # impressions on this page
    stay: np.ndarray  # class of the mean length of the user's other sessions; 0 if there are none
    before: np.ndarray  # a: of the same category on earlier pages
    alike: np.ndarray  # m: of the same category on this page, itself included
    repeats: np.ndarray  # impressions, up to the end of this page, that were not first in their category
    is_last_day: np.ndarray
    fold: np.ndarray
    click: np.ndarray

    def where(self, keep: np.ndarray) -> Sample:
        rows = np.flatnonzero(keep)
        return self if len(rows) == len(keep) else Sample(*(column.take(rows) for column in self))


def fold_of(users: np.ndarray) -> np.ndarray:
    hashes, folds = user_hash(users), np.uint64(FOLDS)
    return (hashes - hashes // folds * folds).astype(np.uint8)  # NumPy takes remainders slowly


def is_sampled(users: np.ndarray, share: float) -> np.ndarray:
    """A fixed share of users, chosen by other bits of their hash than decide their bucket."""
    return (user_hash(users) >> np.uint64(12)) % np.uint64(2**20) < share * 2**20
