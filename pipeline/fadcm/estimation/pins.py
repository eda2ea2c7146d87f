"""Finds slots that look pinned: the scores order the rest of the page, but not them."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import ratio
from fadcm.decision import thresholds
from fadcm.estimation.logged_order import pairs_of
from fadcm.sessions.sample import Sample

_MAX_SHARE_OF_SLOTS = 1 / 3


def _without_scores(sample: Sample) -> list[int]:
    rows = np.bincount(sample.slot, (sample.size == 1) & ~sample.is_pinned)
    scored = np.bincount(sample.slot, (sample.size == 1) & np.isfinite(sample.score))
    share = ratio(scored, rows)
    is_common = rows >= thresholds.MIN_SCORE_PAIRS
    if not is_common.any():
        return []
    return np.flatnonzero(
        is_common & (share < thresholds.MIN_SCORED_SHARE * np.median(share[is_common]))
    ).tolist()


def _out_of_order(sample: Sample) -> list[int]:
    """Set slots aside one by one, the most disordered first, and stop where that has paid off most."""
    pairs = pairs_of(sample)
    is_telling = (pairs.repeats >= 0).all(0)  # avoiding repeats cannot have put the earlier item first
    slots = sample.slot[np.array([pairs.earlier, pairs.later])[:, is_telling]]
    is_inverted = pairs.lead[is_telling] < 0
    found: list[int] = []
    costs = []
    while len(is_inverted) >= thresholds.MIN_SCORE_PAIRS:
        disorder = is_inverted.mean() + thresholds.MIN_AGREEMENT_GAIN
        costs.append(disorder / thresholds.PINNED_DISORDER ** len(found))
        if not is_inverted.any() or len(found) + 1 > _MAX_SHARE_OF_SLOTS * (int(sample.slot.max()) + 1):
            break
        found.append(int(np.bincount(slots[:, is_inverted].ravel()).argmax()))
        is_left = (slots != found[-1]).all(0)
        slots = slots[:, is_left]
        is_inverted = is_inverted[is_left]
    return found[: int(np.argmin(costs))] if costs else []


def slots_that_look_pinned(sample: Sample) -> tuple[int, ...]:
    """Counted from 0. The rows that the log itself marks as pinned must have no score."""
    if not (sample.has_scores and sample.is_ordered):
        return ()
    return tuple(sorted({*_without_scores(sample), *_out_of_order(sample)}))
