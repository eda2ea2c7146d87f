"""Fatigue by Poisson regression on impressions, which can control for scores and fit the extra terms.

The extra terms are fatigue from the last few items, and a fatigue rate for each category.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from fadcm.decision.thresholds import MIN_EVENTS, MIN_RECENT_FATIGUE, STRICT
from fadcm.estimation.covariates import Covariates
from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.fitting.row_regression import Clicks, ItemPrior, RowFit, fit_rows
from fadcm.estimation.fitting.trial import Trial, held_out_gain
from fadcm.model.history import RECENT
from fadcm.model.terms.extra_fatigue import CATEGORY_FATIGUE, RECENT_FATIGUE
from fadcm.model.terms.term import Term
from fadcm.sessions.sample import HELD_OUT_FOLDS
from fadcm.stats.estimate import Z_95, Estimate

_MAX_ROWS = {False: 500_000, True: 1_000_000}  # without scores, and with
# Without scores the item prior must be weak: the ranker shows poor items late, which would look like fatigue.
_ITEM_STRENGTH = {False: 0.5, True: 4.0}
_MAX_CATEGORIES = 24  # with a rate of their own
_CLICKS_OF_A_CATEGORY = 100  # the minimum, at same-category counts above 0
_USUAL_SPREAD = 0.05  # the default prior sd of the categories' rates
_MIN_SPREAD = 0.005


class ExtraTerms(NamedTuple):
    """The extra fatigue terms that improve predictions for held-out users."""

    has_recent: bool = False  # fatigue from the last few items
    categories: tuple[int, ...] = ()  # codes of the categories with a rate of their own
    spread: float = _USUAL_SPREAD  # the prior standard deviation of those rates
    trials: tuple[Trial, ...] = ()


class Normal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def with_intervals(self) -> np.ndarray:
        """(3, parameters) the mean, and the ends of its 95% CI."""
        return self.mean + np.outer([0, -Z_95, Z_95], np.sqrt(np.diag(self.covariance)))

    def draw(self, rng: np.random.Generator) -> Normal:
        return self._replace(mean=rng.multivariate_normal(self.mean, self.covariance, check_valid="ignore"))


@dataclass(frozen=True)
class ExtraFatigue:
    """The estimates of the extra fatigue terms."""

    log_recent: Normal | None = None
    categories: tuple[int, ...] = ()
    excess_rate: Normal | None = None  # each of those categories' rate, minus the common rate

    @property
    def recent(self) -> tuple[float, ...]:
        return tuple(np.exp(self.log_recent.mean).clip(max=1).tolist()) if self.log_recent else ()

    def powers(self, rate: float) -> dict[int, float]:
        """Each category's exponent on the fatigue curve f, given the common rate."""
        if not self.excess_rate:
            return {}
        return dict(zip(self.categories, (1 + self.excess_rate.mean / rate).clip(0).tolist(), strict=True))

    def draw(self, rng: np.random.Generator) -> ExtraFatigue:
        return replace(
            self,
            log_recent=self.log_recent.draw(rng) if self.log_recent else None,
            excess_rate=self.excess_rate.draw(rng) if self.excess_rate else None,
        )


class Adjustment(NamedTuple):
    """An offset that lets a fit on the same-category count alone control for the scores and the extra terms."""

    exposure: np.ndarray  # for each row of the sample
    added_variance: float  # of λ, since the offset is estimated too
    rate: Estimate  # λ by this regression; empty if the controls leave no variation in the count


def _spread_of(fit: RowFit) -> float:
    """The standard deviation of the categories' true rates, by moments: observed variance minus sampling variance."""
    noise = np.diag(fit.covariance_of("categories"))
    variance = np.average(fit["categories"] ** 2 - noise, weights=1 / (noise + _USUAL_SPREAD**2) ** 2)
    return float(max(np.sqrt(max(variance, 0)), _MIN_SPREAD))


