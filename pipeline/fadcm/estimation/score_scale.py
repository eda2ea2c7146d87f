"""A transform of the score on which its calibration is nearly linear, whether it is a probability, logit or rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

_NORMAL_SCORES = np.linspace(-3, 3, 19)  # the knots lie at these quantiles of a normal distribution
BELOW_THE_LOG = np.array([12, 8, 5, 3.5, 2.5, 1.5, 0.75])
"""Extra knots for unshown candidates, in standard deviations below the lowest knot of the logged scores."""
_QUANTILE_PENALTY = 10.0  # added to χ²: quantiles cannot extrapolate below the logged scores


class ScoreScale(NamedTuple):
    knots: np.ndarray  # scores, increasing
    at: np.ndarray  # the transformed knots; logged scores have mean 0 and variance 1 on this scale

    def of(self, score: np.ndarray) -> np.ndarray:
        """Transform scores. A missing score becomes 0."""
        return np.where(np.isfinite(score), np.interp(score, self.knots, self.at), 0).astype(np.float32)


def _lack_of_fit(at: np.ndarray, clicks: np.ndarray, rows: np.ndarray) -> float:
    """The χ² of a straight line through the log click rates."""
    root = np.sqrt(clicks + 0.5)
    design = np.column_stack([root, root * at])
    target = root * np.log((clicks + 0.5) / (rows + 1))
    return float(np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2))


def scale_of(score: np.ndarray, click: np.ndarray) -> ScoreScale:
    """Choose the scale on which log click rates are most linear: the score, its logarithm or its normal quantile."""
    ordered = np.sort(score).astype(float)
    knots = np.unique(ordered[(ndtr(_NORMAL_SCORES) * len(ordered)).astype(int)])
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, score)
    clicks, rows = (np.bincount(nearest, weight, len(knots)) for weight in (click, None))
    mid_rank = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / 2
    scales = {"score": knots, "quantiles": ndtri(mid_rank / len(ordered))}
    if knots[0] > 0:
        scales["log"] = np.log(knots)

    def spread(values: np.ndarray) -> float:
        return float(np.sqrt(np.cov(values, aweights=rows, ddof=0)))

    def standard(name: str) -> np.ndarray:
        return (scales[name] - np.average(scales[name], weights=rows)) / spread(scales[name])

    best = min(
        scales,
        key=lambda name: (
            _lack_of_fit(standard(name), clicks, rows) + _QUANTILE_PENALTY * (name == "quantiles")
        ),
    )
    if best == "log":
        lower = knots[0] * np.exp(-BELOW_THE_LOG * min(spread(scales["log"]), 10))
    else:
        lower = knots[0] - BELOW_THE_LOG * spread(knots)
    at = standard(best)
    return ScoreScale(np.append(lower, knots), np.append(at[0] - BELOW_THE_LOG, at))
