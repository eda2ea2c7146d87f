"""All fits on a sample, in the order in which they need each other."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from fadcm._memory import return_freed
from fadcm.estimation.covariates import Covariates
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fatigue import Fatigue
from fadcm.estimation.fatigue_fits import choose_extra_terms, estimate_fatigue
from fadcm.estimation.fitting.selection import Arrangements, Selection, select_terms
from fadcm.estimation.fitting.user_fit import UserFit, fit_users
from fadcm.estimation.frequency import Frequency, estimate_frequency
from fadcm.estimation.leaving import Leaving, estimate_leaving, examination_by
from fadcm.runner import side_by_side
from fadcm.sessions.sample import Sample


@dataclass(frozen=True)
class Fits:
    selection: Selection
    leaving: Leaving
    fatigue: Fatigue
    frequency: Frequency
    users: UserFit
    early_discount: Discounts  # as the days that the choices saw give them
    covariates: Covariates

    @property
    def unconverged(self) -> list[str]:
        """What rests on a fit that did not converge."""
        fits: dict[str, Any] = {
            "the choice of terms": self.selection,
            "the estimates of leaving": self.leaving,
            "the fatigue rate under some controls": self.fatigue,
            "the frequency rate": self.frequency,
            "the fitted world": self.users,
        }
        return [name for name, fit in fits.items() if not fit.converged]


def fit_all(arrangements: Arrangements, shuffled: Sample | None, is_filtered: bool, at_once: int) -> Fits:
    """`shuffled` is a sample of the randomized rows alone, if that is larger."""
    sample = arrangements.sample

    covariates = Covariates(sample)
    first_day = arrangements.first_day
    return_freed()
    terms = choose_extra_terms(covariates, shuffled, first_day)
    arrangements.tell_apart(terms.has_recent, terms.categories)

    @cache
    def fatigue_if_all_look(first_day: int) -> Fatigue:
        return estimate_fatigue(covariates, shuffled, None, first_day, terms)

    return_freed()
    early, _ = side_by_side(at_once, partial(fatigue_if_all_look, first_day), arrangements.prepare)
    return_freed()
    select = partial(select_terms, arrangements, is_filtered, has_fatigue=not early.discounts.is_flat)
    on_a_spare_core = [partial(fatigue_if_all_look, 0)] if at_once > 1 else []  # most logs will need it
    selection, *_ = side_by_side(at_once, select, *on_a_spare_core)
    leaving = estimate_leaving(arrangements, selection)
    form = selection.form
    data = arrangements.of(form)
    if leaving.examination is None:
        fatigue = fatigue_if_all_look(0)
    else:
        fatigue = estimate_fatigue(covariates, shuffled, leaving.examination, 0, terms)
        if first_day and selection.fit:
            early = estimate_fatigue(
                covariates, shuffled, examination_by(selection.fit, data), first_day, terms
            )
    return_freed()
    frequency, users = side_by_side(
        at_once,
        partial(estimate_frequency, sample, leaving.examination, fatigue.discounts),
        partial(fit_users, data, form, arrangements.item_precision, selection.fit, fatigue.discounts),
    )
    return Fits(selection, leaving, fatigue, frequency, users, early.discounts, covariates)
