"""The current ranker's performance: clicks per session in the log's recent days."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import ratio, starts
from fadcm.decision.evidence import Baseline
from fadcm.decision.thresholds import MIN_BASELINE_UNITS, MIN_DAILY_CHANGE, STRICT
from fadcm.estimation.relevance import fit_prior
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, ranks, spread, totals
from fadcm.stats.clustered import ratio_of_sums, ratio_variance
from fadcm.stats.estimate import Estimate

_MAX_DAYS = 7
_Z = STRICT.bonferroni(2).z  # each day is tested on two measures


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    error = np.sqrt(np.concatenate([one, other]).var() * (1 / len(one) + 1 / len(other)))
    return bool(abs(one.mean() - other.mean()) > max(_Z * error, MIN_DAILY_CHANGE * other.mean()))


def recent_days(sample: Sample, first_day: int = 0) -> int:
    """The length of the recent window: how many days from `first_day` back resemble each other, up to a week.

    Days are compared on clicks per session, and on the mean click rate of the items that open their sessions. The
    second is nearly free of noise, so it shows a change of ranker long before the clicks do.
    """
    day = sample.day
    is_known = day >= first_day
    items = int(sample.item.max()) + 1
    clicks = np.bincount(sample.item[is_known & sample.click], minlength=items).astype(float)
    shown = np.bincount(sample.item[is_known], minlength=items).astype(float)
    rate = fit_prior(clicks, shown).shrink(clicks, shown)
    sessions = bounds(sample.begins_session)
    opens = sample.place == 0
    quality = np.add.reduceat(rate[sample.item] * opens, sessions[:-1]) / totals(opens, sessions)
    has_ended = ~sample.is_censored[sessions[1:] - 1]
    measures = [values[has_ended] for values in (totals(sample.click, sessions), quality)]
    age = day[sessions[:-1]][has_ended].astype(int) - first_day
    for days in range(1, _MAX_DAYS):
        pooled = (age >= 0) & (age < days)
        if pooled.sum() < MIN_BASELINE_UNITS:
            continue
        if not (age >= days).any():
            return days
        if (age == days).any() and any(_differ(values[age == days], values[pooled]) for values in measures):
            return days
    return _MAX_DAYS


def _unshuffled_weights(is_shuffled: np.ndarray, sessions: np.ndarray) -> np.ndarray:
    """Page weights that estimate clicks without shuffling, by inverse probability of censoring weighting.

    A session is censored at its first shuffled page, and the sessions that continue unshuffled are weighted up in
    its place. This holds whether single pages or whole sessions were shuffled.
    """
    number = ranks(sessions)
    through = np.cumsum(is_shuffled)
    shuffled_before = through - is_shuffled - spread((through - is_shuffled)[sessions[:-1]], sessions)
    is_clean = (shuffled_before == 0) & ~is_shuffled
    stays_clean = ratio(np.bincount(number, is_clean), np.bincount(number, shuffled_before == 0))
    return ratio(is_clean, np.cumprod(stays_clean)[number])


def _user_variance(top: np.ndarray, bottom: np.ndarray, user: np.ndarray) -> float:
    """The relative variance of Σ top / Σ bottom, times the number of users."""
    if not top.any():
        return 0.0
    return len(np.unique(user)) * ratio_variance(top, bottom, user) * float(bottom.sum() / top.sum()) ** 2


def user_variance_of_value(sample: Sample, days: int) -> float:
    """The same as `Baseline.user_variance`, for value per user."""
    is_recent = sample.day < days
    user = sample.user[is_recent]
    value = (sample.click * sample.value.clip(0))[is_recent]
    return _user_variance(value.astype(float), starts(user), user)


def measure_baseline(sample: Sample, days: int, length: int | None) -> Baseline:
    """Clicks per session among the ended sessions of the last `days`, in the first `length` positions if given."""
    rows = bounds(sample.begins_session)
    is_counted = (sample.day[rows[:-1]] < days) & ~sample.is_censored[rows[1:] - 1]
    if not is_counted.any():
        return Baseline(Estimate(), 0.0, 0, False)
    pages = bounds(sample.begins_page)
    before_step = spread(ranks(rows)[pages[:-1]], pages) + sample.slot
    within_length = (((length or np.inf) - before_step) / sample.size).clip(0, 1)
    page_clicks = np.add.reduceat(sample.click * within_length, pages[:-1])
    kept = spread(is_counted, rows)[pages[:-1]]
    sessions = bounds(sample.begins_session[pages[:-1]][kept])
    is_shuffled = (totals(sample.is_randomized, pages) > 0)[kept]
    is_unshuffled = bool(is_shuffled.any() and (~is_shuffled[sessions[:-1]]).sum() >= MIN_BASELINE_UNITS)
    weight = _unshuffled_weights(is_shuffled, sessions) if is_unshuffled else np.ones(len(is_shuffled))
    clicks = np.add.reduceat(weight * page_clicks[kept], sessions[:-1])
    count = weight[sessions[:-1]]
    user = sample.user[rows[:-1]][is_counted]
    return Baseline(
        clicks=ratio_of_sums(clicks, count, user),
        user_variance=_user_variance(clicks, count, user),
        sessions=int(np.count_nonzero(count)),
        is_unshuffled=is_unshuffled,
    )
