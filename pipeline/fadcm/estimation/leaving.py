"""Estimates of when users leave: within a page (which is not logged), from fatigue, and after a click or a skip."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from fadcm._arrays import combined
from fadcm.decision.evidence import ContinuationEvidence
from fadcm.estimation.fitting.arrangement import Arranged
from fadcm.estimation.fitting.decay import RateFit, fit_rate, model_of
from fadcm.estimation.fitting.observations import CONTINUED, UNKNOWN
from fadcm.estimation.fitting.poisson import Cases
from fadcm.estimation.fitting.regression import centred, slope_within
from fadcm.estimation.fitting.selection import Arrangements, Selection
from fadcm.estimation.fitting.user_fit import UserFit, fit_users
from fadcm.model.step import tilted
from fadcm.model.terms.exit_fatigue import EXIT_FATIGUE
from fadcm.model.terms.leaving import LEAVING
from fadcm.model.terms.pages import NEXT_PAGE_BY_CLICK, PAGES
from fadcm.sessions.sample import CAP, Sample
from fadcm.sessions.visits import totals
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

_MAX_PAGE_TOTAL = 5000  # the sum of its same-category counts


@dataclass(frozen=True)
class Leaving:
    exit_fatigue_rate: Estimate
    loading: Estimate  # P(next page | click) - P(next page | none), controlling for size, number and surface
    loading_within_users: Estimate  # the same, between pages of one user
    g_examined: Estimate = Estimate()  # noqa: RUF009 (it is a tuple)
    q_examined: Estimate = Estimate()  # noqa: RUF009
    examined_difference: Estimate = Estimate()  # noqa: RUF009
    examination: np.ndarray | None = None  # for each row of the sample, given the page's earlier clicks
    converged: bool = True


def _next_page_effect(pages: Arranged, sample: Sample) -> tuple[Estimate, Estimate]:
    log = pages.observations
    known = np.flatnonzero(log.ending != UNKNOWN)
    clicked = (totals(log.click, log.rows) > 0)[known]
    continued = (log.ending == CONTINUED)[known]
    fold = pages.fold[known]
    alike = combined(pages.size[known], pages.number[known], sample.surface[pages.first_row][known])
    varies = (
        centred(continued, alike) != 0
    )  # strata where the next page is always or never loaded say nothing
    return (
        slope_within(clicked[varies], continued[varies], alike[varies], fold[varies]),
        slope_within(
            clicked[varies], continued[varies], combined(alike, pages.user[known])[varies], fold[varies]
        ),
    )


def _exit_fatigue(pages: Arranged, sample: Sample) -> RateFit:
    """Fit the decay of loading the next page with the sum of a page's same-category counts, among similar pages."""
    log = pages.observations
    first = pages.first_row
    size = pages.size
    is_single = size == 1
    category_count = np.add.reduceat(sample.category_count[pages.row], log.rows[:-1])
    cases = Cases(
        group=np.where(is_single, log.item[log.rows[:-1]] + 1, 0),
        before=np.where(is_single, sample.before[first], category_count.round()).astype(np.int64),
        alike=np.where(is_single, sample.alike[first], 1),
        outcome=log.ending == CONTINUED,
        fold=pages.fold,
    )
    controls = [
        size.clip(max=CAP),
        pages.number.clip(max=CAP),
        totals(log.click, log.rows).clip(max=3),
        sample.stay[first],
        sample.surface[first],
    ]
    return fit_rate(model_of(cases, controls, (log.ending != UNKNOWN) & (category_count < _MAX_PAGE_TOTAL)))


def _examined(fit: UserFit) -> tuple[Estimate, Estimate, Estimate]:
    """g, q and g - q for examined items at same-category count 0, averaged over user classes by their examinations.

    The CIs are by the delta method, those of g and q on the log-odds scale.
    """
    parameters = fit.parameters
    folds = len(np.unique(fit.data.fold))
    log = fit.data.observations
    classes = fit.predictions(fit.data).user_class
    clicks = totals(log.click, log.rows[log.pages]) @ classes
    rate = tilted(fit.relevance.clip(max=1)[log.item].mean(), fit.tables.click_odds)
    examinations = np.stack([clicks / rate - clicks, clicks], 1)

    def continuation(theta: np.ndarray) -> np.ndarray:
        by_class = expit(
            theta[parameters.blocks[LEAVING.name]] + parameters.classes(theta).stay_log_odds()[:, None]
        )
        return np.average(by_class, 0, examinations + 1e-9)

    value = continuation(fit.theta)
    jacobian = np.array(
        [(continuation(fit.theta + 1e-6 * step) - value) / 1e-6 for step in np.eye(len(fit.theta))]
    )
    covariance = jacobian.T @ fit.covariance @ jacobian
    on_logits = (
        symmetric(float(logit(value[at])), covariance[at, at] / (value[at] * (1 - value[at])) ** 2, folds)
        for at in (1, 0)
    )
    g, q = (
        Estimate(*(None if end is None else float(expit(end)) for end in estimate)) for estimate in on_logits
    )
    return (
        g,
        q,
        symmetric(float(value[1] - value[0]), float(covariance.trace() - 2 * covariance[0, 1]), folds),
    )


def examination_by(fit: UserFit, data: Arranged) -> np.ndarray:
    """Each sample row's examination probability: that the user had not yet left."""
    examination = np.zeros(len(data.row))
    examination[data.row] = fit.predictions(data).examination
    return examination


def estimate_leaving(arrangements: Arrangements, selection: Selection) -> Leaving:
    sample = arrangements.sample
    form = selection.form
    data = arrangements.of(form)
    # Where the order is known and no page runs past the exit, each item is a page of its own.
    pages = data if sample.is_ordered or sample.begins_page.all() else arrangements.in_pages
    loading = _next_page_effect(pages, sample)
    if LEAVING not in form.terms:
        rate, converged = _exit_fatigue(pages, sample) if sample.shows_exits else RateFit(Estimate())
        return Leaving(rate, *loading, converged=converged)
    has_repeats = data.design.can_show(EXIT_FATIGUE)
    fit = fit_users(
        data, form.plus(EXIT_FATIGUE) if has_repeats else form, arrangements.item_precision, selection.fit
    )
    rate = Estimate()
    if has_repeats:
        at = fit.parameters.blocks[EXIT_FATIGUE.name].start
        rate = symmetric(float(fit.theta[at]), float(fit.covariance[at, at]), len(np.unique(data.fold)))
    return Leaving(rate, *loading, *_examined(fit), examination_by(fit, data), fit.converged)


def continuation_evidence(leaving: Leaving, selection: Selection, sample: Sample) -> ContinuationEvidence:
    terms = selection.form.terms
    next_page_sign = 0
    if selection.fit is not None and NEXT_PAGE_BY_CLICK in terms:
        next_page_sign = 1 if selection.fit.blocks[NEXT_PAGE_BY_CLICK.name][0] > 0 else -1
    is_by_item = sample.begins_page.all() or (sample.is_ordered and PAGES not in terms)
    evidence = ContinuationEvidence(
        difference=leaving.loading,
        between="items" if is_by_item else "pages",
        within_users=leaving.loading_within_users,
        has_user_classes=selection.form.classes > 1,
        held_out_gain=selection.gain_of(NEXT_PAGE_BY_CLICK),
        next_page_sign=next_page_sign,
    )
    if leaving.examined_difference.value is None:
        return evidence
    return evidence._replace(difference=leaving.examined_difference, between="examined")
