"""Fit fatigue under each specification that suits the log, and choose the one that gives the estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fadcm.decision import thresholds
from fadcm.decision.evidence import FatigueEvidence
from fadcm.decision.fatigue import disagree, is_significant
from fadcm.estimation import ranker
from fadcm.estimation.covariates import Covariates
from fadcm.estimation.fatigue import Fatigue, FatigueRows
from fadcm.estimation.fatigue_regression import ExtraFatigue, ExtraTerms, FatigueRegression
from fadcm.estimation.fatigue_specifications import (
    OBSERVATIONAL,
    RANDOMIZED,
    SCORED,
    SPECIFICATIONS,
    Use,
    poisson_model,
    usable_rows,
)
from fadcm.estimation.fitting.decay import fit_curve, fit_rate, widened
from fadcm.estimation.fitting.poisson import PoissonModel
from fadcm.model.terms.extra_fatigue import discount_by_matches
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import Estimate


class _Source(NamedTuple):
    """A sample, with each row's examination probability if users leave within pages."""

    sample: Sample
    examination: np.ndarray | None


class _Fitted(NamedTuple):
    rate: Estimate
    model: PoissonModel | None = None
    converged: bool = True


def usable_for_fatigue(covariates: Covariates, first_day: int) -> np.ndarray:
    """With scores, the rows that have one. Without, the randomized rows if there are any."""
    sample = covariates.sample
    usable = usable_rows(sample, first_day)
    if covariates.has_scores:
        return usable & np.isfinite(sample.score)
    return usable & sample.is_randomized if sample.is_randomized.any() else usable


def _times(exposure: np.ndarray, examination: np.ndarray | None) -> np.ndarray:
    return exposure if examination is None else exposure * examination


class _Fits:
    """Fits any specification to one sample. Scores and extra terms are fitted first, and enter as an offset."""

    def __init__(
        self,
        covariates: Covariates,
        examination: np.ndarray | None,
        shuffled: _Source,
        first_day: int,
        terms: ExtraTerms,
    ) -> None:
        sample = covariates.sample
        self.has_scores = covariates.has_scores
        self.is_randomized = not self.has_scores and bool(sample.is_randomized.any())
        self.design = SCORED if self.has_scores else RANDOMIZED if self.is_randomized else OBSERVATIONAL
        self.first_day = first_day
        self.terms = terms
        self.rows = FatigueRows(sample, usable_for_fatigue(covariates, first_day), examination)
        self.extra = ExtraFatigue()
        self.added_variance = 0.0
        self.converged = True
        self._examination = examination
        self._shuffled = shuffled
        self._regressed: dict[str, Estimate] = {}
        if self.has_scores or terms.has_recent or terms.categories:
            self._regress(FatigueRegression(covariates, examination, self.rows.usable))

    def _regress(self, regression: FatigueRegression) -> None:
        if not regression.has_enough:
            return
        self.extra, adjustment = regression.estimate(self.terms)
        self.rows = self.rows._replace(exposure=_times(adjustment.exposure, self._examination))
        self.added_variance = adjustment.added_variance
        self._regressed["taste"] = adjustment.rate
        if self.has_scores and self.wants("score"):
            self._regressed["score"] = regression.rate_without_taste()
        self.converged = regression.converged

    def wants(self, name: str) -> bool:
        """Whether to fit a specification. The backtest's fit (`first_day` > 0) skips those that are only reported."""
        if name == "page":
            return self.rows.sample.is_ordered
        if name == "shuffled":
            return bool(self._shuffled.sample.is_randomized.any())
        return not (self.first_day and self.design[name] is Use.SHOWN)

    def _on_shuffled_pages(self) -> _Fitted:
        sample, examination = self._shuffled
        exposure = _times(discount_by_matches(self.extra.recent)[sample.matches], examination)
        usable = usable_rows(sample, self.first_day) & sample.is_randomized
        specification = SPECIFICATIONS["shuffled" if sample.is_ordered else "user"]
        return _Fitted(fit_rate(poisson_model(specification, sample, exposure, usable)).rate)

    def fit(self, name: str, start: float | None) -> _Fitted:
        if name == "shuffled":
            return self._on_shuffled_pages()
        specification = SPECIFICATIONS[name]
        if specification.covariates:
            model = self.rows.model(specification) if self.design[name] is Use.MAIN else None
            return _Fitted(self._regressed.get(name, Estimate()), model, self.converged)
        rows = self.rows._replace(exposure=self._examination) if self.has_scores else self.rows
        model = rows.model(specification)
        rate, converged = fit_rate(model, start)
        return _Fitted(rate, model, converged)


