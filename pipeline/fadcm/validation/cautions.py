"""What a reader must be told before trusting the estimates."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from fadcm.estimation.continuation import Continuation
from fadcm.estimation.fatigue import Fatigue
from fadcm.reading.columns import plain
from fadcm.sessions.first_pass import Sums
from fadcm.sessions.items import Items
from fadcm.settings import Settings
from fadcm.store.ingest import StoredLog

_FEW_IMPRESSIONS = 30


def why_no_continuation(continuation: Continuation, log: StoredLog, settings: Settings) -> str | None:
    exits = continuation.exits
    if not exits.clicks + exits.skips:
        return (
            f"g and q cannot be estimated: every page is within the gap ({settings.gap}) of the log's end, so "
            f"none is known to have ended a session (all are censored). The log spans "
            f"{(log.span.last - log.span.first) / 1e6:,.10g} s. Give a longer log, a shorter --gap, or "
            "--log-end if logging went on."
        )
    if not exits.clicks:
        return (
            "g cannot be estimated: there is no click on a page whose outcome is known. Check --column click."
        )
    if not exits.skips:
        return "q cannot be estimated: every impression whose outcome is known was clicked. The log needs skips too."
    return None


def why_no_catalogue(items: Items) -> str | None:
    if not items.catalogue.is_empty():
        return None
    if items.summary.listed_items:
        return (
            f"There is no catalogue: no item of the log, such as {items.summary.uncategorised_example!r}, is in "
            "the item table. Ids are compared as text, so 007, 7 and 7.0 all differ."
        )
    return "There is no catalogue: no item has a category. Give --items FILE or --column category=NAME."


def about_continuation(continuation: Continuation) -> Iterator[str]:
    g, q, high = continuation.g.value, continuation.q.value, continuation.difference.high
    if g is None or q is None:
        return
    if g < q:
        doubt = "" if high is not None and high < 0 else ", though that may be chance"
        yield (
            f"g < q ({g:.3f} against {q:.3f}): users leave more often after a click than after a skip{doubt}. "
            "The paper assumes the reverse. The optimal order and the replay hold either way."
        )
    if continuation.difference.low is None:
        yield "There are too few users, or they are too alike, for every interval of g and q."


def about_items(items: Items, settings: Settings) -> Iterator[str]:
    summary, catalogue = items.summary, items.catalogue
    if summary.disputed_items:
        yield (
            f"{summary.disputed_items:,} items have more than one category, such as {summary.disputed_example!r}. "
            "The item table wins over the log, a later row of the log over an earlier, then the smaller id."
        )
    if catalogue.is_empty():
        return
    if summary.uncategorised_items:
        yield (
            f"{summary.uncategorised_items:,} items ({summary.uncategorised_impressions:,} impressions) have no "
            f"category, such as {summary.uncategorised_example!r}. They count for sessions, g and q, but are "
            "left out of the catalogue."
        )
    if len(catalogue) < settings.categories * settings.items_per_category:
        yield (
            f"The catalogue has {len(catalogue)} items in {catalogue['category'].n_unique()} categories, fewer "
            f"than the {settings.categories} x {settings.items_per_category} asked for."
        )
    if thin := int((catalogue["impressions"] < _FEW_IMPRESSIONS).sum()):
        yield f"{thin} catalogue items have fewer than {_FEW_IMPRESSIONS} impressions: their rates are mostly noise."


def about_fatigue(fatigue: Fatigue) -> Iterator[str]:
    value, low, high = fatigue.rate
    if value is None or low is None or high is None:
        yield f"The log cannot tell fatigue from none: {fatigue.obstacle}. The fitted world has no fatigue."
        return
    interval = f"{value:.3f}, 95% interval {low:.3f} to {high:.3f}"
    if high < 0:
        yield (
            f"Click rates rise with depth (fatigue rate {interval}), as when users are shown more of what they "
            "like. That can hide fatigue. The fitted world has none."
        )
    elif low <= 0:
        yield f"The log cannot tell fatigue from none (rate {interval}). The fitted world has no fatigue."
    if fatigue.control == "variety":
        yield (
            "Users who are shown few categories click differently from the rest, which alone would give a "
            f"fatigue rate of {fatigue.by_control['stay'].value:.3f}. The estimate controls for that too."
        )


def _share(table: pl.DataFrame, count: str, where: pl.Expr) -> float:
    """0 if there are too few to tell."""
    total = int(table[count].sum())
    return int(table.filter(where)[count].sum()) / total if total >= 100 else 0.0


def about_sampling(log: StoredLog, sums: Sums, items: Items) -> Iterator[str]:
    """A `head` or a row sample takes impressions out of their sessions, which pulls g and q down."""
    names, summary = {plain(name) for name in log.of_kind("log")[0].table.names}, items.summary
    signs = []
    in_taobao_pages = {"adgroupid", "pid"} <= names and (sums.outcomes["size"] > 1).any()
    if in_taobao_pages and (small := _share(sums.outcomes, "pages", pl.col("size") < 3)) > 0.25:
        signs.append(f"{small:.0%} of its pages have one or two ads, where 85% of Taobao's have 3 or 10")
    if (single := _share(sums.shapes, "sessions", pl.col("length") == 1)) > 0.75:
        signs.append(f"{single:.0%} of its sessions have one impression")
    within = summary.listed_items - summary.listed_beyond
    if summary.listed_beyond > 0.2 * summary.listed_items and summary.items > max(4, within / 2):
        signs.append(f"its items stop {summary.listed_beyond:,} short of the end of the item table")
    if signs:
        yield (
            f"The log looks like a head or a row sample: {'; '.join(signs)}. That breaks sessions and pulls "
            "g and q down. To make a log smaller, keep all rows of some users."
        )
