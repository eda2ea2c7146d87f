"""Whether the ranker shows items at the hours when they do best, so that their click rates overstate other hours."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import ratio
from fadcm.estimation.fitting.regression import centred, slope_within
from fadcm.estimation.strata import most_common, shown_alike
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import Estimate

_DAY = 86_400
_PARTS = 6  # of a day
_DAYS = 16  # further days wrap around
_ITEMS = 400
_DAMPING = 5  # a pseudo-count of impressions


def _timeliness(item: np.ndarray, age: np.ndarray) -> np.ndarray:
    """For each row, log(observed / expected) impressions of its item at that time of day, on the other days."""
    where = (age // _DAY % _DAYS, age % _DAY * _PARTS // _DAY, item)
    shape = (_DAYS, _PARTS, _ITEMS)
    shown = np.bincount(np.ravel_multi_index(where, shape), minlength=np.prod(shape)).reshape(shape)
    even = shown.sum(1, keepdims=True) * ratio(shown.sum(2, keepdims=True), shown.sum((1, 2), keepdims=True))
    return np.log((shown.sum(0) - shown + _DAMPING) / (even.sum(0) - even + _DAMPING))[where]


def hourly_lift(sample: Sample) -> Estimate:
    """The approximate share of the most-shown items' clicks due to timing, controlling for position and fatigue."""
    item = most_common(sample.item, _ITEMS)
    rows = np.flatnonzero(item >= 0)
    item = item[rows]
    click = sample.click[rows]
    timeliness = _timeliness(item, sample.session_age[rows].astype(np.int64))
    slope = slope_within(timeliness, click, shown_alike(sample, rows, item), sample.fold[rows])
    return slope.scaled(float(centred(timeliness, item).var() / max(click.mean(), 1e-9)))
