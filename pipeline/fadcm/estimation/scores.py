"""How well the ranker's scores predict clicks."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.stats.estimate import Z_95, Estimate


def auc(score: np.ndarray, click: np.ndarray) -> Estimate:
    """The probability that a click has a higher score than a skip. The CI uses the variance under no association."""
    clicks = int(click.sum())
    skips = len(click) - clicks
    if not clicks or not skips:
        return Estimate()
    value = float((pl.Series(score).rank().to_numpy()[click].mean() - (clicks + 1) / 2) / skips)
    margin = Z_95 * float(np.sqrt((1 / clicks + 1 / skips) / 12))
    return Estimate(value, value - margin, value + margin)
