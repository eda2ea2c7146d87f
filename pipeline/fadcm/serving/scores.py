"""Puts a ranker's scores on the scale that the calibration was learned on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class ScoreMap(NamedTuple):
    """A piecewise linear map from one surface's scores to the common scale."""

    own: np.ndarray
    common: np.ndarray

    def of(self, scores: np.ndarray) -> np.ndarray:
        return np.where(scores > -np.inf, np.interp(scores, self.own, self.common), -np.inf)


class ScoreFatigue(NamedTuple):
    """The fatigue that a ranker has already put into its scores, by the same-category count before the page."""

    rate: float = 0.0
    is_factor: bool = (
        True  # the score is multiplied by exp(-rate · count); otherwise rate · count is subtracted
    )

    def removed(self, scores: np.ndarray, category_count: np.ndarray) -> np.ndarray:
        change = self.rate * category_count
        return scores * np.exp(change.clip(-50, 50)) if self.is_factor else scores + change

    def restored(self, scores: np.ndarray, category_count: np.ndarray) -> np.ndarray:
        return self._replace(rate=-self.rate).removed(scores, category_count)
