"""Each item's current relevance, estimated from some of a sample's impressions.

    click probability = exposure · day effect · popularity trend · v,     v ~ Beta prior

Older days' clicks and exposure are down-weighted, if that predicts held-out days better.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fadcm.estimation.popularity_trend import popularity_trend
from fadcm.estimation.recency import choose_half_life, day_levels, day_weights
from fadcm.estimation.relevance import Prior, fit_prior

_ITEMS_FOR_DAY_EFFECTS = 2000


class Exposed(NamedTuple):
    """Impressions, each with its exposure under the click model."""

    item: np.ndarray
    day: np.ndarray  # 0 for the latest of them
    click: np.ndarray
    exposure: np.ndarray  # the click probability, divided by the item's relevance

    def where(self, keep: np.ndarray) -> Exposed:
        return Exposed._make(column[keep] for column in self)


@dataclass(frozen=True)
class LearnedItems:
    clicks: np.ndarray  # (items,) weighted by day
    exposure: np.ndarray  # weighted by day, and multiplied by the day effects and the trend
    trend: np.ndarray
    prior: Prior  # of relevance divided by the trend
    half_life: int | None
    weights: np.ndarray  # (days,)
    levels: np.ndarray  # (days,) the day effects on clicks

    @property
    def relevance(self) -> np.ndarray:
        return (self.trend * self.prior.shrink(self.clicks, self.exposure)).clip(max=1)

    @property
    def relative_variance(self) -> np.ndarray:
        """The posterior variance of each item's relevance, divided by its squared mean."""
        hits, misses = self.prior.posterior(self.clicks, self.exposure)
        return misses / hits / (hits + misses + 1)


def _by_day(rows: Exposed, days: int) -> tuple[np.ndarray, np.ndarray]:
    """(items, days) tables of clicks and exposure, for the most-shown items."""
    shown = np.bincount(rows.item)
    count = min(len(shown), _ITEMS_FOR_DAY_EFFECTS)
    rank = np.full(len(shown), count, np.int32)
    rank[np.argsort(-shown, kind="stable")[:count]] = np.arange(count)
    cell = rank[rows.item] * days + rows.day
    clicks = np.bincount(cell[rows.click], minlength=(count + 1) * days).astype(float)
    exposure = np.bincount(cell, rows.exposure, (count + 1) * days)
    return clicks.reshape(-1, days)[:count], exposure.reshape(-1, days)[:count]


def learn_items(rows: Exposed, items: int, recent: int | None = None) -> LearnedItems:
    """Estimate relevance at the click level of the last `recent` days. If that is None, time is ignored."""
    days = int(rows.day.max(initial=0)) + 1
    levels = np.ones(days)
    half_life = None
    if recent and days > 1:
        clicks, exposure = _by_day(rows, days)
        levels = day_levels(clicks, exposure, recent)
        half_life = choose_half_life(clicks, exposure * levels)
    weights = day_weights(half_life, days)
    weight = weights[rows.day]
    clicks = np.bincount(rows.item[rows.click], weight[rows.click], items)
    impressions = np.bincount(rows.item, weight, items)
    weight *= levels[rows.day]
    exposure = np.bincount(rows.item, weight * rows.exposure, items)
    trend = popularity_trend(clicks, exposure, impressions)
    return LearnedItems(
        clicks, exposure * trend, trend, fit_prior(clicks, exposure * trend), half_life, weights, levels
    )
