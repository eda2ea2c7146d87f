"""The simulator's predicted clicks for reordered shuffled pages, to compare with the off-policy estimate."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import combined
from fadcm.decision.thresholds import MIN_BASELINE_UNITS
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.item_learning import LearnedItems, learn_items
from fadcm.model.behaviour import Behaviour
from fadcm.model.history import category_counts_in
from fadcm.model.served_pages import ServedPages, read_pages
from fadcm.model.terms.pages import PAGES
from fadcm.model.terms.term import extended
from fadcm.off_policy.estimates import OffPolicyEstimates, estimate_in_memory
from fadcm.off_policy.weights import reranked, whole_and_shuffled
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, ranks, spread, totals
from fadcm.stats.clustered import cluster_variance, clustered_mean, ratio_variance
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

TOP = 5  # `run` checks its recommended order on this many top positions


class Simulator(NamedTuple):
    """The fitted simulator, with every item of the sample rather than only the catalogue."""

    fit: UserFit
    behaviour: Behaviour
    items: LearnedItems

    @classmethod
    def of(cls, fit: UserFit, behaviour: Behaviour, sample: Sample) -> Simulator | None:
        """Build it from a fit. None unless the fitted model has pages."""
        if PAGES not in fit.form.terms:
            return None
        return cls(fit, behaviour, learn_items(fit.exposed(fit.data, sample), int(sample.item.max()) + 1))

    @property
    def relevance(self) -> np.ndarray:
        return self.items.relevance

    def predict(self, sample: Sample, pages: pl.DataFrame, top: int) -> Estimate:
        """Expected clicks per page in the `top` positions, after sorting by `score`. Ties keep their shuffled order."""
        rows = pages.sort("page", -pl.col("score").fill_null(-np.inf), "position")
        places = np.sort(pages["row"].to_numpy())
        shown = np.arange(len(sample.item))  # the row shown at each position
        shown[places] = rows["row"].to_numpy()
        is_read = np.isin(sample.user, sample.user[places])
        shown = shown[is_read]
        page_rows = bounds(sample.begins_page[is_read])
        served = ServedPages(
            pages=bounds(sample.begins_session[is_read][page_rows[:-1]]),
            rows=page_rows,
            relevance=self.relevance[sample.item[shown]] * self.fit.surface_levels[sample.surface[shown]],
            category=sample.category[shown],
        )
        on_any_surface = self.behaviour.model_copy(update={"surfaces": ()})
        probability = (
            self.fit.page_shares @ read_pages(on_any_surface, served, self.fit.data.design.categories).clicks
        )
        slot = ranks(page_rows)
        counts = np.isin(shown, places) & (slot < top)
        item, user, slot, probability = (
            values[counts] for values in (sample.item[shown], sample.user[shown], slot, probability)
        )
        count = np.count_nonzero(slot == 0)
        value = probability.sum() / count
        of_pages = ratio_variance(probability, slot == 0, user)
        of_items = np.bincount(item, probability, len(self.relevance)) ** 2 @ self.items.relative_variance
        variance = of_pages + of_items / count**2 + (value * self._click_rate_error) ** 2
        return symmetric(float(value), float(variance), len(np.unique(user)))

    @property
    def _click_rate_error(self) -> float:
        """The relative standard error of the training users' click rate."""
        log = self.fit.data.observations
        excess = np.add.reduceat(log.click - log.click.mean(), log.rows[log.pages[:-1]])
        return math.sqrt(cluster_variance(excess)) / max(int(log.click.sum()), 1)


def _category_on_page(rows: pl.DataFrame) -> np.ndarray:
    """A number for each category of each page. An item without a category is alone in one."""
    alone = np.where(rows["category"].to_numpy() == 0, np.arange(len(rows)), 0)
    return combined(rows["page"].to_numpy(), rows["category"].to_numpy(), alone)


def shuffled_pages(sample: Sample) -> pl.DataFrame:
    """The rows of the shuffled pages, with every column that `reranked` and `Simulator.predict` need except `score`."""
    pages = bounds(sample.begins_page)
    columns = {name: getattr(sample, name) for name in ("user", "item", "category", "click", "fold")}
    columns |= {"page": spread(pages[:-1], pages), "position": ranks(pages)}
    columns |= {
        "row": np.arange(len(sample.item), dtype=np.int32),
        "before_page": sample.before_page.astype(np.int32),
    }
    return pl.DataFrame(columns).filter(whole_and_shuffled(pages, sample.size == 1, sample.is_randomized))


def unshuffled_clicks(sample: Sample, days: int) -> Estimate | None:
    """Clicks per page in the top positions of recent unshuffled pages. None if the log has hardly any."""
    pages = bounds(sample.begins_page)
    is_counted = (totals(sample.is_randomized, pages) == 0) & (sample.day[pages[:-1]] < days)
    if is_counted.sum() < MIN_BASELINE_UNITS:
        return None
    clicks = totals(sample.click & (ranks(pages) < TOP), pages)[is_counted]
    user = sample.user[pages[:-1]][is_counted]
    return clustered_mean(clicks, user)


def try_recommended_order(
    simulator: Simulator, sample: Sample, pages: pl.DataFrame
) -> tuple[OffPolicyEstimates, Estimate]:
    """Order held-out users' pages by the paper's Algorithm 1. Return off-policy estimates and the simulator's."""
    pages = pages.with_columns(relevance=pl.Series(simulator.relevance[pages["item"].to_numpy()]))
    pages = pages.with_row_index().sort("relevance", descending=True)
    pages = pages.with_columns(on_page=pl.Series(category_counts_in(_category_on_page(pages)))).sort("index")
    tied = pl.col("on_page").min().over("page", "category", "relevance")
    category_count = pages.select(pl.col("before_page") + tied).to_series().to_numpy()
    discount = extended(simulator.behaviour.discount, int(category_count.max()) + 1)[category_count]
    pages = pages.with_columns(score=pl.col("relevance") * pl.Series(discount))
    rows = reranked(pages, TOP)
    return estimate_in_memory(rows, TOP), simulator.predict(sample, pages, TOP)
