"""Frequency fatigue: how clicks fall with a user's n prior exposures to an item, as exp(-νn) and as a free curve.

The fit compares impressions of one item to one user, taking the first in each session. So it is not confounded by
who is shown an item often, or by how much they like it. It is biased only if a click itself causes or stops further
impressions (retargeting).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm._arrays import combined
from fadcm.decision.fatigue import disagree
from fadcm.decision.thresholds import MIN_RETARGETING, NOMINAL, VERY_STRICT
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fitting.decay import Curve, curve_table, fit_curve, fit_rate, model_of
from fadcm.estimation.fitting.poisson import Cases
from fadcm.estimation.fitting.regression import slope_within
from fadcm.sessions.sample import CAP, Sample
from fadcm.stats.estimate import Estimate

_PERIODS = 8  # the log's days are cut into these, so that a time trend is not mistaken for fatigue


@dataclass(frozen=True)
class Frequency:
    rate: Estimate
    curve: Curve | None = None
    across_users: Estimate | None = None  # only where that fit disagrees, and may be the right one
    converged: bool = True

    def curve_table(self) -> pl.DataFrame:
        return curve_table(self.curve, self.rate, "showings")


def _has_retargeting(sample: Sample) -> bool:
    """Whether a click on an item predicts that the user will be shown it in a later session."""
    rows = sample.prior_exposures == 0
    is_shown_again = (np.bincount(sample.pair[sample.is_fresh], minlength=len(rows)) > 1)[rows]
    session = np.cumsum(sample.begins_session, dtype=np.int32) - 1
    last_session = session[np.searchsorted(sample.user, np.arange(sample.user[-1] + 1), side="right") - 1]
    sessions_left = (last_session[sample.user[rows]] - session[rows]).clip(max=30)
    strata = combined(sessions_left, sample.item[rows])
    pull = slope_within(sample.click[rows], is_shown_again, strata, sample.fold[rows])
    return bool(pull.sign(VERY_STRICT.z)) and abs(pull.value or 0) > MIN_RETARGETING * is_shown_again.mean()


def _has_time_trend(sample: Sample, period: np.ndarray, rate: float) -> bool:
    """Whether clicks have a time trend, both on first exposures and on all exposures corrected for this rate.

    First exposures alone are not enough: their clicks also fall when a ranker runs out of a user's favourites.
    """

    def drift(max_exposures: int) -> int:
        rows = np.flatnonzero(sample.is_fresh & (sample.prior_exposures <= max_exposures))
        corrected = sample.click[rows] * np.exp((rate * sample.prior_exposures[rows]).clip(-3, 3))
        return slope_within(period[rows], corrected, sample.item[rows], sample.fold[rows]).sign(NOMINAL.z)

    return (sign := drift(0)) != 0 and sign == drift(CAP)


def estimate_frequency(sample: Sample, examination: np.ndarray | None, discounts: Discounts) -> Frequency:
    exposure = discounts.at(sample.before, sample.alike, sample.matches, sample.category)
    exposure *= 1.0 if examination is None else examination
    once = np.ones_like(sample.prior_exposures)
    usable = sample.is_fresh & (sample.prior_exposures < CAP)
    cases = Cases(sample.pair, sample.prior_exposures, once, sample.click, sample.fold, exposure)
    period = (sample.age // -(-(int(np.quantile(sample.age, 0.99)) + 1) // _PERIODS)).clip(max=_PERIODS)
    controls = [sample.place, sample.size, sample.slot, sample.surface]
    model = model_of(cases, controls, usable)
    rate, converged = fit_rate(model)
    # Later exposures come on later days, so controlling for time costs much precision.
    if rate.value is not None and _has_time_trend(sample, period, rate.value):
        controls.append(period)
        model = model_of(cases, controls, usable)
        rate, converged = fit_rate(model)
    if model is None or rate.value is None or rate.low is None or rate.high is None:
        return Frequency(Estimate(), converged=converged)
    if _has_retargeting(sample):
        by_item = model_of(cases._replace(group=sample.item), [*controls, sample.stay], usable)
        across, converged = fit_rate(by_item)
        if across.low is not None and across.high is not None and disagree(across, rate):
            return Frequency(
                Estimate(rate.value, min(rate.low, across.low), max(rate.high, across.high)), None, across
            )
    return Frequency(rate, fit_curve(model, rate.value, may_rise=True), converged=converged)
