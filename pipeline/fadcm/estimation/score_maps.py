"""Surfaces whose scores come from another model, and the maps that put them on the main surface's scale."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fadcm.decision import thresholds
from fadcm.estimation.score_scale import scale_of
from fadcm.serving.scores import ScoreMap
from fadcm.sessions.sample import Sample, as_scores

_QUARTILES = (0.25, 0.5, 0.75)


def have_one_scale(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether the median of each set of scores lies between the other's quartiles."""
    a, b = (np.quantile(score, _QUARTILES) for score in (one, other))
    return bool(a[0] <= b[1] <= a[2] and b[0] <= a[1] <= b[2])


def _clicks_explain_the_gap(sample: Sample, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two sets of rows differ in score as they do in click rate, if scores are probabilities or logits."""
    medians = np.array([np.median(sample.score[rows]) for rows in (one, other)], float)
    levels = np.log(medians) if (medians > 0).all() else medians
    gap = levels[0] - levels[1] - np.log(sample.click[one].mean() / sample.click[other].mean())
    return bool(abs(gap) < thresholds.SCALE_TOLERANCE)


def score_maps(sample: Sample) -> dict[int, ScoreMap]:
    """By surface. A map matches the quantiles of the surface's scores to those of the main surface."""
    has_score = np.isfinite(sample.score)
    usable = []
    for surface in range(int(sample.surface.max()) + 1):
        rows = np.flatnonzero(has_score & (sample.surface == surface))
        if sample.click[rows].sum() >= thresholds.MIN_EVENTS and np.ptp(
            np.quantile(sample.score[rows], [0.01, 0.99])
        ):
            usable.append((surface, rows))
    maps = {}
    for surface, rows in usable[1:]:
        main = usable[0][1]
        if not (
            have_one_scale(sample.score[main], sample.score[rows])
            or _clicks_explain_the_gap(sample, main, rows)
        ):
            common, own = (scale_of(sample.score[each], sample.click[each]) for each in (main, rows))
            maps[surface] = ScoreMap(own.knots, np.interp(own.at, common.at, common.knots))
    return maps


def on_one_scale(score: np.ndarray, surface: np.ndarray, maps: Mapping[int, ScoreMap]) -> np.ndarray:
    for number, score_map in maps.items():
        score = np.where(surface == number, as_scores(score_map.of(score)), score)
    return score
