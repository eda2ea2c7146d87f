"""Fatigue under several groupings of the items, such as category and brand.

They are fitted together. Groupings overlap, so one that is fitted alone takes credit for the others' fatigue.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fadcm._arrays import starts
from fadcm.estimation.covariates import Covariates
from fadcm.estimation.fatigue_choice import usable_for_fatigue
from fadcm.estimation.fatigue_regression import FatigueRegression, rate_of
from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.taste import Taste
from fadcm.model.history import mean_count
from fadcm.roles import CATEGORY
from fadcm.sessions.sample import Sample
from fadcm.sessions.shown_categories import ShownCategories
from fadcm.sessions.visits import bounds, spread
from fadcm.stats.estimate import Estimate


def _same_group_counts(sample: Sample, group: np.ndarray) -> np.ndarray:
    """Each row's same-group count, averaged over the possible orders of its step."""
    sessions = bounds(sample.begins_session)
    steps = bounds(sample.begins_session | starts(sample.place))
    step_start = spread(steps[:-1], steps)
    shown = ShownCategories(group)
    before = shown.count(group, spread(sessions[:-1], sessions), step_start)
    return mean_count(before, shown.count(group, step_start, spread(steps[1:], steps)).clip(1))


def grouping_rates(
    covariates: Covariates, examination: np.ndarray | None, groupings: Mapping[str, np.ndarray]
) -> dict[str, Estimate]:
    """The fatigue rate of the category and of each grouping, which has a code for each item of the sample."""
    if not groupings:
        return {}
    sample = covariates.sample
    regression = FatigueRegression(covariates, examination, usable_for_fatigue(covariates, 0))
    if not regression.has_enough:
        return dict.fromkeys([CATEGORY, *groupings], Estimate())
    rows = regression.rows
    columns: Blocks = {}
    for name, codes in groupings.items():
        group = codes[sample.item]
        columns[f"rate by {name}"] = blocks.numbers(-_same_group_counts(sample, group)[rows])
        if covariates.has_scores:
            taste = Taste(sample._replace(category=group), covariates.score_scale.of(sample.score))
            columns[f"taste by {name}"] = blocks.numbers(*taste.of_rows[:, rows])
    fit = regression.fit_rate_beside(columns)
    rates = {CATEGORY: rate_of(fit)} | {name: rate_of(fit, f"rate by {name}") for name in groupings}
    return rates if fit.converged else dict.fromkeys(rates, Estimate())
