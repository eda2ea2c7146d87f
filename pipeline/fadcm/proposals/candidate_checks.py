"""Checks that a table of candidates matches the log."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision import thresholds

_FALLBACK = "So the re-ranker's lift is measured within each page."


def mismatch(
    shown: pl.DataFrame, candidates: pl.DataFrame, item_keys: np.ndarray, by_request: bool
) -> str | None:
    """Why the candidates cannot be used, or None. `shown` has the pages whose candidates were looked up."""
    matched = candidates["page"].n_unique()
    pages = shown["page"].n_unique()
    if matched < min(thresholds.MIN_REPLAY_PAGES, pages):
        key = (
            "its request id"
            if by_request
            else "exactly its user and time (or give both a --column request=NAME)"
        )
        return (
            f"The candidates do not match the log: only {matched:,} of the {pages:,} recent pages to replay have any. "
            f"A page's candidates need {key}. {_FALLBACK}"
        )
    if np.isin(candidates["item"].to_numpy(), item_keys).mean() < thresholds.MIN_KNOWN_CANDIDATES:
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


def about_coverage(shown: pl.DataFrame, candidates: pl.DataFrame) -> str | None:
    share = candidates["page"].n_unique() / shown["page"].n_unique()
    if share >= thresholds.MIN_CANDIDATE_COVERAGE:
        return None
    return (
        f"Only {share:.0%} of the recent pages have candidates. The re-ranker's lift covers only those pages."
    )
