"""Stepwise selection of the fitted simulator's terms, by log-likelihood on held-out users.

The forward pass tries each term once, on top of those already selected. The backward pass retests each against all
the others, since an early term may have been a proxy for a later one. If it drops one, the rejected terms get
another try.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from fadcm.decision.thresholds import MIN_EVENTS, NOMINAL, STRICT
from fadcm.estimation.fitting.arrangement import Arranged, arrange
from fadcm.estimation.fitting.form import PAPERS, Form
from fadcm.estimation.fitting.trial import Trial, held_out_gain
from fadcm.estimation.fitting.user_fit import UserFit, fit_users
from fadcm.estimation.relevance import fit_prior
from fadcm.model.behaviour import OPTIONAL_TERMS
from fadcm.model.terms.fatigue import FATIGUE
from fadcm.model.terms.leaving import LEAVING
from fadcm.model.terms.pages import NEXT_PAGE_BY_CLICK, NEXT_PAGE_BY_NUMBER, NEXT_PAGE_BY_SIZE, PAGES
from fadcm.model.terms.position_bias import POSITION_BIAS_BY_SLOT, POSITION_BIAS_BY_START
from fadcm.model.terms.surfaces import CLICKS_BY_SURFACE, NEXT_PAGE_BY_SURFACE
from fadcm.model.terms.term import Input, Term
from fadcm.model.terms.user_classes import MAX_CLASSES, USER_CLASSES
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample, within_budget
from fadcm.stats.estimate import Estimate

_VALIDATION_FOLDS = 15  # of the 40 that `validation` does not hold out; the other 25 are for training
_MAX_IMPRESSIONS = 1_000_000
_ROUNDS = 2
_MIN_EARLY_SHARE = 1 / 3  # of the impressions


class Arrangements:
    """A sample and its two arrangements (in pages and by item), built on demand.

    If the earlier days have enough data, `first_day` is 1: model selection then never sees the last day, which
    stays a fair test set.
    """

    def __init__(
        self, sample: Sample, surfaces: tuple[str, ...], categories: Sequence[str], threads: int = 1
    ) -> None:
        """`surfaces` and `categories` are the names behind the sample's numbers."""
        self.sample = sample
        self.has_pages = not sample.begins_page.all()  # of more than one item
        self.first_day = int((sample.day > 0).mean() >= _MIN_EARLY_SHARE)
        self.is_early = sample.day >= self.first_day
        self._arrange = partial(
            arrange,
            sample,
            surfaces=surfaces,
            categories=categories,
            first_day=self.first_day,
            threads=threads,
        )
        item = sample.item[self.is_early]
        prior = fit_prior(np.bincount(item, sample.click[self.is_early]), np.bincount(item).astype(float))
        of_log_odds = prior.mean * (1 - prior.mean) * prior.strength
        self.item_precision = min(max(of_log_odds, 0.5), 200.0)

    @cached_property
    def in_pages(self) -> Arranged:
        return self._arrange(in_pages=True)

    @cached_property
    def by_item(self) -> Arranged:
        return self._arrange(in_pages=False)

    def prepare(self) -> list[Arranged]:
        """Build the arrangements that the selection will need."""
        return [self.by_item, self.in_pages] if self.has_pages else [self.by_item]

    def tell_apart(self, has_recent: bool, categories: tuple[int, ...]) -> None:
        """Split the cells by the covariates of the extra fatigue terms. Call it before any arrangement is built."""
        self._arrange = partial(self._arrange, splits_recent=has_recent, own_categories=categories)

    def of(self, form: Form) -> Arranged:
        return self.in_pages if PAGES in form.terms else self.by_item


@dataclass(frozen=True)
class Selection:
    form: Form
    fit: UserFit | None  # on the training folds; None if there is too little data to select terms
    trials: list[Trial]
    # Each model's name, its log loss per held-out session, and that loss minus the selected model's.
    baselines: list[tuple[str, float, Estimate]]
    converged: bool = True  # whether all fits did

    def gain_of(self, term: Term) -> Estimate:
        return next((trial.gain for trial in self.trials if trial.term == term), Estimate())

    def term_table(self, has_fatigue: bool, extra: Sequence[Trial]) -> pl.DataFrame:
        """A row for each term tried. The fatigue fits, not this selection, decide `has_fatigue` and `extra`."""
        trials = (*self.trials, *extra)
        rows = [(term.name, has_fatigue if term == FATIGUE else taken, *gain) for term, taken, gain in trials]
        numbers = dict.fromkeys(["gain", "low", "high"], pl.Float64)
        return pl.DataFrame(rows, {"term": pl.String, "taken": pl.Boolean, **numbers}, orient="row")

    def baseline_table(self) -> pl.DataFrame:
        rows = [(name, loss, *behind) for name, loss, behind in self.baselines]
        numbers = dict.fromkeys(["log_loss", "behind", "low", "high"], pl.Float64)
        return pl.DataFrame(rows, {"model": pl.String, **numbers}, orient="row")


