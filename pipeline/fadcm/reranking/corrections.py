"""Re-rankers between one that takes the scores as they are, and one that corrects them fully by clicks."""

from __future__ import annotations

from typing import Any

import numpy as np

from fadcm.estimation.score_scale import BELOW_THE_LOG


def _towards_proportional(scores: np.ndarray, log_probabilities: np.ndarray) -> np.ndarray:
    """What to add to a calibration so that relevance is proportional to a positive score, or to a higher power."""
    if scores[0] <= 0:
        return np.zeros(len(scores))
    logged = slice(len(BELOW_THE_LOG), None)
    log_score = np.log(scores) - np.log(scores[logged]).mean()
    elasticity = log_score[logged] @ log_probabilities[logged] / (log_score[logged] @ log_score[logged])
    return log_probabilities[logged].mean() + max(elasticity, 1) * log_score - log_probabilities


def with_share_of_corrections(document: dict[str, Any], share: float) -> dict[str, Any]:
    """Apply this share, in logarithms, of what a re-ranker with a calibration has learned against the scores."""
    calibration = document["calibration"]
    scores, log_probabilities = (np.array(calibration[name]) for name in ("scores", "log_chances"))
    log_probabilities += (1 - share) * _towards_proportional(scores, log_probabilities)
    corrections = dict(calibration["corrections"])
    for part in ("categories", "items"):
        corrections[part] = {
            name: float(f"{factor**share:.4g}") for name, factor in corrections[part].items() if share
        }
    changed = {"log_chances": log_probabilities.round(5).tolist(), "corrections": corrections}
    return document | {"calibration": calibration | changed}
