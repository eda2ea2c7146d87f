"""Measurements of what the ranker knew about its users beyond the log. Such knowledge can fake or hide fatigue."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import combined
from fadcm._jit import entry_point
from fadcm.estimation.fitting.regression import slope_within
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds
from fadcm.stats.estimate import Estimate


@entry_point
def _next_shares(
    groups: np.ndarray, ends_run: np.ndarray, category: np.ndarray, count: np.ndarray, share: np.ndarray
) -> None:
    """Compute the share of each row's category in the next group of rows, unless its group is the last of a run."""
    for group in range(len(groups) - 2):
        first = groups[group]
        middle = groups[group + 1]
        end = groups[group + 2]
        if ends_run[middle - 1]:
            continue
        for row in range(middle, end):
            count[category[row]] += 1
        for row in range(first, middle):
            share[row] = count[category[row]] / (end - middle)
        for row in range(middle, end):
            count[category[row]] = 0


def click_feedback(sample: Sample) -> tuple[Estimate, ...]:
    """How much a click raises its category's share of the next page, and of the next slot, relative to that share.

    What comes later cannot cause a click. So any effect means that the ranker reacts to clicks or knows tastes.
    """
    effects = []
    ahead = [(sample.begins_page, sample.begins_session)]
    if sample.is_ordered:
        ahead.append((np.ones(len(sample.item), np.bool_), sample.begins_page))
    for begins_group, begins_run in ahead:
        share = np.full(len(sample.item), -1.0)
        count = np.zeros(sample.category.max() + 1)
        _next_shares(bounds(begins_group), np.roll(begins_run, -1), sample.category, count, share)
        rows = np.flatnonzero((share >= 0) & (sample.category > 0))
        strata = combined(
            *(
                column[rows]
                for column in (sample.place, sample.before, sample.alike, sample.surface, sample.item)
            )
        )
        slope = slope_within(sample.click[rows], share[rows], strata, sample.fold[rows])
        effects.append(slope.scaled(1 / float(share[rows].mean())) if slope.value else slope)
    return tuple(effects)


def order_similarity(sample: Sample, first_day: int) -> Estimate:
    """The slope of an item's same-category count on its count at the user's first exposure, given the position.

    It is high if each user meets items in an order of their own, again and again.
    """
    session = np.cumsum(sample.begins_session)
    first = sample.pair
    category_count = sample.category_count
    rows = np.flatnonzero((session != session[first]) & (sample.day >= first_day))
    strata = combined(sample.place[rows], sample.surface[rows], sample.item[rows])
    return slope_within(category_count[rows], category_count[first[rows]], strata, sample.fold[rows])
