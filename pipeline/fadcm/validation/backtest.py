"""The backtest: choose a list on the earlier days, and compare its items' last-day clicks with the prediction.

The model's terms, the fatigue curve, the half-life, the prior, the catalogue and the list are all chosen without
the last day.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import numbered, ratio
from fadcm.decision.backtest import has_power
from fadcm.decision.evidence import Backtest
from fadcm.decision.thresholds import MIN_EXPECTED_IMPRESSIONS
from fadcm.estimation.turnover import ended_items
from fadcm.model.arrays import arrays_of
from fadcm.model.optimum import optimal_sequence
from fadcm.model.request import catalogue_request
from fadcm.model.reward import click_probabilities
from fadcm.sessions.sample import Sample
from fadcm.settings import Settings
from fadcm.stats.clustered import cluster_variance
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric
from fadcm.validation.holdout import Holdout, catalogue_among

_DAMPING = 20  # predicted clicks; an item with fewer is weighted below its share of the list's clicks


class BacktestRun(NamedTuple):
    evidence: Backtest
    items: np.ndarray  # those chosen, by the sample's numbers
    table: pl.DataFrame  # a row for each


def _choose(holdout: Holdout, sample: Sample, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The list that the earlier days recommend, and each item's share of its expected clicks."""
    is_early = sample.day > 0
    ended = ended_items(sample.item[is_early], sample.session_age[is_early], len(holdout.items.trend))
    catalogue = catalogue_among(sample, is_early & ~ended[sample.item], settings)
    if catalogue.is_empty():
        return np.zeros(0, np.int64), np.zeros(0)
    items = catalogue["item"].to_numpy()
    codes, category = numbered(catalogue["category"].cast(pl.Int64).to_numpy())
    names = [holdout.test.design.categories[code] for code in codes]
    request = catalogue_request(holdout.items.relevance[items], category)
    world = arrays_of(holdout.behaviour, request, min(settings.max_length or len(items), len(items)), names)
    best = optimal_sequence(world)
    clicks = click_probabilities(world, best)
    return items[best], clicks / clicks.sum()


def _observed_share(holdout: Holdout, item: np.ndarray, weight: np.ndarray) -> Estimate:
    """Observed over predicted clicks, weighted by item. The CI covers the uncertainty of both."""
    clicked, probability, user = holdout.clicks
    predicted = np.bincount(item, probability, len(weight))
    total = weight @ predicted
    if total <= 0:
        return Estimate()
    of_users = cluster_variance(weight[item] * (clicked - probability), user)
    of_clicks = max(of_users, weight**2 @ predicted / 2)  # few clicks bias the sandwich low
    of_estimates = (weight * predicted) ** 2 @ holdout.items.relative_variance
    found = symmetric(float(weight[item] @ clicked), float(of_clicks + of_estimates), len(np.unique(user)))
    return found.scaled(float(1 / total / min(1.0, holdout.click_level)))


def run_backtest(holdout: Holdout, sample: Sample, settings: Settings) -> BacktestRun | None:
    """Run the backtest on the last-day holdout. None if the earlier days give no list.

    Predictions are for the impressions that the items really got that day. Each item is weighted by its share of
    the list's expected clicks.
    """
    items, part = _choose(holdout, sample, settings)
    if not len(items):
        return None
    count = len(holdout.items.trend)
    item = sample.item[holdout.test.row]
    clicked, probability, _ = holdout.clicks
    shown, real, predicted = (
        np.bincount(item, values, count)[items] for values in (None, clicked, probability)
    )
    day_before = sample.item[sample.day == 1]
    expected = np.bincount(day_before, minlength=count)[items] * len(item) / max(len(day_before), 1)
    is_gone = (shown == 0) & (expected >= MIN_EXPECTED_IMPRESSIONS)

    weight = np.zeros(count)
    weight[items] = part / (predicted + _DAMPING)
    observed_share = _observed_share(holdout, item, weight)
    if not has_power(observed_share):  # the top items had too few impressions, so weight all items equally
        weight[items] = 1
        observed_share = _observed_share(holdout, item, weight)
    table = pl.DataFrame(
        {
            "rank": np.arange(len(items)) + 1,
            "impressions": shown,
            "predicted_clicks": predicted,
            "clicks": real.astype(np.int64),
            "predicted_rate": ratio(predicted, shown),
            "click_rate": ratio(real, shown),
        }
    )
    table = table.with_columns(
        pl.when(pl.col("impressions") > 0).then(pl.col("predicted_rate", "click_rate"))
    )
    return BacktestRun(Backtest(observed_share, float(part @ is_gone)), items, table)
