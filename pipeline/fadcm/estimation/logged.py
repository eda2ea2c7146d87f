"""Typical orders in which the log shows the catalogue. They represent the current ranker in the simulator."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import starts
from fadcm.sessions.visits import bounds, ranks

_LISTS = 200
_MAX_POSITIONS = 200  # further down, items are ordered by their impressions


def logged_orders(item: np.ndarray, session: np.ndarray, items: int) -> np.ndarray:
    """Draw (lists, items) orders from the catalogue's impressions, which must be in the order shown.

    Each position goes to a remaining item, in proportion to its impressions there. So a fixed ranker gives its one
    order, and a shuffled log gives shuffles. Items never shown there are weighted by their impressions higher up.
    """
    positions = min(items, _MAX_POSITIONS)
    rng = np.random.default_rng(0)
    position = ranks(bounds(starts(session))).clip(max=positions)
    counts = np.bincount(position * items + item, minlength=(positions + 1) * items).reshape(
        positions + 1, items
    )
    weights = counts + 1e-4 * counts.cumsum(0) + 1e-8 * counts.sum(0) + 1e-12
    rank = np.tile(positions + np.argsort(np.argsort(-counts.sum(0), kind="stable")), (_LISTS, 1))
    lists = np.arange(_LISTS)
    for at in range(positions):
        through = np.cumsum(weights[at] * (rank >= positions), axis=1)
        uniform = (rng.permutation(_LISTS) + 0.5) / _LISTS  # stratified, for a less noisy mean reward
        rank[lists, (through < uniform[:, None] * through[:, -1:]).sum(1)] = at
    return np.argsort(rank, axis=1).astype(np.uint32)
