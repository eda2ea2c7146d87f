"""The best fixed ranking, against which regret on a log is measured: Algorithm 1 with relevance from other users."""

from __future__ import annotations

import numpy as np

from fadcm.policies._fixed_ranking import fixed_ranking
from fadcm.replay.on_log.engine import Replay, Tally
from fadcm.replay.on_log.pages import FOLDS
from fadcm.replay.on_log.slot_fit import rates_from_other_folds


def best_fixed(replay: Replay) -> Tally:
    """Score each fold's pages under the ranking that is learned on the other folds."""
    users = np.arange(replay.pages.n_users)
    items = len(replay.pages.category)
    discount = replay.fit.discount(replay.top)
    key = np.zeros(1, np.uint64)

    def by_fold(relevance: np.ndarray) -> Tally:
        tallies = (
            replay.of_state(fixed_ranking(relevance[fold], discount), users[fold::FOLDS].copy(), key)
            for fold in range(FOLDS)
        )
        return Tally(*map(np.array, zip(*tallies, strict=True)))

    counted = by_fold(np.ones((FOLDS, items)))  # any ranking will do to count the logged clicks and exposure
    scored = by_fold(rates_from_other_folds(counted.item_clicks, counted.item_exposure))
    return Tally(*(sums.sum(0) for sums in scored))
