"""Data-quality flags for an altered log: rows kept, dropped or added because of their clicks, or times rounded."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision import thresholds
from fadcm.decision.evidence import DataQuality
from fadcm.estimation.fitting.regression import centred
from fadcm.reading.columns import plain
from fadcm.sessions.items import Items
from fadcm.sessions.sample import Sample
from fadcm.sessions.sums import Sums
from fadcm.sessions.visits import bounds, totals
from fadcm.store.stored_log import StoredLog


def _is_missing(found: np.ndarray, probability: np.ndarray) -> bool:
    return bool(
        probability.sum() >= thresholds.MIN_EXPECTED_CASES
        and found.sum() <= thresholds.MISSING_SHARE * probability.sum()
    )


def _filtered_unit(sample: Sample) -> str | None:
    """The unit (page, session or user) that nearly always has a click, though many would not if clicks were random."""
    units = {
        "page": sample.begins_page,
        "session": sample.begins_session,
        "user": np.diff(sample.user, prepend=-1) != 0,
    }
    for unit, begins in units.items():
        rows = bounds(begins)
        if _is_missing(totals(sample.click, rows) == 0, (1 - sample.click.mean()) ** np.diff(rows)):
            return unit
    return None


def _has_single_clicks(sample: Sample) -> bool:
    """Whether no page has a second click, although many would if clicks fell at random."""
    rows = bounds(sample.begins_page)
    rate = sample.click.mean()
    size = np.diff(rows)
    return _is_missing(
        totals(sample.click, rows) > 1, 1 - (1 - rate) ** size - size * rate * (1 - rate) ** (size - 1)
    )


def _clicks_look_like_events(sample: Sample) -> bool:
    """Whether clicks, far more often than skips, repeat an item that the session has already shown."""
    clicks, skips = (~sample.is_fresh[rows] for rows in (sample.click, ~sample.click))
    if min(len(clicks), len(skips)) < 10:
        return False
    return bool(clicks.mean() > thresholds.MIN_REPEATED_CLICKS and 1 - clicks.mean() < (1 - skips.mean()) / 2)


def _has_rounded_times(outcomes: pl.DataFrame) -> bool:
    """Whether pages of many sizes all fall on the minute. A page is then just what a user saw in that minute."""
    pages, size, is_on_the_minute = (
        outcomes[name].to_numpy() for name in ("pages", "size", "is_on_the_minute")
    )
    is_rounded = pages[is_on_the_minute].sum() >= thresholds.ROUNDED_SHARE * pages.sum()
    has_one_size = np.bincount(size, pages).max() >= thresholds.UNIFORM_SIZE_SHARE * pages.sum()
    return bool(is_rounded and not has_one_size)


def _share(table: pl.DataFrame, count: str, where: pl.Expr) -> float:
    """The share of `count` in the rows that match `where`; 0 if there are too few to tell."""
    total = int(table[count].sum())
    return int(table.filter(where)[count].sum()) / total if total >= thresholds.MIN_CASES else 0.0


def _cut(log: StoredLog, sums: Sums, sample: Sample, items: Items) -> list[str]:
    """Signs that the log is a `head` or a row sample. Either breaks up sessions, which biases g and q down."""
    names = {plain(name) for name in log.of_kind("log")[0].table.names}
    summary = items.summary
    signs = []
    in_taobao_pages = {"adgroupid", "pid"} <= names and (sums.outcomes["size"] > 1).any()
    if (
        in_taobao_pages
        and (small := _share(sums.outcomes, "pages", pl.col("size") < 3)) > thresholds.MAX_SMALL_TAOBAO_PAGES
    ):
        signs.append(f"{small:.0%} of its pages have one or two ads, where 85% of Taobao's have 3 or 10")
    ends = np.roll(sample.begins_session, -1) & ~sample.is_censored
    if (
        ends.sum() >= thresholds.MIN_CASES
        and (single := sample.begins_session[ends].mean()) > thresholds.MAX_SINGLE_SESSIONS
    ):
        signs.append(f"{single:.0%} of its sessions have one impression")
    within = summary.listed_items - summary.listed_beyond
    if summary.listed_beyond > thresholds.MAX_ITEMS_BEYOND * summary.listed_items and summary.items > max(
        4, within / 2
    ):
        signs.append(f"its items stop {summary.listed_beyond:,} short of the end of the item table")
    return signs


def _by_click_and_ending(has_click: np.ndarray, is_last: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The four counts of pages behind an odds ratio."""
    return np.bincount((2 * has_click + is_last)[among], minlength=4) + 0.5


def _has_unseen_pages(sample: Sample) -> bool:
    """Whether the last pages of multi-page sessions have so few clicks that they may never have been seen.

    If a click makes users continue, last pages also have fewer clicks, but that holds for first pages too. So the
    flag needs hardly any click on last pages, or an odds ratio between clicking and leaving below that of first
    pages. With single-item pages, only the first criterion can tell the two explanations apart.
    """
    pages = bounds(sample.begins_page)
    first = pages[:-1]
    is_known = ~sample.is_censored[first]
    is_last = np.roll(sample.begins_session[first], -1)
    clicks = totals(sample.click, pages)
    size = np.diff(pages)

    def on_last_pages(among: np.ndarray) -> tuple[float, float]:
        """The clicks on last pages, and the number expected at the click rate of the other pages."""
        continued = among & is_known & ~is_last
        last = among & is_known & is_last
        return clicks[last].sum(), size[last].sum() * clicks[continued].sum() / max(size[continued].sum(), 1)

    is_first = sample.begins_session[first]
    found, expected = on_last_pages(~is_first)
    if not found and not expected:  # no session has a third page
        found, expected = on_last_pages(np.ones_like(is_first))
    if expected < thresholds.MIN_CASES:
        return False
    if found <= thresholds.MISSING_SHARE * expected:
        return True
    tables = [_by_click_and_ending(clicks > 0, is_last, is_known & among) for among in (is_first, ~is_first)]
    if tables[0].min() < thresholds.MIN_CASES:
        return bool(size.mean() >= 2 and found <= thresholds.UNSEEN_CLICK_SHARE * expected)
    of_first, of_later = (np.log(table[0] * table[3] / table[1] / table[2]) for table in tables)
    error = np.sqrt(2 * (1 / np.array(tables)).sum())
    return bool(
        of_later - of_first < min(np.log(thresholds.UNSEEN_ODDS_RATIO), -thresholds.VERY_STRICT.z * error)
    )


def _has_fixed_order(sample: Sample) -> bool:
    place = sample.place.astype(float)
    is_repeated = len(place) > 1000 and sample.item.max() < len(place) / 10
    return bool(
        is_repeated and centred(place, sample.item).var() < thresholds.MIN_POSITION_VARIANCE * place.var()
    )


def data_quality(log: StoredLog, sums: Sums, sample: Sample, items: Items) -> DataQuality:
    return DataQuality(
        filtered_unit=_filtered_unit(sample),
        clicks_are_events=log.attribution is None and _clicks_look_like_events(sample),
        cut=tuple(_cut(log, sums, sample, items)),
        has_rounded_times=_has_rounded_times(sums.outcomes),
        has_unseen_pages=_has_unseen_pages(sample),
        has_fixed_order=_has_fixed_order(sample),
        has_single_clicks=_has_single_clicks(sample),
    )
