"""From the fits to all that a decision rests on: today's items, today's clicks, and the ranker behind them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.estimation.baseline import Baseline, measure_baseline, recent_days
from fadcm.estimation.catalogue import Catalogue, still_shown, weigh_catalogue
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fits import Fits
from fadcm.estimation.fitting.decay import exponential
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.item_learning import learn_items
from fadcm.estimation.recommendation import Outlook
from fadcm.estimation.turnover import SLOW, STALE, daily_turnover, days_until_stale, ended_items
from fadcm.model.terms.term import extended
from fadcm.reranking.inputs import RerankerInputs
from fadcm.sessions.items import Items
from fadcm.sessions.passes import Sampled
from fadcm.settings import Settings
from fadcm.stats.estimate import Estimate
from fadcm.summary import BacktestResult, Claims, Evaluation, Evidence, Grounds
from fadcm.validation.agreement import is_confirmed
from fadcm.validation.backtest import Backtest
from fadcm.validation.recommended_order import unshuffled_clicks


@dataclass(frozen=True)
class Present:
    """The log's recent days."""

    days: int
    users: UserFit  # as on those days
    paper_catalogue: Catalogue
    catalogue: Catalogue  # without the items that have ended, unless all have
    live_items: int
    ended_items: int  # of the paper's catalogue
    half_life: int | None
    day_weights: np.ndarray
    day_levels: np.ndarray
    has_ended: np.ndarray  # for each item of the sample
    turnover: float | None
    baseline: Baseline

    def outlook(self, backtest: Backtest | None) -> Outlook:
        drifts = bool(self.half_life) or (self.turnover or 0) >= SLOW
        shortfall = backtest.shortfall(drifts) if backtest else None
        return Outlook(self.baseline, self.turnover or 0.0, shortfall)


def find_present(
    sampled: Sampled,
    users: UserFit,
    items: Items,
    sums: pl.DataFrame,
    sums_of: Callable[[pl.DataFrame], pl.DataFrame],
    settings: Settings,
) -> Present:
    """`sums` are the catalogue's over all users, and `sums_of` gives those of another."""
    sample = sampled.sample
    count = len(sampled.item_keys)
    days = recent_days(sample)
    exposed = users.exposed(users.data, sample)
    learned = learn_items(exposed.where(sample.category[users.data.row] > 0), count, days)

    age = sample.session_age.clip(0)
    ended = ended_items(sample.item, age, count)
    live = still_shown(items, sampled.item_keys, ended, settings.items_per_category)
    of_paper = weigh_catalogue(items.catalogue, sums, sampled, users, exposed, learned)
    catalogue = of_paper
    if not (live.is_empty() or live.equals(items.catalogue)):
        catalogue = weigh_catalogue(live, sums_of(live), sampled, users, exposed, learned)
    del exposed
    return Present(
        days=days,
        users=users.as_on(sample.day < days),
        paper_catalogue=of_paper,
        catalogue=catalogue,
        live_items=len(live),
        ended_items=int(np.isin(items.catalogue["item"], sampled.item_keys[ended]).sum()),
        half_life=learned.half_life,
        day_weights=extended(learned.weights, int(sample.day.max()) + 1),
        day_levels=extended(learned.levels, int(sample.day.max()) + 1),
        has_ended=ended,
        turnover=daily_turnover(sample.item, age, ended),
        baseline=measure_baseline(sample, days, settings.max_length),
    )


def grounds_of(
    present: Present,
    sampled: Sampled,
    backtest: Backtest | None,
    evaluation: Evaluation | None,
    simulator_excess: Estimate,
    ranker_sign: str,
    likely_surface: str | None,
    hourly_lift: Estimate,
) -> Grounds:
    unshuffled = unshuffled_clicks(sampled.sample, present.days) if evaluation else None
    return Grounds(
        ranker_sign=ranker_sign,
        likely_surface=likely_surface,
        hourly_lift=hourly_lift,
        recent_days=present.days,
        baseline=present.baseline.clicks,
        baseline_sessions=present.baseline.sessions,
        is_baseline_unshuffled=present.baseline.is_unshuffled,
        half_life_days=present.half_life,
        turnover=present.turnover,
        days_good=days_until_stale(present.turnover),
        live_items=present.live_items,
        ended_items=present.ended_items,
        backtest=backtest
        and BacktestResult(passed=backtest.passed, held_up=backtest.held_up, gone=backtest.gone),
        simulator_excess=simulator_excess,
        unshuffled=unshuffled,
        is_confirmed=is_confirmed(evaluation, unshuffled),
        obstacle=None,
    )


def basis_of(
    fits: Fits, present: Present, claims: Claims, evidence: Evidence, backtest: Backtest | None
) -> RerankerInputs:
    """The re-ranker gets no fatigue that the claims do not support."""
    design = fits.users.data.design
    leaving = fits.leaving
    g = leaving.g_examined.value
    q = leaving.q_examined.value
    is_claimed = claims.fatigue in ("cause", "association")
    turnover = present.turnover or 0.0
    return RerankerInputs(
        covariates=fits.covariates,
        category_names=tuple(design.categories),
        surface_names=design.cells.surfaces,
        examination=leaving.examination,
        continuation=None if g is None or q is None else (g, q),
        discounts=fits.fatigue.discounts if is_claimed else Discounts(exponential(0)),
        exit_fatigue=leaving.exit_fatigue_rate if evidence.shows_exit_fatigue else Estimate(),
        own_categories=fits.fatigue.extra.categories,
        recent_days=present.days,
        day_weights=present.day_weights,
        day_levels=present.day_levels,
        has_ended=present.has_ended,
        turnover=min(turnover, STALE),
        items_last=turnover <= STALE and not (backtest and backtest.passed is False),
    )
