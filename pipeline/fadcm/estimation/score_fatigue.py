"""Fatigue that the ranker has already put into its scores, which the re-ranker must not count a second time.

An item that is scored twice in a session has the same relevance both times. So the change in its log score is
regressed on the change in its same-category count. Noise in the first score also affects what that page shows,
so the count is instrumented by the part of it that the pages in between added.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision import thresholds
from fadcm.serving.scores import ScoreFatigue
from fadcm.sessions.sample import Sample
from fadcm.sessions.shown_categories import ShownCategories
from fadcm.sessions.visits import bounds

_MAX_DISTANCE = 6  # in pages


def _rescored(sample: Sample, scored: pl.DataFrame, pages: np.ndarray) -> pl.DataFrame:
    """Pairs of one item's scores in one session, with at least one page between them."""
    session = np.cumsum(sample.begins_session[pages[:-1]])
    scored = scored.with_columns(session=session[scored["page"].to_numpy()])
    later = scored.select("session", "item", "score", later_page="page")
    found = [
        scored.join(later.with_columns(page=pl.col("later_page") - apart), on=["session", "item", "page"])
        for apart in range(2, _MAX_DISTANCE + 1)
    ]
    return pl.concat(found).filter(pl.col("category") > 0).sort("page", "later_page", "item")


def _centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def score_fatigue(sample: Sample, scored: pl.DataFrame) -> ScoreFatigue:
    """`scored` has the page (of the sample), item, category and finite score of candidates or of impressions."""
    pages = bounds(sample.begins_page)
    pairs = _rescored(sample, scored, pages)
    if len(pairs) < thresholds.MIN_SCORE_PAIRS:
        return ScoreFatigue()
    is_factor = bool((scored["score"] > 0).all())
    first, second = (pairs[name].to_numpy().astype(float) for name in ("score", "score_right"))
    change = np.log(second / first) if is_factor else second - first
    page, later_page, category = (pairs[name].to_numpy() for name in ("page", "later_page", "category"))
    shown = ShownCategories(sample.category)
    count = shown.count(category, pages[page], pages[later_page])
    between = shown.count(category, pages[page + 1], pages[later_page])
    clicks = ShownCategories(sample.category * sample.click).count(category, pages[page], pages[later_page])
    requests = np.unique(page * len(pages) + later_page, return_inverse=True)[1]
    change, count, between, clicks = (_centred(each, requests) for each in (change, count, between, clicks))
    controls = clicks[:, None]  # a ranker may react to clicks
    change, count, between = (
        each - controls @ np.linalg.lstsq(controls, each)[0] for each in (change, count, between)
    )
    if between @ count <= 0:
        return ScoreFatigue()
    rate = -(between @ change) / (between @ count)
    user = sample.user[pages[page]]
    influence = np.bincount(user, between * (change + rate * count)) / (between @ count)
    is_significant = rate > thresholds.VERY_STRICT.z * np.linalg.norm(influence)
    least = thresholds.MIN_FATIGUE_RATE * (1 if is_factor else first.std())
    return (
        ScoreFatigue(float(f"{rate:.4g}"), is_factor) if is_significant and rate >= least else ScoreFatigue()
    )
