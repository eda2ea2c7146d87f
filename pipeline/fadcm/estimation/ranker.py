"""Signs that the ranker knew something of its users that the log does not hold. Each can fake or hide fatigue."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import combined
from fadcm._jit import entry_point
from fadcm.estimation.fitting.regression import slope_within
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds

_SURE = 3.3  # standard errors
_LEAST_PULL = 0.02  # on a category's share of what comes next, as a part of that share
_LEAST_LIKENESS = 0.3  # of an item's depth from one showing to the next


@entry_point
def _next_shares(
    groups: np.ndarray, ends_run: np.ndarray, category: np.ndarray, count: np.ndarray, share: np.ndarray
) -> None:
    """Each row's category's share of the next group of rows, unless its own group is the last of a run."""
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


def follows_clicks(sample: Sample) -> bool:
    """Whether a click foretells the categories on the next page, or next on this page.

    What comes later cannot cause a click. So then the ranker reacts to clicks, or knows the user's taste.
    """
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
        pull = slope_within(sample.click[rows], share[rows], strata, sample.fold[rows])
        if pull.value and pull.sign(_SURE) and abs(pull.value) > _LEAST_PULL * share[rows].mean():
            return True
    return False


def repeats_its_order(sample: Sample, first_day: int) -> bool:
    """Whether a user tends to meet an item at the same depth each time, though other users meet it at others."""
    session = np.cumsum(sample.begins_session)
    first = sample.pair
    category_count = sample.category_count
    rows = np.flatnonzero((session != session[first]) & (sample.day >= first_day))
    strata = combined(sample.place[rows], sample.surface[rows], sample.item[rows])
    likeness = slope_within(category_count[rows], category_count[first[rows]], strata, sample.fold[rows])
    return likeness.low is not None and likeness.low > _LEAST_LIKENESS
