"""Checks that the log's score column is usable as a prediction of clicks."""

from __future__ import annotations

import numpy as np

from fadcm.decision import thresholds
from fadcm.estimation.score_maps import have_one_scale
from fadcm.estimation.scores import auc
from fadcm.reading.columns import in_sql
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample
from fadcm.stats.estimate import Estimate

_MIN_ROWS_OF_A_DAY = 500
_SCORE_BINS = 10
_IGNORED = "It was ignored."


def if_reversed(found: Estimate, column: str) -> str | None:
    """What to say of a score whose AUC is significantly below one half."""
    if found.value is None or 0.5 - found.value <= thresholds.STRICT.z * found.standard_error:
        return None
    return (
        "is lower for clicks than for skips. Higher must be better: if it is a rank or a distance, put a minus sign "
        f'before it, with --derive "{column}=-{in_sql(column)}::double".'
    )


def _fault(sample: Sample, has_score: np.ndarray, column: str, is_rounded: bool) -> tuple[str | None, bool]:
    """What is wrong with the score, and whether it must be ignored."""
    click = sample.click[has_score & (sample.fold >= HELD_OUT_FOLDS)]
    if min(click.sum(), (~click).sum()) < thresholds.MIN_EVENTS:
        return f"has too few clicks or skips to be calibrated. {_IGNORED}", True
    score = sample.score[has_score]
    low, high = np.quantile(score, [0.002, 0.998])
    if is_rounded:
        advice = (
            f'subtract it, as in --derive "{column}={in_sql(column)}::double - {float(np.median(score)):.9g}"'
        )
        fault = f"varies beyond the seven digits of precision that are used. If it holds a large constant, {advice}."
        return f"{fault} {_IGNORED}", True
    if low == high:
        return f"has the same value nearly everywhere. {_IGNORED}", True
    found = auc(score, sample.click[has_score])
    if found.value is None:
        return None, False
    distance = abs(found.value - 0.5)
    if distance <= thresholds.STRICT.z * found.standard_error:
        return None, False
    outcome = (
        "looks like an outcome and not a prediction: "
        f"it separates clicks from skips with an AUC of {distance + 0.5:.3f}. "
        "Name a column that was known before the page was shown."
    )
    if distance + 0.5 >= thresholds.LEAKED_AUC:
        return f"{outcome} {_IGNORED}", True
    if reversal := if_reversed(found, column):
        return f"{reversal} {_IGNORED}", True
    return (outcome if found.value >= thresholds.SUSPECT_AUC else None), False


def _days_on_this_scale(sample: Sample, has_score: np.ndarray) -> int | None:
    """How many days back the scores go before their scale changes. None if it never does."""
    day = sample.day[has_score]
    score = sample.score[has_score]
    latest = None
    for number in np.flatnonzero(np.bincount(day) >= _MIN_ROWS_OF_A_DAY).tolist():
        of_day = score[day == number]
        latest = of_day if latest is None else latest
        if not have_one_scale(latest, of_day):
            return number
    return None


def _deciles(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(values, np.arange(1, _SCORE_BINS) / _SCORE_BINS), values)


def _exceeds(decile: np.ndarray, click: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """A matrix of whether one decile's click rate is far above another's, controlling for the surface."""
    usual = np.bincount(surface, click) / np.bincount(surface).clip(1)
    clicks, expected = (np.bincount(decile, weight) + 0.5 for weight in (click, usual[surface]))
    level = np.log(clicks / expected)
    error = np.sqrt(np.add.outer(1 / clicks, 1 / clicks))
    return np.subtract.outer(level, level) > thresholds.MAX_CALIBRATION_FALL + thresholds.STRICT.z * error


def clicks_rise_with_scores(sample: Sample) -> bool:
    """False if a decile of the scores gets far fewer clicks than a lower one, as where two models' scores are mixed.

    One model scores a whole page, so pages' mean scores show the mixture more sharply. Clicks may well fall with
    those throughout, as with scores that are normalised by request, so only a rise, a fall and a rise count there.
    """
    has_score = np.isfinite(sample.score)
    score, click, surface = (column[has_score] for column in (sample.score, sample.click, sample.surface))
    decile = _deciles(score)
    if np.triu(_exceeds(decile, click, surface)).any():
        return False
    page = np.cumsum(sample.begins_page)[has_score]
    of_pages = np.bincount(page, decile) / np.bincount(page).clip(1)
    exceeds = _exceeds(_deciles(of_pages[page]), click, surface)
    rises = np.tril(exceeds)
    return not np.triu(exceeds)[np.ix_(rises.any(1), rises.any(0))].any()


def _with_scores_of(sample: Sample, rows: np.ndarray | bool) -> Sample:
    return sample._replace(score=np.where(rows, sample.score, np.float32(-np.inf)))


def with_sound_scores(
    sample: Sample, column: str | None, is_rounded: bool = False
) -> tuple[Sample, list[str]]:
    """The sample without the scores that must not be used, and the warnings about them.

    `is_rounded` says that the sample's float32 has merged many of them.
    """
    if column is None:
        return sample, []
    has_score = np.isfinite(sample.score)
    empty = 1 - has_score.sum() / max((~sample.is_pinned).sum(), 1)
    if 1 - empty < thresholds.MIN_SCORED_SHARE:
        warning = f"The score, {column}, is empty in {empty:.0%} of the impressions. {_IGNORED}"
        return _with_scores_of(sample, False), [warning]
    warnings = []
    if empty:
        warnings.append(
            f"{empty:.2%} of the impressions have no score. They are excluded from the fatigue estimates, "
            "and their pages from the re-ranker's lift."
        )
    if days := _days_on_this_scale(sample, has_score):
        warnings.append(
            f"The scores changed their scale about {24 * days} hours before the log's end. The older ones were ignored."
        )
        has_score &= sample.day < days
    fault, is_ignored = _fault(sample, has_score, column, is_rounded)
    about_the_fault = [f"The score, {column}, {fault}"] if fault else []
    if is_ignored:
        return _with_scores_of(sample, False), about_the_fault
    return _with_scores_of(sample, has_score), about_the_fault + warnings
