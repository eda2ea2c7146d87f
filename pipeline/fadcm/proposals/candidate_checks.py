"""Checks that a table of candidates matches the log."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision import thresholds

_BEST = 50  # of each page, by score. Among thousands of candidates, most are never shown
_FALLBACK = "So the re-ranker's lift is measured within each page."


def too_few(matched: int, pages: int, by_request: bool) -> str | None:
    """A warning if too few of the recent pages have candidates for those to be used."""
    if matched >= min(thresholds.MIN_REPLAY_PAGES, pages):
        return None
    key = (
        "its request id" if by_request else "exactly its user and time (or give both a --column request=NAME)"
    )
    return (
        f"The candidates do not match the log, or are too few: only {matched:,} of the {pages:,} recent pages have "
        f"any. A page's candidates need {key}. {_FALLBACK}"
    )


def mismatch(shown: pl.DataFrame, candidates: pl.DataFrame, item_keys: np.ndarray) -> str | None:
    """Why the candidates cannot be used, or None."""
    if candidates.is_empty():
        return f"None of the candidates has the score or the value that the log's rows have. {_FALLBACK}"
    best = candidates.filter(pl.col("score").rank("ordinal", descending=True).over("page") <= _BEST)
    if np.isin(best["item"].to_numpy(), item_keys).mean() < thresholds.MIN_KNOWN_CANDIDATES:
        return (
            "The candidates do not match the log: hardly any of their items was ever shown. "
            f"Ids are compared as text. {_FALLBACK}"
        )
    both = shown.filter(pl.col("score").is_finite()).join(candidates, on=["page", "item"])
    logged, offered = (both[name].to_numpy() for name in ("score", "score_right"))
    unequal = (
        (np.abs(logged - offered) > thresholds.SCORE_TOLERANCE * logged.std()).mean() if len(both) else 0
    )
    if unequal > thresholds.MAX_UNEQUAL_SCORES:
        return (
            f"The candidates do not match the log: {unequal:.0%} of the shown items have a different score there. "
            f"Both need the scores that the ranker used, on one scale. {_FALLBACK}"
        )
    if candidates.join(shown, on=["page", "item"], how="anti").is_empty():
        return f"The candidates contain no item other than those that were shown. {_FALLBACK}"
    return None


def about_coverage(share: float) -> str | None:
    if share >= thresholds.MIN_CANDIDATE_COVERAGE:
        return None
    return f"Only {100 * share:.2g}% of the recent pages have candidates. The re-ranker's lift covers only those pages."


def about_filters(passed_over: float) -> str | None:
    if passed_over < thresholds.NOTABLE_PASSED_OVER:
        return None
    return (
        f"Your ranker did not show {passed_over:.0%} of the candidates that it scored highest. They may have been "
        "logged before a filter, impressions may be lost, or a slot may be pinned (--column pinned=NAME). The replay "
        "leaves such candidates out, so its lift holds only if you call the re-ranker after every filter."
    )


def about_bad_days(passed_over: float) -> str:
    return (
        f"In the latest days, {passed_over:.0%} of the candidates that your ranker scored highest are missing from the "
        "log, far more than before. Impressions may be lost, or a filter may be new. The re-ranker's lift was measured "
        "on the earlier days."
    )
