"""Observed against predicted clicks and exits on held-out data, overall and by group."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from fadcm.decision.evidence import HoldoutErrors, Residual
from fadcm.decision.thresholds import MIN_EVENTS
from fadcm.stats.clustered import cluster_variance
from fadcm.validation.holdout import FITTED, GLOBAL, PAPER, PER_ITEM, Forecast, Holdout

_Groups = Mapping[str, tuple[float, float]]  # half-open ranges, by description
_POSITIONS = {
    "in the first 3 positions": (0, 3),
    "in positions 4 to 10": (3, 10),
    "after the 10th": (10, math.inf),
}
_COUNTS = {
    "on the first item of a category": (0, 0.5),
    "on the second and third": (0.5, 2.5),
    "on later ones": (2.5, math.inf),
}
_NUMBERS = {"the first": (0, 1), "the second and third": (1, 3), "later ones": (3, math.inf)}
_SCORES = ("click_log_loss", "click_perplexity", "exit_log_loss")
_LABELS = {"split": pl.String, "model": pl.String, "impressions": pl.Int64}


def _variance_of_sum(values: np.ndarray, user: np.ndarray) -> float:
    """The variance of the sum: clustered by user, or unclustered if that is larger."""
    centred = values - values.mean()
    return max(cluster_variance(centred, user), cluster_variance(centred))


def _residual(forecast: Forecast, noise: float) -> Residual:
    happened, probability, user = forecast
    if len(probability) < MIN_EVENTS:
        return Residual(0, 0, math.inf)
    variance = max(_variance_of_sum(happened - probability, user), probability @ (1 - probability) + 1)
    error = noise * math.sqrt(variance) / len(probability)
    return Residual(float(happened.mean()), max(float(probability.mean()), 1e-9), error)


def _by_group(forecast: Forecast, noise: float, value: np.ndarray, groups: _Groups) -> dict[str, Residual]:
    return {
        name: _residual(forecast.where((low <= value) & (value < high)), noise)
        for name, (low, high) in groups.items()
    }


def _deciles(probability: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(probability, np.arange(1, 10) / 10), probability)


def _losses(ours: Forecast, theirs: Forecast) -> Residual:
    our_loss = ours.loss
    their_loss = theirs.loss
    error = math.sqrt(_variance_of_sum(our_loss - their_loss, ours.user)) / len(our_loss)
    return Residual(float(our_loss.mean()), float(their_loss.mean()), error)


def holdout_errors(holdout: Holdout) -> HoldoutErrors:
    noise = holdout.noise
    ours = holdout.of_catalogue[FITTED]
    decile = _deciles(ours.probability)
    has_pages = holdout.test.size.max() > 1
    by_click = {"g": (1, 2), "q": (0, 1)}
    if has_pages:
        by_click = {"loading the next page after a click": (1, 2), "loading it after no click": (0, 1)}
    unit = "pages" if has_pages else "items"
    by_number = {f"continuation from {name} of a session's {unit}": ends for name, ends in _NUMBERS.items()}
    return HoldoutErrors(
        name=holdout.name,
        catalogue_clicks=_residual(ours, noise),
        clicks=_residual(holdout.clicks, noise),
        clicks_by_position=_by_group(holdout.clicks, noise, holdout.place, _POSITIONS),
        clicks_by_count=_by_group(holdout.clicks, noise, holdout.category_count, _COUNTS),
        clicks_by_decile=tuple(_residual(ours.where(decile == number), noise) for number in range(10)),
        losses={model: _losses(ours, holdout.of_catalogue[model]) for model in (GLOBAL, PER_ITEM, PAPER)},
        exits=_residual(holdout.next_pages, noise),
        exits_by_click=_by_group(holdout.next_pages, noise, holdout.had_click, by_click),
        exits_by_number=_by_group(holdout.next_pages, noise, holdout.number, by_number),
    )


def score_table(holdout: Holdout | None = None) -> pl.DataFrame:
    """Each model's held-out log loss. Without a holdout, the table is empty."""
    rows = []
    if holdout:
        for model, forecast in holdout.of_catalogue.items():
            loss = float(forecast.loss.mean())
            rows.append(
                (holdout.name, model, len(forecast.user), loss, math.exp(loss), holdout.exit_losses[model])
            )
    return pl.DataFrame(rows, _LABELS | dict.fromkeys(_SCORES, pl.Float64), orient="row")


def reliability_table(holdout: Holdout | None = None) -> pl.DataFrame:
    """Observed and predicted click rates, by decile of the prediction. Without a holdout, the table is empty."""
    rows = []
    if holdout:
        for model in (PAPER, FITTED):
            happened, probability, _ = holdout.of_catalogue[model]
            decile = _deciles(probability)
            sums = zip(
                *(np.bincount(decile, each).tolist() for each in (None, probability, happened)), strict=True
            )
            rows += [
                (holdout.name, model, n, predicted / n, clicks / n) for n, predicted, clicks in sums if n
            ]
    return pl.DataFrame(rows, _LABELS | dict.fromkeys(("predicted", "observed"), pl.Float64), orient="row")
