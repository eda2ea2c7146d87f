"""Puts a ranker's scores on the scale that the calibration was learned on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class ScoreRange(NamedTuple):
    """Scores outside it are on another scale than the learned one, such as percentages for probabilities."""

    low: float
    high: float

    @classmethod
    def around(cls, knots: np.ndarray) -> ScoreRange:
        """Wide enough for a service's rare extreme requests.

        Up to a third of the `knots` lie below the logged scores, and may be negative where no score is.
        """
        if (low_score := float(knots[len(knots) // 3])) > 0:
            return cls(low_score / 10, 2.5 * float(knots[-1]))
        margin = 0.35 * float(knots[-1] - np.median(knots))
        return cls(float(knots[0]) - margin, float(knots[-1]) + margin)

    def excludes(self, score: float) -> bool:
        """A masked candidate has the score minus infinity on any scale."""
        return score > self.high or -np.inf < score < self.low


class ScoreMap(NamedTuple):
    """A piecewise linear map from one surface's scores to the common scale."""

    own: np.ndarray
    common: np.ndarray

    def of(self, scores: np.ndarray) -> np.ndarray:
        return np.where(scores > -np.inf, np.interp(scores, self.own, self.common), -np.inf)


class ScoreFatigue(NamedTuple):
    """The fatigue that a ranker has already put into its scores, by the same-category count before the page."""

    rate: float = 0.0
    # Whether the score is multiplied by exp(-rate · count). Otherwise rate · count is subtracted.
    is_factor: bool = True

    def removed(self, scores: np.ndarray, category_count: np.ndarray) -> np.ndarray:
        change = self.rate * category_count
        return scores * np.exp(change.clip(-50, 50)) if self.is_factor else scores + change

    def restored(self, scores: np.ndarray, category_count: np.ndarray) -> np.ndarray:
        return self._replace(rate=-self.rate).removed(scores, category_count)