class _HeldOutFits:
    def __init__(self, arrangements: Arrangements) -> None:
        self.arrangements = arrangements
        sample = arrangements.sample
        is_in = (sample.fold >= HELD_OUT_FOLDS) & (
            within_budget(sample.user, _MAX_IMPRESSIONS, arrangements.is_early.sum())
        )
        is_in &= arrangements.is_early
        self._is_validation = is_in & (sample.fold < HELD_OUT_FOLDS + _VALIDATION_FOLDS)
        self._is_training = is_in & ~self._is_validation
        self.sessions = np.count_nonzero(sample.begins_session & self._is_validation)
        self._parts: dict[bool, tuple[Arranged, Arranged]] = {}
        self._fits: dict[Form, tuple[UserFit, np.ndarray]] = {}

    @property
    def has_enough(self) -> bool:
        sample = self.arrangements.sample
        parts = (part & ~sample.is_censored for part in (self._is_training, self._is_validation))
        return all(min(sample.click[part].sum(), (~sample.click[part]).sum()) >= MIN_EVENTS for part in parts)

    def fit(self, form: Form, near: Form | None = None) -> UserFit:
        if form not in self._fits:
            if (in_pages := PAGES in form.terms) not in self._parts:
                whole = self.arrangements.of(form)
                self._parts[in_pages] = whole.where(self._is_training), whole.where(self._is_validation)
            train, test = self._parts[in_pages]
            fit = fit_users(train, form, self.arrangements.item_precision, near and self.fit(near))
            self._fits[form] = fit, fit.losses(test)
        return self._fits[form][0]

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit, _ in self._fits.values())

    def loss(self, form: Form) -> float:
        return float(self._fits[form][1].sum() / self.sessions)

    def gain(self, form: Form, over: Form) -> Estimate:
        """The held-out gain in log-likelihood of `form` over `over`, with a 95% CI over users. Both must be fitted."""
        return held_out_gain(self._fits[over][1] - self._fits[form][1], int(self.sessions))

    def trial(self, term: Term, richer: Form, poorer: Form, near: Form) -> Trial:
        fit = self.fit(richer, near)
        baseline = self.fit(poorer, near)
        gain = self.gain(richer, poorer)
        is_sound = term.name not in fit.blocks or term.is_plausible(fit.blocks[term.name])
        # Several useless parameters do worse on held-out users, so a term with several needs less evidence.
        z = NOMINAL.z if len(fit.theta) - len(baseline.theta) >= 3 else STRICT.one_sided_z
        return Trial(term, bool(is_sound and gain.sign(z) > 0), gain)


def _can_try(term: Term, form: Form, arrangements: Arrangements) -> bool:
    if term == PAGES:
        return arrangements.has_pages
    if term.needs_pages and PAGES not in form.terms:
        return False
    if (
        term.acts_on == Input.EXIT_DISCOUNT
        and not arrangements.sample.shows_exits
        and LEAVING not in form.terms
    ):
        return False
    return arrangements.of(form).design.can_show(term)


def _baselines(form: Form, arrangements: Arrangements) -> dict[str, Form]:
    """The standard click models, each with the same page and surface terms as the selected model."""
    pages = Form(
        form.terms & {PAGES, NEXT_PAGE_BY_NUMBER, NEXT_PAGE_BY_SIZE, CLICKS_BY_SURFACE, NEXT_PAGE_BY_SURFACE}
    )
    design = arrangements.of(form).design
    dependent = pages.plus(NEXT_PAGE_BY_CLICK, *filter(design.can_show, [LEAVING]))
    return {
        "the paper's model": PAPERS,
        "position-based": pages.plus(
            *filter(design.can_show, [POSITION_BIAS_BY_START, POSITION_BIAS_BY_SLOT])
        ),
        "cascade": dependent._replace(is_cascade=True),
        "DCM": dependent,
        "with the terms taken": form,
    }


