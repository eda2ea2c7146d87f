"""Diagnostics of the ranker's scores: their AUC, and whether pages are sorted by them."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision.thresholds import MIN_SCORE_PAIRS, MIN_SORTED_SHARE
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import Z_95, Estimate

_APART = (1, 2, 3, 5)  # the distances at which items are paired


def auc(score: np.ndarray, click: np.ndarray) -> Estimate:
    """The probability that a click has a higher score than a skip. The CI uses the variance under no association."""
    clicks = int(click.sum())
    skips = len(click) - clicks
    if not clicks or not skips:
        return Estimate()
    value = float((pl.Series(score).rank().to_numpy()[click].mean() - (clicks + 1) / 2) / skips)
    margin = Z_95 * float(np.sqrt((1 / clicks + 1 / skips) / 12))
    return Estimate(value, value - margin, value + margin)


def explains_the_order(sample: Sample) -> bool:
    """Whether unshuffled pages are mostly sorted by descending score. True if there are too few to tell."""
    page = np.cumsum(sample.begins_page, dtype=np.int32)
    is_usable = np.isfinite(sample.score) & ~sample.is_randomized & (sample.size == 1)
    falls = pairs = 0
    for distance in _APART:
        is_pair = (page[distance:] == page[:-distance]) & is_usable[distance:] & is_usable[:-distance]
        falls += int((is_pair & (sample.score[distance:] <= sample.score[:-distance])).sum())
        pairs += int(is_pair.sum())
    return pairs < MIN_SCORE_PAIRS or falls >= MIN_SORTED_SHARE * pairs
