"""What a sample shows of the ranker's scores themselves."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision.thresholds import MIN_SCORE_PAIRS, MIN_SORTED_SHARE
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import Z_95, Estimate

_APART = (1, 2, 3, 5)  # the distances at which items are paired


def auc(score: np.ndarray, click: np.ndarray) -> Estimate:
    """The chance that a click has a higher score than a skip. The interval is that of no link between them."""
    clicks = int(click.sum())
    skips = len(click) - clicks
    if not clicks or not skips:
        return Estimate()
    value = float((pl.Series(score).rank().to_numpy()[click].mean() - (clicks + 1) / 2) / skips)
    margin = Z_95 * float(np.sqrt((1 / clicks + 1 / skips) / 12))
    return Estimate(value, value - margin, value + margin)


def explains_the_order(sample: Sample) -> bool:
    """Whether unshuffled pages mostly run from the highest score down. True where the log cannot show otherwise."""
    page = np.cumsum(sample.begins_page, dtype=np.int32)
    is_usable = np.isfinite(sample.score) & ~sample.is_randomized & (sample.size == 1)
    falls = pairs = 0
    for distance in _APART:
        is_pair = (page[distance:] == page[:-distance]) & is_usable[distance:] & is_usable[:-distance]
        falls += int((is_pair & (sample.score[distance:] <= sample.score[:-distance])).sum())
        pairs += int(is_pair.sum())
    return pairs < MIN_SCORE_PAIRS or falls >= MIN_SORTED_SHARE * pairs
