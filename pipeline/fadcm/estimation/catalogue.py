"""The catalogue's click rates, and its relevance corrected for fatigue, position bias and unexamined items."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse

from fadcm._arrays import ratio
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.item_learning import Exposed, LearnedItems
from fadcm.estimation.logged import logged_orders
from fadcm.estimation.prior_shape import MOST_ITEMS
from fadcm.estimation.relevance import Prior
from fadcm.sessions.items import Items, best_of_each_category
from fadcm.sessions.passes import Sampled
from fadcm.stats.clustered import covariance_from_moments, ratio_influence, small_sample_factor
from fadcm.stats.intervals import effective_size, proportion


def _effective_impressions(sums: Mapping[str, int]) -> float:
    """How many independent impressions would give the item's click rate the same variance."""
    influence = ratio_influence("c", "n", sums["c"], sums["n"])
    variance = covariance_from_moments(influence, influence, sums) * small_sample_factor(sums["users"])
    return float(min(effective_size(sums["c"] / max(sums["n"], 1), variance, sums["users"]), sums["n"]))


def _by_item(sums: pl.DataFrame, items: int) -> pl.DataFrame:
    """Sum by item and add `size`, the effective sample size: one user's repeat impressions are correlated."""
    rows = pl.DataFrame({"item": np.arange(items, dtype=np.int32)})
    sums = (
        rows.join(sums.drop("is_outlier").group_by("item").sum(), on="item", how="left")
        .fill_null(0)
        .sort("item")
    )
    sizes = [_effective_impressions(row) for row in sums.iter_rows(named=True)]
    return sums.with_columns(size=pl.Series(sizes, dtype=pl.Float64))


@dataclass(frozen=True)
class Catalogue:
    items: pl.DataFrame  # see catalogue.sql
    sums: pl.DataFrame  # over all users
    ordinary: pl.DataFrame  # the same without outlier users
    size: np.ndarray  # each item's effective number of independent impressions
    click_rate: np.ndarray  # in those impressions
    cells: scipy.sparse.csr_array  # (items, cells); times the cells' factors, each item's mean exposure
    trend: np.ndarray  # see `popularity_trend`
    prior: Prior  # of relevance divided by the trend
    best_known: tuple[np.ndarray, np.ndarray]  # clicks and exposure of the sample's most-shown items
    logged: np.ndarray  # see `logged_orders`

    def posterior(self, factor: np.ndarray, prior: Prior | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The Beta posterior of each item's relevance divided by its trend. `factor` is `StepTables.factor`."""
        exposure = self.size * (self.cells @ factor) * self.trend
        return (prior or self.prior).posterior(self.size * self.click_rate, exposure)

    def with_trend(self, values: np.ndarray) -> np.ndarray:
        return (self.trend * values).clip(max=1)

    def relevance(self, factor: np.ndarray) -> np.ndarray:
        hits, misses = self.posterior(factor)
        return self.with_trend(hits / (hits + misses))

    def noise_share(self, factor: np.ndarray) -> float:
        """The share of the variance between its items' relevance that is posterior uncertainty."""
        if len(self.items) < 2:
            return 0.0
        hits, misses = self.posterior(factor)
        mean = self.relevance(factor)
        noise = np.mean(mean**2 * misses / hits / (hits + misses + 1))
        return float(noise / (mean.var() + noise))

    def table(self, factor: np.ndarray) -> pl.DataFrame:
        rates = zip(self.items["click_rate"], self.sums["size"], self.sums["users"], strict=True)
        intervals = [proportion(*rate) for rate in rates]
        return self.items.drop("item").with_columns(
            low=pl.Series([interval.low for interval in intervals], dtype=pl.Float64),
            high=pl.Series([interval.high for interval in intervals], dtype=pl.Float64),
            fitted_relevance=pl.Series(self.relevance(factor), dtype=pl.Float64),
        )


def rows_in(catalogue: pl.DataFrame, item_keys: np.ndarray) -> np.ndarray:
    """For each item of the sample, its row in the catalogue, or -1."""
    keys = pl.Series(item_keys)
    return keys.replace_strict(
        catalogue["item"], range(len(catalogue)), default=-1, return_dtype=pl.Int64
    ).to_numpy()


def still_shown(items: Items, item_keys: np.ndarray, ended: np.ndarray, per_category: int) -> pl.DataFrame:
    """The catalogue, with reserve items in place of the sample's items that have `ended` (are no longer shown)."""
    key = pl.col("item")
    has_ended = key.is_in(item_keys[ended].tolist())
    if not items.catalogue.select(has_ended.any()).item():
        return items.catalogue
    is_known = key.is_in(items.catalogue["item"].to_list()) | pl.Series(
        np.isin(items.reserves["item"], item_keys)
    )
    return best_of_each_category(items.reserves.filter(is_known & ~has_ended), per_category)


def weigh_catalogue(
    items: pl.DataFrame,
    sums: pl.DataFrame,
    sampled: Sampled,
    fit: UserFit,
    exposed: Exposed,
    learned: LearnedItems,
) -> Catalogue:
    """Gather each catalogue item's clicks and exposure, from which its relevance is estimated.

    `sums` come from `catalogue_sums`, and `exposed` holds the fit's rows. An item's clicks are from the whole log,
    and its mean exposure from the sample. If older days are down-weighted, both are from the sample, since only it
    records the day.
    """
    count = len(items)
    cell = fit.data.observations.cell
    factor = fit.tables.factor
    row_of_item = rows_in(items, sampled.item_keys)
    rows = np.flatnonzero((row_of_item >= 0)[exposed.item])
    ours = exposed.where(rows)
    row = row_of_item[ours.item]
    weight = learned.weights[ours.day]
    shown = np.bincount(row, weight, count)
    per_factor = ours.exposure * learned.levels[ours.day] / factor[cell[rows]]
    cells = scipy.sparse.csr_array(
        (per_factor * weight / shown[row], (row, cell[rows])), (count, len(factor))
    )
    if not shown.all():  # an item missing from the sample is assumed to have the average exposure
        usual = np.bincount(cell, exposed.exposure / factor[cell], len(factor)) / len(cell)
        cells += scipy.sparse.csr_array(shown[:, None] == 0) @ scipy.sparse.csr_array(usual[None])

    ordinary = _by_item(sums.filter(~pl.col("is_outlier")), count)
    size, clicks, impressions = (ordinary[name].to_numpy().astype(float) for name in ("size", "c", "n"))
    if learned.half_life:
        size = ratio(size, impressions) * shown
        clicks = np.bincount(row, weight * ours.click, count)
        impressions = shown
    trend = np.ones(count)
    trend[row] = learned.trend[ours.item]
    most = np.argsort(-learned.exposure, kind="stable")[:MOST_ITEMS]
    session = np.cumsum(sampled.sample.begins_session, dtype=np.int32)[fit.data.row[rows]]
    return Catalogue(
        items=items,
        sums=_by_item(sums, count),
        ordinary=ordinary,
        size=size,
        click_rate=ratio(clicks, impressions),
        cells=cells,
        trend=trend,
        prior=learned.prior,
        best_known=(learned.clicks[most], learned.exposure[most]),
        logged=logged_orders(row, session, count),
    )