def _without(term: Term, form: Form, arrangements: Arrangements) -> Form:
    """The model to test a term against. Leaving within a page must beat position bias, the simpler explanation."""
    has_alternative = term == LEAVING and arrangements.in_pages.design.can_show(POSITION_BIAS_BY_SLOT)
    return form.less(term).plus(POSITION_BIAS_BY_SLOT) if has_alternative else form.less(term)


def _forward_pass(fits: _HeldOutFits, form: Form, terms: list[Term], trials: dict[Term, Trial]) -> Form:
    for term in terms:
        if term not in form.terms and _can_try(term, form, fits.arrangements):
            trials[term] = fits.trial(term, form.plus(term), form, near=form)
            form = form.plus(term) if trials[term].taken else form
    while form.classes < MAX_CLASSES:
        more = form._replace(classes=form.classes + 1)
        trials[USER_CLASSES] = fits.trial(USER_CLASSES, more, form, near=form)
        if not trials[USER_CLASSES].taken:
            break
        form = more
    return form


def _backward_pass(fits: _HeldOutFits, form: Form, trials: dict[Term, Trial]) -> Form:
    """Backward elimination. Terms behind a reported finding are tested first, and pages last: others need them."""
    for term in sorted(OPTIONAL_TERMS, key=lambda term: (not term.makes_a_finding, term == PAGES)):
        if term in form.terms:
            poorer = _without(term, form, fits.arrangements)
            trials[term] = fits.trial(term, form, poorer, near=form)
            stays = not term.makes_a_finding and trials[term].gain.sign(NOMINAL.one_sided_z) > 0
            form = form if stays or trials[term].taken else poorer
    return form


def has_whole_pages(arrangements: Arrangements) -> bool:
    """Whether pages seem to be logged whole, rather than up to where the user left: the selection's first trial."""
    fits = _HeldOutFits(arrangements)
    if not (arrangements.has_pages and fits.has_enough):
        return False
    return fits.trial(PAGES, PAPERS.plus(PAGES), PAPERS, near=PAPERS).taken


def select_terms(arrangements: Arrangements, is_filtered: bool, has_fatigue: bool) -> Selection:
    """Select the click model's terms and its number of latent user classes.

    If the log `is_filtered` by its clicks, leaving within a page is not tried: the missing skips would mimic it.
    Without `has_fatigue` the same-category count is excluded, since it would absorb position bias that the
    simulator would then lack.
    """
    fits = _HeldOutFits(arrangements)
    form = PAPERS if has_fatigue else PAPERS.less(FATIGUE)
    if arrangements.sample.surface.any():
        form = form.plus(CLICKS_BY_SURFACE)
    trials: dict[Term, Trial] = {}
    if not fits.has_enough:
        return Selection(form, None, [], [])
    fits.fit(form)
    terms = [term for term in OPTIONAL_TERMS if term != LEAVING or not is_filtered]
    for _ in range(_ROUNDS):
        grown = _forward_pass(fits, form, terms, trials)
        form = _backward_pass(fits, grown, trials)
        if form == grown:
            break
        terms = [term for term in terms if term not in grown.terms]
    if form.classes > 1:
        trials[USER_CLASSES] = fits.trial(USER_CLASSES, form, form._replace(classes=1), near=form)._replace(
            taken=True
        )
    trials[NEXT_PAGE_BY_CLICK] = fits.trial(
        NEXT_PAGE_BY_CLICK, form, form.less(NEXT_PAGE_BY_CLICK), near=form
    )
    if PAGES in form.terms and not trials[NEXT_PAGE_BY_CLICK].taken:
        form = form.less(NEXT_PAGE_BY_CLICK)
    if arrangements.of(form).design.can_show(FATIGUE):
        trials[FATIGUE] = fits.trial(FATIGUE, form.plus(FATIGUE), form.less(FATIGUE), near=form)
    if CLICKS_BY_SURFACE in form.terms:
        trials[CLICKS_BY_SURFACE] = fits.trial(
            CLICKS_BY_SURFACE, form, form.less(CLICKS_BY_SURFACE), near=form
        )
    baselines = []
    for name, baseline in _baselines(form, arrangements).items():
        fits.fit(baseline, near=form)
        baselines.append((name, fits.loss(baseline), fits.gain(form, baseline)))
    settled = [
        trial._replace(taken=trial.term in form.terms or (trial.term == USER_CLASSES and trial.taken))
        for trial in trials.values()
    ]
    return Selection(form, fits.fit(form), settled, baselines, fits.converged)
