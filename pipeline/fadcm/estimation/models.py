"""Fit all models to the sample, in dependency order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fadcm._memory import return_freed
from fadcm.estimation.covariates import Covariates
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fatigue import Fatigue
from fadcm.estimation.fatigue_choice import choose_extra_terms, estimate_fatigue
from fadcm.estimation.fitting.selection import Arrangements, Selection, select_terms
from fadcm.estimation.fitting.user_fit import UserFit, fit_users
from fadcm.estimation.inputs import Inputs
from fadcm.estimation.leaving import Leaving, estimate_leaving, examination_by
from fadcm.runner import side_by_side


@dataclass(frozen=True)
class Models:
    selection: Selection
    leaving: Leaving
    fatigue: Fatigue
    users: UserFit
    covariates: Covariates
    item_precision: float  # of the prior on the item effects in `users`
    early_discount: Discounts | None  # fitted without the last day; None if too few days for a backtest
    item_endings: np.ndarray  # whether the session continued after each sample row: see `observations`


def _item_endings(arrangements: Arrangements) -> np.ndarray:
    by_item = arrangements.by_item
    endings = np.empty_like(by_item.observations.ending)
    endings[by_item.row] = by_item.observations.ending
    return endings


def fit_models(inputs: Inputs) -> Models:
    sample = inputs.sample
    shuffled = inputs.sampled.shuffled
    at_once = inputs.threads
    arrangements = Arrangements(sample, inputs.surface_names, inputs.sessions.items.category_names, at_once)
    covariates = Covariates(sample, order=inputs.scoring.order)
    first_day = arrangements.first_day
    return_freed()
    terms = choose_extra_terms(covariates, shuffled, first_day)
    arrangements.tell_apart(terms.has_recent, terms.categories)

    @cache
    def fatigue_if_all_examined(first_day: int) -> Fatigue:
        return estimate_fatigue(covariates, shuffled, None, first_day, terms)

    return_freed()
    early, _ = side_by_side(at_once, partial(fatigue_if_all_examined, first_day), arrangements.prepare)
    return_freed()
    select = partial(
        select_terms,
        arrangements,
        bool(inputs.quality.filtered_unit),
        has_fatigue=not early.discounts.is_flat,
    )
    on_a_spare_core = [partial(fatigue_if_all_examined, 0)] if at_once > 1 else []  # most logs will need it
    selection, *_ = side_by_side(at_once, select, *on_a_spare_core)
    leaving = estimate_leaving(arrangements, selection)
    form = selection.form
    data = arrangements.of(form)
    if leaving.examination is None:
        fatigue = fatigue_if_all_examined(0)
    else:
        fatigue = estimate_fatigue(covariates, shuffled, leaving.examination, 0, terms)
        if first_day and selection.fit:
            early = estimate_fatigue(
                covariates, shuffled, examination_by(selection.fit, data), first_day, terms
            )
    return_freed()
    users = fit_users(data, form, arrangements.item_precision, selection.fit, fatigue.discounts)
    return Models(
        selection=selection,
        leaving=leaving,
        fatigue=fatigue,
        users=users,
        covariates=covariates,
        item_precision=arrangements.item_precision,
        early_discount=early.discounts if first_day else None,
        item_endings=_item_endings(arrangements),
    )
