"""Removes the candidates that the ranker could not have shown.

The ranker's order is presumed right except for fatigue. So if it passed over a candidate that it rated above a shown
item, it had a reason that the log lacks, such as a filter. That reason would bind the re-ranker too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import starts
from fadcm.decision.thresholds import MIN_REPEATS_AMONG_SKIPPED, NOTABLE_PASSED_OVER, SCORE_TOLERANCE
from fadcm.estimation.logged_order import LoggedOrder
from fadcm.reranking.candidates import sample_items
from fadcm.sessions.shown_categories import ShownCategories
from fadcm.sessions.visits import bounds, ranks, spread

_PRIOR_STRENGTH = 2  # of the overall rate of being passed over, as a prior for each item's


class Eligible(NamedTuple):
    candidates: pl.DataFrame
    passed_over: float  # the share of the ranker's top choices that it did not show
    is_capped: bool = False  # it skips candidates only because their category would repeat


class _Passed(NamedTuple):
    """For each candidate that was not shown."""

    slot: np.ndarray  # the first unpinned slot, from 0, that it should have taken; or -1
    is_repeat: np.ndarray  # its category had been shown more often than that of the item in that slot


def _passed_over(
    shown: pl.DataFrame, others: pl.DataFrame, order: LoggedOrder, item_keys: np.ndarray
) -> _Passed:
    def ratings(rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        score, value, item = (rows[name].to_numpy() for name in ("score", "value", "item"))
        return order.priority.of(score, value), order.utility(score, value, sample_items(item_keys, item))

    pages = bounds(starts(shown["page"].to_numpy()))
    sessions = bounds(starts(shown["session"].to_numpy()))
    session_start = spread(sessions[:-1], sessions)
    is_free = ~shown["is_pinned"].to_numpy() & np.isfinite(shown["score"].to_numpy())
    free_before = np.cumsum(is_free) - is_free
    shown_category = shown["category"].to_numpy()
    history = ShownCategories(shown_category)
    shown_priority, shown_utility = (np.where(is_free, each, np.inf) for each in ratings(shown))
    shown_priority += SCORE_TOLERANCE / 2 * shown_priority[is_free].std()
    of_shown = history.repeats(
        shown_category, session_start, spread(pages[:-1], pages), np.arange(len(shown))
    )
    shown_utility += order.of_repeats(of_shown)
    priority, utility = ratings(others)
    page, category = (others[name].to_numpy() for name in ("page", "category"))
    first = pages[page]
    last = pages[page + 1] - 1
    found = np.full(len(others), -1)
    is_repeat = np.zeros(len(others), np.bool_)
    for slot in range(int(ranks(pages).max()) + 1):
        place = np.minimum(first + slot, last)
        at = np.flatnonzero((found < 0) & (priority > shown_priority[place]))
        taken = place[at]
        repeats = history.repeats(category[at], session_start[taken], first[at], taken)
        is_passed = utility[at] + order.of_repeats(repeats) > shown_utility[taken] + order.margin
        found[at[is_passed]] = (free_before[taken] - free_before[first[at]])[is_passed]
        on_page = repeats.on_page - of_shown.on_page[taken]
        is_repeat[at] = (on_page > 0) | (on_page + repeats.before_page > of_shown.before_page[taken])
    return _Passed(found, is_repeat)


def eligible(
    shown: pl.DataFrame, logged: pl.DataFrame, order: LoggedOrder, item_keys: np.ndarray
) -> Eligible:
    """Drop the `logged` candidates that were passed over, and as large a share of those that were out of reach.

    The share is estimated between each page's first and last item, where the log shows which were eligible.
    """
    others = logged.with_row_index("row").join(shown, on=["page", "item"], how="anti", maintain_order="left")
    is_free = ~pl.col("is_pinned") & pl.col("page").is_in(logged["page"].unique().implode())
    free = shown.filter(is_free)
    if free.is_empty():
        return Eligible(logged, 0.0)
    slot, is_repeat = _passed_over(shown, others, order, item_keys)
    first_shown = shown.group_by("session", "item").agg(shown_on=pl.col("page").min())
    others = others.join(shown.select("page", "session").unique(), on="page", maintain_order="left").join(
        first_shown, on=["session", "item"], how="left", maintain_order="left"
    )
    is_new = (
        (others["shown_on"] > others["page"]).fill_null(True).to_numpy()
    )  # many rankers filter seen items
    is_skipped = (slot >= 0) & is_new
    is_common = is_skipped.sum() >= NOTABLE_PASSED_OVER * len(free)
    is_capped = bool(is_common and is_repeat[is_skipped].mean() >= MIN_REPEATS_AMONG_SKIPPED)
    if is_capped:
        slot = np.where(is_repeat & is_new, -1, slot)
    keys, item = np.unique(others["item"].to_numpy(), return_inverse=True)
    passed = np.bincount(item, (slot > 0) & is_new, len(keys))
    later = free.filter(~pl.col("page").is_first_distinct())["item"].to_numpy()
    taken = np.bincount(sample_items(keys, later) + 1, minlength=len(keys) + 1)[1:] if len(keys) else passed
    overall = passed.sum() / max(passed.sum() + len(later), 1)
    rate = (passed + _PRIOR_STRENGTH * overall) / (passed + taken + _PRIOR_STRENGTH)
    is_dropped = (slot >= 0) | (np.random.default_rng(0).random(len(others)) < rate[item])
    keep = np.ones(len(logged), np.bool_)
    keep[others["row"].to_numpy()[is_dropped]] = False
    count = np.count_nonzero((slot >= 0) & is_new)
    return Eligible(logged.filter(keep), count / (count + len(free)), is_capped)