def _why_no_rate(fits: _Fits, chosen: _Fitted) -> str:
    sample, usable, _ = fits.rows
    clicks = int(sample.click[usable].sum())
    if not chosen.converged:
        return "the fit did not converge"
    if min(clicks, int(usable.sum()) - clicks) < 2 * thresholds.MIN_EVENTS:
        rows = "randomized rows" if fits.is_randomized else "items"
        return f"{rows} with a category have too few clicks or skips"
    if np.count_nonzero(np.bincount(sample.fold[usable])) < thresholds.MIN_FOLDS:
        return "there are too few users"
    return (
        "the same-category count hardly varies once the item and its position in the session are known, as with one "
        "category, a fixed order, or sessions that never repeat a category"
    )


def _choose(fits: _Fits) -> Fatigue:
    """Fit the specifications in order. A stricter one replaces the chosen one if a Hausman test rejects the latter."""
    rates: dict[str, Estimate] = {}
    name = ""
    chosen = _Fitted(Estimate())
    converged = fits.converged
    start = None
    for candidate in filter(fits.wants, fits.design):
        fitted = fits.fit(candidate, start)
        use = fits.design[candidate]
        if use is Use.MAIN or (use is Use.STRICTER and disagree(chosen.rate, fitted.rate)):
            name = candidate
            chosen = fitted
        rates[candidate] = fitted.rate if fits.has_scores else widened(fitted.rate, fits.added_variance)
        converged &= fitted.converged
        start = fitted.rate.value
    rate = rates[name]
    evidence = FatigueEvidence(rate, is_randomized=fits.is_randomized, has_scores=fits.has_scores)
    fatigue = Fatigue(fits.rows, rate, evidence, rates, name, terms=fits.terms, converged=converged)
    if chosen.model is None or rate.value is None or not chosen.converged:
        return replace(fatigue, why_no_rate=_why_no_rate(fits, chosen))
    curve = fit_curve(chosen.model, rate.value)
    return replace(
        fatigue,
        evidence=evidence._replace(has_recent=bool(fits.extra.recent)),
        curve=curve and curve.widened(fits.added_variance),
        extra=fits.extra,
    )


def _with_diagnostics(fatigue: Fatigue, first_day: int) -> Fatigue:
    """Add the measurements that would reveal confounding by the ranker."""
    evidence = fatigue.evidence
    sample = fatigue.rows.sample
    if fatigue.why_no_rate or evidence.is_randomized:
        return fatigue
    if not first_day and not sample.is_randomized.all():
        evidence = evidence._replace(click_feedback=ranker.click_feedback(sample))
    if not evidence.has_scores:
        evidence = evidence._replace(within_pairs=fatigue.rates["pair"])
        if fatigue.is_significant:
            evidence = evidence._replace(order_similarity=ranker.order_similarity(sample, first_day))
    return replace(fatigue, evidence=evidence)


def choose_extra_terms(covariates: Covariates, shuffled: Sample | None, first_day: int) -> ExtraTerms:
    if shuffled and not covariates.has_scores:
        covariates = Covariates(shuffled, with_scores=False)
    return FatigueRegression(covariates, None, usable_for_fatigue(covariates, first_day)).choose_terms()


def estimate_fatigue(
    covariates: Covariates,
    shuffled: Sample | None,
    examination: np.ndarray | None,
    first_day: int,
    terms: ExtraTerms,
) -> Fatigue:
    """Estimate fatigue, controlling for any scores unless that gives no rate or shuffled pages reject it.

    `shuffled` is a sample of the randomized rows alone, where that holds more of them than the main sample.
    """
    sample = covariates.sample
    whole = _Source(sample, examination)
    randomized = _Source(shuffled, None) if shuffled else whole

    def fit(source: _Source, with_scores: bool) -> Fatigue:
        columns = covariates if with_scores else Covariates(source.sample, with_scores=False)
        fatigue = _choose(_Fits(columns, source.examination, randomized, first_day, terms))
        return _with_diagnostics(fatigue, first_day)

    scored = fit(whole, with_scores=True) if covariates.has_scores else None
    if scored is None or scored.why_no_rate or scored.specification == "shuffled":
        return fit(randomized, with_scores=False)
    on_shuffled = scored.rates.get("shuffled", Estimate())
    is_replicated = is_significant(scored.rate) and on_shuffled.sign(thresholds.STRICT.z) > 0
    if sample.is_randomized.all() or is_replicated:
        return replace(scored, evidence=scored.evidence._replace(is_randomized=True))
    # Scores that do not explain the order leave out some of what the ranker knows.
    if covariates.order and not covariates.order.is_explained:
        plain = fit(whole, with_scores=False)
        return replace(scored, evidence=scored.evidence._replace(without_scores=plain.evidence))
    return scored
