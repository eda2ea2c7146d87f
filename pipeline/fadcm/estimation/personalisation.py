"""Measurements of whether the ranker is personalised, in which case no single list can replace it.

Each takes two parts, a and b, of what one user was shown: two visits, alternate pages of a visit, or two halves of a
page. The pair is matched with another user's (a', b'), whose b' came at nearly the same time, on the same surface
and with as many items. Without personalisation b and b' are exchangeable, so the contrast

    (a - a') · (b - b')

has mean zero, however the ranker changes over time. Here a and b are vectors of counts by item or by category.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fadcm._arrays import combined, starts
from fadcm.decision.evidence import RankerEvidence, Theme
from fadcm.estimation.fitting.regression import slope_within
from fadcm.estimation.strata import most_common, shown_alike
from fadcm.estimation.time_of_day import hourly_lift
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, ranks, spread
from fadcm.stats.clustered import ratio_of_sums
from fadcm.stats.estimate import Estimate

_OPENING = 10  # the first positions of a visit
_HEAD = 24
_MIN_MATCHES = 100
_MAX_UNITS = 40_000
_FACTOR_ITEMS = 400
_FACTOR_CATEGORIES = 100
_RANK = 4


class _Parts(NamedTuple):
    """The rows of each unit's a and b, and the matches between units."""

    rows: tuple[np.ndarray, np.ndarray]
    unit: tuple[np.ndarray, np.ndarray]  # of each of those rows
    units: int
    matches: np.ndarray  # (matches, 2)

    def counts(self, token: np.ndarray, tokens: int) -> Iterator[scipy.sparse.csr_array]:
        """(units, tokens) for a and for b. Token -1 is not counted."""
        for rows, unit in zip(self.rows, self.unit, strict=True):
            counted = token[rows] >= 0
            where = unit[counted], token[rows][counted]
            yield scipy.sparse.csr_array((np.ones(len(where[0])), where), (self.units, tokens))


def _parts(sample: Sample, is_a: np.ndarray, is_b: np.ndarray) -> _Parts:
    """A unit is a user who has both parts."""
    users = int(sample.user[-1]) + 1
    sizes = [np.bincount(sample.user[part], minlength=users) for part in (is_a, is_b)]
    chosen = np.flatnonzero((sizes[0] > 0) & (sizes[1] > 0))[:_MAX_UNITS]
    unit_of = np.full(users, -1, np.int32)
    unit_of[chosen] = np.arange(len(chosen))
    unit = unit_of[sample.user]
    a = np.flatnonzero(is_a & (unit >= 0))
    b = np.flatnonzero(is_b & (unit >= 0))
    first = b[starts(unit[b])]
    stratum = combined(sample.surface[first], sizes[1][chosen].clip(max=_HEAD))
    order = np.lexsort((sample.session_age[first], stratum))
    is_second = ranks(bounds(starts(stratum[order]))) % 2 == 1
    matches = np.column_stack([np.roll(order, 1)[is_second], order[is_second]])
    return _Parts((a, b), (unit[a], unit[b]), len(chosen), matches)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Estimate:
    """The ratio of two sums over independent matches."""
    if len(top) < _MIN_MATCHES or bottom.sum() <= 0:
        return Estimate()
    return ratio_of_sums(top, bottom)


def _overlap(parts: _Parts, token: np.ndarray) -> Estimate:
    a, b = parts.counts(token, int(token.max()) + 1)
    one, other = parts.matches.T
    own = (a[one] * b[one]).sum(1) + (a[other] * b[other]).sum(1)
    crossed = (a[one] * b[other]).sum(1) + (a[other] * b[one]).sum(1)
    if own.sum() + crossed.sum() < _MIN_MATCHES:
        return Estimate()
    excess = _ratio(own - crossed, own + crossed)  # this stays finite where two users share nothing
    ends = (None if end is None else min(max(end, -1.0), 0.999) for end in excess)
    return Estimate(*(None if end is None else (1 + end) / (1 - end) for end in ends))


