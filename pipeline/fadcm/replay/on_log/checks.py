"""Whether a log's pages support a replay."""

from __future__ import annotations

import math

import numpy as np

from fadcm.decision import policies, thresholds
from fadcm.replay.on_log.pages import Pages
from fadcm.sessions.visits import ranks, spread, totals
from fadcm.stats.estimate import Z_95, Estimate

_MOST_ROWS = 2_000_000  # that the test of the shuffle uses


def _position_by_item(pages: Pages) -> Estimate:
    """The correlation between the standardised positions of two impressions of one item. A shuffle gives zero."""
    rows = pages.rows[: max(2, np.searchsorted(pages.rows, _MOST_ROWS))]
    size = spread(np.diff(rows), rows).astype(np.float64)
    z = (ranks(rows) - (size - 1) / 2) / np.sqrt(np.maximum(size**2 - 1, 1) / 12)
    item = pages.item[: rows[-1]]
    sums, squares, counts = (np.bincount(item, weight) for weight in (z, z * z, size > 1))
    pairs = counts * (counts - 1)
    weight = 1 / np.maximum(counts, 1)  # so that no single item decides
    if not (total := float(weight @ pairs)):
        return Estimate()
    correlation = float(weight @ (sums**2 - squares)) / total
    margin = Z_95 * math.sqrt(2 * (weight**2 @ pairs)) / total
    return Estimate(correlation, correlation - margin, correlation + margin)


def why_no_replay(pages: Pages) -> str | None:
    """What keeps these pages from supporting a replay, and what it would take."""
    has_choice = pages.sizes > 1
    if not has_choice.any():
        return (
            "the log has no shuffled page of several items. A page is a user's rows with one time, and each needs a "
            "position of its own. If a page's rows differ in time, name its id with --column request=NAME"
        )
    users = np.count_nonzero(totals(has_choice, pages.users))
    clicks = np.count_nonzero(pages.click) - np.count_nonzero(pages.click[pages.rows[:-1][~has_choice]])
    too_thin = policies.why_too_thin(int(has_choice.sum()), int(users), int(clicks))
    return too_thin or policies.why_not_shuffled(_position_by_item(pages))


def may_be_cut(pages: Pages) -> bool:
    """Whether page sizes vary as they would if each page ended where its user left."""
    usual = np.sort(np.bincount(pages.sizes))[-3:].sum()
    return bool(usual < thresholds.MIN_USUAL_SIZES * len(pages.sizes))
