"""A model of the order in which the ranker put its pages: by score, value, repeats of a category, and item.

It is a logistic regression on pairs of items from one page. The ranker preferred the earlier item for its slot,
so both items' repeats are counted as of that slot.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from fadcm.decision import thresholds
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample, within_budget
from fadcm.sessions.shown_categories import Repeats, ShownCategories
from fadcm.sessions.visits import bounds, spread

_DISTANCES = (1, 2, 3, 5)  # at which items are paired
_MAX_ROWS = 50_000
_MAX_COUNT = 12
_RIDGE = 0.02  # the precision of a weak prior, which keeps the weights finite where the order is exact
_STEPS = 60
_TINY = 1e-30
_MARGIN_QUANTILE = 0.995


def repeat_features(repeats: Repeats) -> np.ndarray:
    """(features, items). Between them they express MMR, a cap per page or in a row, and a fatigue discount."""
    before_page, on_page, matches = repeats
    counts = [before_page.clip(max=_MAX_COUNT), np.log1p(before_page + on_page), on_page]
    in_a_row = np.logical_and.accumulate(matches)[1:]
    return np.array([*counts, *(on_page > cap for cap in range(3)), *matches, *in_a_row], np.float32)


class Priority(NamedTuple):
    """What a ranker sorts by if it ignores fatigue: the score, or the score times the value."""

    is_log: bool  # the scores are positive, so they are compared by their logarithms
    with_value: bool = False

    def of(self, score: np.ndarray, value: np.ndarray) -> np.ndarray:
        priority = np.log(score.clip(_TINY), dtype=float) if self.is_log else score.astype(float)
        return priority + _log_value(value) if self.with_value else priority


def _log_value(value: np.ndarray) -> np.ndarray:
    return np.log(value.clip(1e-9), dtype=float)


class Pairs(NamedTuple):
    """Pairs of rows from one page, with the earlier row's features minus the later one's."""

    earlier: np.ndarray
    later: np.ndarray
    page: np.ndarray
    priority: Priority  # the one that orders the most pairs correctly
    lead: np.ndarray  # in that priority
    repeats: np.ndarray  # (features, pairs)


def pairs_of(sample: Sample) -> Pairs:
    """From some users' pages whose order is the ranker's own."""
    is_usable = np.isfinite(sample.score) & ~sample.is_randomized & (sample.size == 1)
    if sample.has_values:
        is_usable &= np.isfinite(sample.value)
    rows = np.flatnonzero(within_budget(sample.user, _MAX_ROWS, is_usable.sum()))
    is_usable = is_usable[rows]
    pages = bounds(sample.begins_page[rows])
    sessions = bounds(sample.begins_session[rows])
    page = spread(pages[:-1], pages)
    firsts = [
        np.flatnonzero((page[apart:] == page[:-apart]) & is_usable[apart:] & is_usable[:-apart])
        for apart in _DISTANCES
    ]
    first = np.concatenate(firsts)
    second = first + np.repeat(_DISTANCES, [len(each) for each in firsts])
    category = sample.category[rows]
    shown = ShownCategories(category)
    slot = spread(sessions[:-1], sessions)[first], page[first], first
    of_first, of_second = (repeat_features(shown.repeats(category[at], *slot)) for at in (first, second))
    earlier, later = rows[first], rows[second]
    is_log = bool((sample.score[np.isfinite(sample.score)] > 0).mean() > 0.99)
    leads = {
        priority: np.subtract(*(priority.of(sample.score[at], sample.value[at]) for at in (earlier, later)))
        for priority in (Priority(is_log), Priority(is_log, sample.has_values))
    }
    priority = max(leads, key=lambda each: np.count_nonzero(leads[each] >= 0))
    return Pairs(earlier, later, page[first], priority, leads[priority], of_first - of_second)


@dataclass(frozen=True)
class LoggedOrder:
    """The ranker fills each slot with the candidate of the highest utility. With the defaults it sorts by priority."""

    priority: Priority
    pairs: int = 0  # that the model was chosen on
    agreement: float = 1.0  # the share of held-out pairs that it gets right
    by_priority: float = 1.0
    by_value: float = 0.0
    by_repeats: np.ndarray | None = None  # for each of `repeat_features`
    by_item: np.ndarray | None = None  # for each item of the sample, and then for any other
    margin: float = 0.0  # few of its errors are larger, in utility
    is_diversified: bool = False  # the ranker avoids repeats of a category

    @property
    def is_checked(self) -> bool:
        return self.pairs >= thresholds.MIN_SCORE_PAIRS

    @property
    def is_explained(self) -> bool:
        """Also true if there are too few pairs to tell."""
        return self.agreement >= thresholds.MIN_ORDER_AGREEMENT

    def utility(self, score: np.ndarray, value: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The part that does not depend on the slot. Item -1 is one that the sample lacks."""
        utility = self.by_priority * self.priority.of(score, value)
        if self.by_value:
            utility += self.by_value * _log_value(value)
        return utility if self.by_item is None else utility + self.by_item[item]

    def of_repeats(self, repeats: Repeats) -> np.ndarray | float:
        return 0.0 if self.by_repeats is None else np.tensordot(self.by_repeats, repeat_features(repeats), 1)