def rate_of(fit: RowFit, block: str = "rate") -> Estimate:
    """Empty if the controls leave no variation in the count."""
    rate = fit.estimate(block, np.ones(1))
    return rate if rate.standard_error < 1 else Estimate()


def _shows_recent(fit: RowFit) -> bool:
    fall = fit.estimate("recent", -np.ones(RECENT))
    return fall.sign(STRICT.z) > 0 and (fall.value or 0) >= MIN_RECENT_FATIGUE


class FatigueRegression:
    """Selects and estimates the extra fatigue terms on the `usable` rows."""

    def __init__(self, covariates: Covariates, examination: np.ndarray | None, usable: np.ndarray) -> None:
        sample = covariates.sample
        has_scores = covariates.has_scores
        self._covariates = covariates
        self.rows = rows = covariates.some_users(usable, _MAX_ROWS[has_scores])
        item = covariates.effect_of_item[sample.item[rows]]
        exposure = np.ones(len(rows)) if examination is None else examination[rows]
        self._clicks = Clicks(sample.click[rows], exposure, np.ones(len(rows)), item, sample.fold[rows])
        self._prior = ItemPrior(_ITEM_STRENGTH[has_scores], np.ones(item.max(initial=0) + 1))
        self._category_count = sample.category_count[rows]
        self._latest: dict[int | None, RowFit] = {}
        self.converged = True

    @property
    def has_enough(self) -> bool:
        clicks = int(self._clicks.click.sum())
        return min(clicks, len(self.rows) - clicks) >= 10 * MIN_EVENTS and bool(self._category_count.any())

    @cached_property
    def _controls(self) -> Blocks:
        covariates = self._covariates
        sample = covariates.sample
        rows = self.rows
        of_slot = covariates.of_slot(sample.slot[rows], sample.surface[rows])
        return covariates.of_page(rows) | of_slot | covariates.of_user(rows)

    def _adjusted(self, terms: ExtraTerms, rows: np.ndarray) -> Blocks:
        """The blocks of the scores and the extra terms, for these rows of the sample."""
        covariates = self._covariates
        sample = covariates.sample
        found: Blocks = {}
        if covariates.has_scores:
            found |= {"score": covariates.of_score(sample.score[rows]), "taste": covariates.of_taste(rows)}
        if terms.has_recent:
            found["recent"] = covariates.of_matches(sample.matches[rows])
        if terms.categories:
            found["categories"] = covariates.of_category_rates(
                sample.category[rows], sample.category_count[rows], terms.categories, terms.spread
            )
        return found

    def _with_curve(self, terms: ExtraTerms) -> Blocks:
        return (
            self._controls
            | self._adjusted(terms, self.rows)
            | {"count": self._covariates.of_count(self._category_count)}
        )

    def _with_rate(self, terms: ExtraTerms) -> Blocks:
        return (
            self._controls
            | self._adjusted(terms, self.rows)
            | {"rate": blocks.numbers(-self._category_count)}
        )

    def _fit(self, columns: Blocks, half: int | None = None) -> RowFit:
        """Fit all rows, or one half of the users. Start from the last fit of the same rows, or else from any."""
        clicks = self._clicks
        if half is not None:
            clicks = clicks.at(self._halves[half])
            columns = blocks.at_rows(columns, self._halves[half])
        near = self._latest.get(half) or next(iter(self._latest.values()), None)
        fit = self._latest[half] = fit_rows(columns, clicks, self._prior, near)
        self.converged &= fit.converged
        return fit

    def fit_rate_beside(self, columns: Blocks) -> RowFit:
        """Fit the fatigue rate with these further columns, which are given for `rows`."""
        return self._fit(self._with_rate(ExtraTerms()) | columns)

    def rate_without_taste(self) -> Estimate:
        columns = self._with_rate(ExtraTerms())
        del columns["taste"]
        return rate_of(self._fit(columns))

    @cached_property
    def _halves(self) -> list[np.ndarray]:
        """The rows of two halves of the users, for cross-validation. Users held out for `validation` are in neither."""
        fold = self._clicks.fold
        return [np.flatnonzero((fold >= HELD_OUT_FOLDS) & (fold % 2 == half)) for half in (0, 1)]

    def _losses(self, columns: Blocks) -> np.ndarray:
        """Each row's Poisson loss, by a fit on the other half of the users."""
        losses = np.zeros(len(self.rows))
        for half, rows in enumerate(self._halves):
            fit = self._fit(columns, 1 - half)
            tested = self._clicks.at(rows)
            probability = tested.exposure * fit.effect(blocks.at_rows(columns, rows)) * fit.items[tested.item]
            probability = probability.clip(1e-9)
            losses[rows] = probability - xlogy(tested.click, probability)
        return losses

    def _trial(self, term: Term, richer: np.ndarray, poorer: np.ndarray) -> Trial:
        sample = self._covariates.sample
        is_in = self._clicks.fold >= HELD_OUT_FOLDS
        user = sample.user[self.rows][is_in]
        by_user = np.bincount(user, (poorer - richer)[is_in])[np.unique(user)]
        sessions = max(int(sample.begins_session[self.rows][is_in].sum()), 1)
        gain = held_out_gain(by_user, sessions)
        return Trial(term, gain.sign(STRICT.one_sided_z) > 0, gain)

    def _common_categories(self) -> tuple[int, ...]:
        is_counted = self._clicks.click & (self._category_count > 0)
        clicks = np.bincount(self._covariates.sample.category[self.rows][is_counted], minlength=1)
        most = np.argsort(-clicks, kind="stable")[:_MAX_CATEGORIES]
        return tuple(sorted(most[clicks[most] >= _CLICKS_OF_A_CATEGORY].tolist()))

    def choose_terms(self) -> ExtraTerms:
        """Select the extra terms by cross-validation, each on top of a free-form fatigue curve."""
        terms = ExtraTerms()
        sample = self._covariates.sample
        own = self._common_categories()
        tries_recent = sample.knows_order and sample.matches[self.rows].any()
        if not (self.has_enough and (tries_recent or len(own) > 1)):
            return terms
        trials = []
        losses = self._losses(self._with_curve(terms))
        if tries_recent:
            richer = terms._replace(has_recent=True)
            richer_losses = self._losses(self._with_curve(richer))
            trials.append(self._trial(RECENT_FATIGUE, richer_losses, losses))
            if trials[-1].taken:
                terms = richer
                losses = richer_losses
        if len(own) > 1:
            richer = terms._replace(categories=own)
            trials.append(self._trial(CATEGORY_FATIGUE, self._losses(self._with_curve(richer)), losses))
            terms = richer if trials[-1].taken else terms
        return terms._replace(trials=tuple(trials))

    def estimate(self, terms: ExtraTerms) -> tuple[ExtraFatigue, Adjustment]:
        """Estimate the terms. Fatigue from the last few items is kept only if it is significant on these rows."""
        if terms.categories:
            terms = terms._replace(spread=_spread_of(self._fit(self._with_curve(terms._replace(spread=1.0)))))
        fit = self._fit(self._with_curve(terms))
        if terms.has_recent and not _shows_recent(fit):
            return self.estimate(terms._replace(has_recent=False))

        def found(block: str) -> Normal | None:
            return Normal(fit[block], fit.covariance_of(block)) if block in fit.places else None

        linear = self._fit(self._with_rate(terms))
        rows = len(self._covariates.sample.item)
        adjusted = self._adjusted(terms, np.arange(rows))
        is_free = np.ones(len(linear.theta), np.bool_)
        for name in adjusted:
            is_free[linear.places[name]] = False
        given_those = np.linalg.inv(linear.information[is_free][:, is_free])[-1, -1] * linear.skip_rate
        adjustment = Adjustment(
            exposure=fit.effect(adjusted) * np.ones(rows),
            added_variance=float(linear.covariance[-1, -1] - given_those),
            rate=rate_of(linear),
        )
        return ExtraFatigue(found("recent"), terms.categories, found("categories")), adjustment