def _theme(sample: Sample, parts: _Parts, item: np.ndarray, category: np.ndarray) -> Theme:
    """Measure the latent factors that parts a and b share, and their effect on clicks.

    The factors are the leading eigenvectors of the contrasts' cross-covariance, fitted on every other match.
    """
    if len(parts.matches) < 2 * _MIN_MATCHES:
        return Theme(Estimate(), Estimate())
    by_token = zip(parts.counts(item, _FACTOR_ITEMS), parts.counts(category, _FACTOR_CATEGORIES), strict=True)
    a, b = (scipy.sparse.hstack(blocks, "csr") for blocks in by_token)
    one, other = parts.matches.T
    a_contrast = a[one] - a[other]
    b_contrast = b[one] - b[other]
    scale = 1 / np.sqrt((a_contrast**2).sum(0) + (b_contrast**2).sum(0) + 20)
    covariance = (a_contrast[::2].T @ b_contrast[::2]).toarray() * np.outer(scale, scale)
    leading = (len(scale) - _RANK, len(scale) - 1)
    values, vectors = scipy.linalg.eigh(covariance + covariance.T, subset_by_index=leading)
    factors = scale[:, None] * vectors * np.sqrt(values.clip(0))
    of_a = a_contrast[1::2] @ factors
    of_b = b_contrast[1::2] @ factors
    correlation = _ratio((of_a * of_b).sum(1), (of_a**2 + of_b**2).sum(1) / 2)

    rows = parts.rows[1]
    profile = a @ factors
    of_items = np.vstack([factors[:_FACTOR_ITEMS], np.zeros(_RANK)])[item[rows]]
    of_categories = np.vstack([factors[_FACTOR_ITEMS:], np.zeros(_RANK)])[category[rows]]
    suits = ((profile - profile.mean(0))[parts.unit[1]] * (of_items + of_categories)).sum(1) > 0
    what = np.where(item[rows] >= 0, item[rows], _FACTOR_ITEMS + 1 + category[rows])
    strata = shown_alike(sample, rows, what)
    lift = slope_within(suits, sample.click[rows], strata, sample.fold[rows])
    rate = max(float(sample.click[rows].mean()), 1e-9)
    scores = (profile / profile.std(0).clip(1e-12))[parts.unit[1]]
    levels = (slope_within(score, sample.click[rows], strata, sample.fold[rows]) for score in scores.T)
    return Theme(correlation, lift.scaled(1 / rate), tuple(level.scaled(1 / rate) for level in levels))


def measure_ranker(sample: Sample) -> RankerEvidence:
    """Measure personalisation on each user's latest visits, which best reflect the current ranker."""
    sessions = bounds(sample.begins_session)
    user = sample.user[sessions[:-1]]
    by_age = np.lexsort((sample.session_age[sessions[:-1]], user))
    visits_ago = np.empty(len(user), np.uint8)
    visits_ago[by_age] = ranks(bounds(starts(user))).clip(max=2)
    visits_ago = spread(visits_ago, sessions)
    category = sample.category - 1
    opens = sample.place < _OPENING
    visits = _parts(sample, opens & (visits_ago == 1), opens & (visits_ago == 0))

    pages = bounds(sample.begins_page)
    number = spread(ranks(bounds(sample.begins_session[pages[:-1]])), pages)
    head = (visits_ago == 0) & ((sample.place < _HEAD) | (number < 2))
    is_in_a = np.random.default_rng(0).integers(2, size=len(number), dtype=np.uint8) > 0
    first_page = head & (number == 0)
    tokens = most_common(sample.item, _FACTOR_ITEMS), most_common(category, _FACTOR_CATEGORIES)
    return RankerEvidence(
        item_overlap=_overlap(visits, sample.item),
        category_overlap=_overlap(visits, category),
        across_pages=_theme(
            sample, _parts(sample, head & (number % 2 == 0), head & (number % 2 == 1)), *tokens
        ),
        within_pages=_theme(sample, _parts(sample, first_page & is_in_a, first_page & ~is_in_a), *tokens),
        hourly_lift=hourly_lift(sample),
    )