def _logistic(
    dense: np.ndarray, items: tuple[np.ndarray, np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The weights that make each pair's difference in utility positive: of the `dense` features, and of the items."""
    whiten = np.linalg.inv(np.linalg.cholesky(dense @ dense.T + np.eye(len(dense))))
    white = whiten @ dense
    scale = 1 / np.sqrt(np.bincount(np.concatenate(items)) + 1) if items else np.zeros(0)

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        weights, effects = theta[: len(dense)], theta[len(dense) :] * scale
        lead = weights @ white
        if items:
            lead += effects[items[0]] - effects[items[1]]
        miss = expit(-lead)
        by_effects = _RIDGE * effects
        if items:
            by_effects += np.bincount(items[1], miss, len(scale)) - np.bincount(items[0], miss, len(scale))
        value = _RIDGE * effects @ effects / 2 - log_expit(lead).sum()
        return value, np.append(-white @ miss, by_effects * scale)

    start = np.zeros(len(dense) + len(scale))
    theta = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x
    return theta[: len(dense)] @ whiten, theta[len(dense) :] * scale


class _Chooser:
    """Fits models on the training users' pairs, and scores them on the held-out users'.

    Some pages may come from a ranker that only sorts, as before a launch or in an A/B test. So sorted pages are
    left out of the fit, and count as explained.
    """

    def __init__(self, sample: Sample, pairs: Pairs) -> None:
        self._sample = sample
        self._pairs = pairs
        self._is_sorted = (np.bincount(pairs.page, pairs.lead < 0) == 0)[pairs.page]
        self._is_held_out = sample.fold[pairs.earlier] < HELD_OUT_FOLDS

    def scored(self, order: LoggedOrder) -> LoggedOrder:
        sample = self._sample
        pairs = self._pairs
        sides = (pairs.earlier, pairs.later)
        lead = np.subtract(
            *(order.utility(sample.score[at], sample.value[at], sample.item[at]) for at in sides)
        )
        if order.by_repeats is not None:
            lead += order.by_repeats @ pairs.repeats
        error = np.where(self._is_sorted, 0, -lead).clip(0)
        tested = self._is_held_out if self._is_held_out.any() else slice(None)
        margin = float(np.quantile(error[tested], _MARGIN_QUANTILE))
        return replace(order, agreement=float((error[tested] == 0).mean()), margin=margin)

    def fitted(self, plain: LoggedOrder, with_items: bool) -> LoggedOrder:
        sample = self._sample
        pairs = self._pairs
        keep = ~self._is_sorted & ~self._is_held_out & (pairs.lead != 0)
        earlier, later = pairs.earlier[keep], pairs.later[keep]
        unit = float(np.abs(pairs.lead[pairs.lead != 0]).mean())
        values = _log_value(sample.value[earlier]) - _log_value(sample.value[later])
        dense = np.vstack([pairs.lead[keep] / unit, values, pairs.repeats[:, keep]])
        weights, effects = _logistic(
            dense, (sample.item[earlier], sample.item[later]) if with_items else None
        )
        by_item = np.pad(effects, (0, int(sample.item.max()) + 2 - len(effects))) if with_items else None
        by_priority = max(float(weights[0]), _TINY) / unit
        return self.scored(
            replace(
                plain,
                by_priority=by_priority,
                by_value=float(weights[1]),
                by_repeats=weights[2:],
                by_item=by_item,
            )
        )

    def avoids_repeats(self, order: LoggedOrder) -> bool:
        """Whether the repeats explain enough pairs, and those mostly by putting the less repeated item first."""
        needs_repeats = _explains_more(order, self.scored(replace(order, by_repeats=None)))
        pairs = self._pairs
        return needs_repeats and bool(pairs.repeats[1:3, pairs.lead < 0].sum() < 0)


def _explains_more(richer: LoggedOrder, simpler: LoggedOrder) -> bool:
    return richer.agreement >= simpler.agreement + thresholds.MIN_AGREEMENT_GAIN


def fit_logged_order(sample: Sample) -> LoggedOrder:
    """The simplest model that explains the order about as well as any. The sample must have scores."""
    pairs = pairs_of(sample)
    plain = LoggedOrder(pairs.priority, len(pairs.lead))
    if not plain.is_checked:
        return plain
    chooser = _Chooser(sample, pairs)
    order = chooser.scored(plain)
    for with_items in (False, True):
        if order.agreement + thresholds.MIN_AGREEMENT_GAIN <= 1:
            richer = chooser.fitted(plain, with_items)
            order = richer if _explains_more(richer, order) else order
    return replace(order, is_diversified=order.is_explained and chooser.avoids_repeats(order))
