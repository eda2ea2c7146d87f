"""Fit fatigue under ever stricter controls, and choose among the fits.

Impressions are compared within the same item, the same place in the session and surface, and the same class of
user by how long they stay in their other sessions; with scores, also at the same score and taste. Stricter fits are
less precise, so they count only where they clearly disagree.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fadcm.estimation import ranker
from fadcm.estimation.covariates import Covariates
from fadcm.estimation.fatigue import CONTROLS, MARGIN, NEGLIGIBLE, Fatigue, model_under, usable_rows
from fadcm.estimation.fatigue_regression import Adjustment, ExtraFatigue, ExtraTerms, FatigueRegression
from fadcm.estimation.fitting.decay import LEAST_CLICKS, LEAST_FOLDS, apart, fit_curve, fit_rate, widened
from fadcm.estimation.scores import explains_the_order
from fadcm.model.terms.extra_fatigue import discount_by_matches
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import CLEAR, Estimate

_DISAGREES = 3.0  # standard errors
_RISING = "click rates rise with depth, as when users are shown more of what they like"


def _obstacle(sample: Sample, usable: np.ndarray, is_randomized: bool) -> str:
    clicks = int(sample.click[usable].sum())
    if min(clicks, int(usable.sum()) - clicks) < 2 * LEAST_CLICKS:
        return (
            f"{'randomized rows' if is_randomized else 'items'} with a category have too few clicks or skips"
        )
    if np.count_nonzero(np.bincount(sample.fold[usable])) < LEAST_FOLDS:
        return "there are too few users"
    return (
        "depth hardly varies once the item and its place in the session are known, as with one "
        "category, a fixed order, or sessions that never repeat a category"
    )


def _rises(rate: Estimate, extra: ExtraFatigue) -> bool:
    """Beside fatigue from the last few items, λ is only what is left over. Then a slight rise is no sign."""
    least = rate.high if extra.recent else rate.value
    return rate.sign(CLEAR) < 0 and (least or 0) <= -NEGLIGIBLE


def _doubted(fatigue: Fatigue, first_day: int) -> Fatigue:
    """Nobody shuffled this log, so look for signs that the ranker made the rate."""
    rate = fatigue.rate
    pair = fatigue.by_control["pair"]
    doubts = []
    trusted = 1.0
    assert rate.value is not None
    least = min(1.0, (pair.value or 0) / rate.value) if fatigue.is_shown and pair.sign(2) > 0 else 0.0
    turns_the_finding = fatigue.is_shown and pair.holds(0) and not pair.holds(rate.value)
    if (
        pair.value is not None
        and abs(pair.value - rate.value) > MARGIN
        and (apart(rate, pair) > _DISAGREES or turns_the_finding)
    ):
        doubts.append(
            f"the rate is {rate.value:.3f} across users, but {pair.value:.3f} within the same user and item"
        )
        trusted = least
    elif fatigue.is_shown and pair.sign(2) <= 0 and ranker.repeats_its_order(fatigue.sample, first_day):
        doubts.append(
            "each user has an order of their own, so their deeper items may just be those that they like less"
        )
        trusted = 0.0
    follows_clicks = not first_day and ranker.follows_clicks(fatigue.sample)
    if follows_clicks:
        doubts.append(
            "a click foretells which categories come next, so the ranker follows its users' tastes or clicks"
        )
    if _rises(rate, fatigue.extra):
        doubts.append(_RISING)
    return replace(fatigue, doubts=tuple(doubts), trusted=trusted, follows_clicks=follows_clicks)


def _usable(covariates: Covariates, first_day: int) -> np.ndarray:
    """With scores, the rows that have one. Without, the randomized rows if there are any."""
    sample = covariates.sample
    if covariates.has_scores:
        return usable_rows(sample, False) & (sample.day >= first_day) & np.isfinite(sample.score)
    return usable_rows(sample, bool(sample.is_randomized.any())) & (sample.day >= first_day)


def choose_extra_terms(covariates: Covariates, shuffled: Sample | None, first_day: int) -> ExtraTerms:
    if shuffled and not covariates.has_scores:
        covariates = Covariates(shuffled, with_scores=False)
    return FatigueRegression(covariates, None, _usable(covariates, first_day)).choose_terms()


def _exposure(examination: np.ndarray | None, adjustment: Adjustment | None) -> np.ndarray | None:
    if adjustment is None:
        return examination
    return adjustment.exposure if examination is None else adjustment.exposure * examination


def _without_scores(
    covariates: Covariates, examination: np.ndarray | None, first_day: int, terms: ExtraTerms
) -> Fatigue:
    sample = covariates.sample
    is_randomized = bool(sample.is_randomized.any())
    usable = _usable(covariates, first_day)
    extra = ExtraFatigue()
    adjustment = None
    converged = {}
    if terms.has_recent or terms.categories:
        regression = FatigueRegression(covariates, examination, usable)
        if regression.has_enough:
            extra, adjustment = regression.estimate(terms)
        converged["finer"] = regression.converged
        del regression
    exposure = _exposure(examination, adjustment)
    added_variance = adjustment.added_variance if adjustment else 0.0

    by_control = {}
    control = "stay"
    chosen = None
    # A shuffle leaves the mix of a page as the ranker chose it. Under a shuffle the strict fits are sound.
    stricter = ("variety", "page", "pair") if is_randomized else ("variety",)
    start = None
    for name in CONTROLS:
        if name == "page" and not (is_randomized and sample.is_ordered):
            continue
        if first_day and name in ("item", "place"):
            continue
        model = model_under(name, sample, exposure, usable)
        rate, converged[name] = fit_rate(model, start)
        by_control[name] = rate
        if name == "stay" or (name in stricter and apart(by_control[control], rate) > _DISAGREES):
            control = name
            chosen = model
        start = rate.value
    by_control = {name: widened(rate, added_variance) for name, rate in by_control.items()}
    fatigue = Fatigue(
        sample=sample,
        usable=usable,
        exposure=exposure,
        rate=by_control[control],
        by_control=by_control,
        control=control,
        terms=terms,
        is_randomized=is_randomized,
        converged=all(converged.values()),
    )
    if not converged[control]:
        return replace(fatigue, obstacle="the fit did not converge")
    if chosen is None or fatigue.rate.value is None:
        return replace(fatigue, obstacle=_obstacle(sample, usable, is_randomized))
    curve = fit_curve(chosen, fatigue.rate.value)
    fatigue = replace(fatigue, curve=curve and curve.widened(added_variance), extra=extra)
    return fatigue if is_randomized else _doubted(fatigue, first_day)


def _with_scores(
    covariates: Covariates, examination: np.ndarray | None, first_day: int, terms: ExtraTerms
) -> Fatigue | None:
    """None if the rows with a score give no rate."""
    sample = covariates.sample
    usable = _usable(covariates, first_day)
    regression = FatigueRegression(covariates, examination, usable)
    if not regression.has_enough:
        return None
    extra, adjustment = regression.estimate(terms)
    by_control = {}
    if not first_day:
        by_control["stay"] = fit_rate(model_under("stay", sample, examination, usable)).rate
        by_control["score"] = regression.rate_without_taste()
    rate = by_control["taste"] = adjustment.rate
    exposure = _exposure(examination, adjustment)
    model = model_under("stay", sample, exposure, usable)
    if model is None or rate.value is None or not regression.converged:
        return None
    curve = fit_curve(model, rate.value)
    return Fatigue(
        sample=sample,
        usable=usable,
        exposure=exposure,
        rate=rate,
        curve=curve and curve.widened(adjustment.added_variance),
        by_control=by_control,
        control="taste",
        terms=terms,
        extra=extra,
        doubts=(_RISING,) if _rises(rate, extra) else (),
        follows_clicks=not first_day and not sample.is_randomized.all() and ranker.follows_clicks(sample),
    )


def _within_shuffled_pages(
    sample: Sample, examination: np.ndarray | None, first_day: int, extra: ExtraFatigue
) -> Estimate:
    """The rate that no ranker can have made."""
    exposure = discount_by_matches(extra.recent)[sample.matches] * (
        1.0 if examination is None else examination
    )
    usable = usable_rows(sample, True) & (sample.day >= first_day)
    return fit_rate(model_under("page" if sample.is_ordered else "stay", sample, exposure, usable)).rate


def estimate_fatigue(
    covariates: Covariates,
    shuffled: Sample | None,
    examination: np.ndarray | None,
    first_day: int,
    terms: ExtraTerms,
) -> Fatigue:
    """`shuffled` is a sample of the randomized rows alone, if that is larger.

    From a later `first_day`, only what decides the discounts is worked out.
    """
    sample = covariates.sample
    of_shuffled = (shuffled, None) if shuffled else (sample, examination)

    def without_scores() -> Fatigue:
        return _without_scores(
            Covariates(of_shuffled[0], with_scores=False), of_shuffled[1], first_day, terms
        )

    scored = _with_scores(covariates, examination, first_day, terms) if covariates.has_scores else None
    if scored is None:
        return without_scores()
    if of_shuffled[0].is_randomized.any():
        rate = _within_shuffled_pages(*of_shuffled, first_day, scored.extra)
        if apart(scored.rate, rate) > _DISAGREES:
            return without_scores()
        scored = replace(scored, by_control=scored.by_control | {"shuffled": rate})
        if sample.is_randomized.all() or (scored.is_shown and rate.sign(CLEAR) > 0):
            return replace(scored, is_randomized=True, doubts=())
    if not explains_the_order(sample):  # then the ranker knows more than the score says
        plain = _without_scores(Covariates(sample, with_scores=False), examination, first_day, terms)
        return replace(scored, doubts=plain.doubts or scored.doubts, trusted=plain.trusted)
    return scored
