"""How the items above change an item's clicks: by a factor exp(β·x), with the x of `items_above`.

It is a multiplicative structural mean model, fitted by g-estimation. With the right β, c·exp(-β·x) no longer depends
on x, which the shuffle alone decided. So β solves

    Σ x (c·exp(-β·x) - r) = β

however wrong the click model r is: r only reduces variance. The right side is a standard normal prior, which keeps a
coefficient at 0 if its x never varies. The solution minimises a convex function, and Newton's method finds it.

Robins (1994), "Correcting for non-compliance in randomized trials using structural nested mean models".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import chdtri

from fadcm.decision.thresholds import STRICT
from fadcm.off_policy.click_model import ClickModel
from fadcm.off_policy.items_above import FEATURES, ItemsAbove
from fadcm.off_policy.outcome import OUTCOME
from fadcm.store.parts import user_hash

FITTED_ROWS = 1_000_000  # a larger log is subsampled by user hash
LEAST_CLICKS = 100
_LONGEST_STEP = 0.5
_MAX_STEPS = 100


def _is_fitted(rows: pl.DataFrame, share: float) -> np.ndarray:
    """Subsample users by their hash's last bits, since its first ones choose the bucket."""
    return user_hash(rows["user"].to_numpy()) % np.uint64(2**32) < share * 2**32


def fitted_share(rows: int) -> float:
    return min(1.0, FITTED_ROWS / max(rows, 1))


def _observed(rows: pl.DataFrame, model: ClickModel) -> tuple[np.ndarray, np.ndarray]:
    """The outcome c and the prediction r, minus the floor and in the click model's units."""
    scaled = (rows.select(OUTCOME, "predicted_shown").to_numpy() - model.outcome.floor) / model.unit
    return scaled[:, 0], scaled[:, 1]


def observations_of(rows: pl.DataFrame, model: ClickModel, share: float) -> np.ndarray:
    """(rows, 2 + FEATURES) c, r and x for the rows of the subsampled users."""
    rows = model.predict(rows.filter(_is_fitted(rows, share))).sort("page", "position")
    above = ItemsAbove(rows)
    return np.column_stack([*_observed(rows, model), above.features(above.position, above.position)])


def _rejects_no_interaction(observations: np.ndarray) -> bool:
    """Only the shuffle decides x, so its products with the residuals are uncorrelated, also within a user."""
    terms = observations[:, 2:] * (observations[:, 0] - observations[:, 1])[:, None]
    score = terms.sum(0)
    return bool(score @ np.linalg.pinv(terms.T @ terms) @ score > chdtri(FEATURES, STRICT.alpha))


class InteractionModel(NamedTuple):
    coefficients: np.ndarray  # β
    inverse_hessian: np.ndarray
    share: float  # of the users, on whom it was fitted
    is_significant: bool  # whether the items above change clicks at all, by a score test of β = 0

    @classmethod
    def of(cls, observations: np.ndarray, share: float) -> InteractionModel | None:
        """Fit it to the `observations_of` all buckets. None with too few clicks, or if the fit does not converge."""
        clicks = observations[:, 0]
        if clicks.sum() < LEAST_CLICKS:
            return None
        expected = observations[:, 1] @ observations[:, 2:]
        features = observations[clicks > 0, 2:]
        clicks = clicks[clicks > 0]
        is_significant = _rejects_no_interaction(observations)
        coefficients = np.zeros(FEATURES)
        for _ in range(_MAX_STEPS):
            cleaned = clicks * np.exp(-features @ coefficients)
            inverse_hessian = np.linalg.inv((features.T * cleaned) @ features + np.eye(FEATURES))
            step = inverse_hessian @ (cleaned @ features - expected - coefficients)
            length = np.abs(step).max()
            coefficients = coefficients + step / max(1.0, length / _LONGEST_STEP)
            if length < 1e-10:
                return cls(coefficients, inverse_hessian, share, is_significant)
        return None

    def predict(self, rows: pl.DataFrame, model: ClickModel) -> pl.DataFrame:
        """Sorts the rows of `ClickModel.predict` by page and position, and adds these columns.

        predicted_ranked    r·exp(β·x) where the ranking puts the row, if that position counts; with the floor
        residual_ranked     c - r·exp(β·x) as shown, rescaled to the items that the ranking would put above the row
        predicted_slope_j, residual_slope_j     their derivatives by β_j
        influence_j         the row's contribution to the estimation error of β_j
        """
        rows = rows.sort("page", "position")
        above = ItemsAbove(rows)
        place = above.ranked_places()
        as_shown = above.features(above.position, above.position)
        as_ranked = above.features(place, place)
        held_in_place = above.features(place, above.position)
        clicks, expected = _observed(rows, model)
        cleaned = clicks * np.exp(-as_shown @ self.coefficients)
        factor = model.unit * np.exp(held_in_place @ self.coefficients)
        residual = factor * (cleaned - expected)
        is_counted = place < model.top
        predicted = is_counted * model.positions["rate"].to_numpy()[place] * rows["ratio"].to_numpy()
        predicted *= model.unit * np.exp(as_ranked @ self.coefficients)
        influence = (as_shown @ self.inverse_hessian).T * (cleaned - expected) * _is_fitted(rows, self.share)
        columns = {
            "predicted_ranked": predicted + is_counted * model.outcome.floor,
            "residual_ranked": residual,
        }
        for j in range(FEATURES):
            columns[f"predicted_slope_{j}"] = predicted * as_ranked[:, j]
            columns[f"residual_slope_{j}"] = (
                residual * held_in_place[:, j] - factor * cleaned * as_shown[:, j]
            )
            columns[f"influence_{j}"] = influence[j]
        return rows.hstack(pl.DataFrame(columns))
