"""Attributes click events to impressions. A bucket holds all of a user's rows, from all files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from fadcm.roles import JOINING_ROLES, ROLES, UNKNOWN_POSITION

LEADS = (1, 2, 5, 10, 30, 60)
"""Thresholds in seconds. An unmatched click this shortly before an impression suggests clock skew."""
_LONGEST_LEAD = LEADS[-1] * 10**6
_GIVEN = {
    "request": pl.col("request").fill_null(ROLES["request"].absent) != ROLES["request"].absent,
    "position": pl.col("position").is_not_nan().fill_null(False),
}


class Attribution(NamedTuple):
    """The attribution window in microseconds: a click may come `within` after its impression, or `skew`
    before.
    """

    within: int
    skew: int
    # False for a single event stream, where a click's position may be a placeholder and only breaks ties.
    needs_position: bool

    @property
    def reach(self) -> int:
        """The largest time difference at which one row can affect another's attribution."""
        return self.within + self.skew + _LONGEST_LEAD


def _by_keys(events: pl.DataFrame, roles: list[str]) -> Iterator[tuple[pl.DataFrame, list[str]]]:
    """Group the events by which join keys they have, and yield each group with its keys."""
    if not roles:
        yield events, ["user", "item"]
        return
    for given, group in events.group_by(_GIVEN[role].alias(f"has {role}") for role in roles):
        yield group, ["user", "item", *(role for role, has in zip(roles, given, strict=True) if has)]


def _matched(events: pl.DataFrame, shown: pl.DataFrame, keys: list[str], rule: Attribution) -> pl.DataFrame:
    """Add to each event the `row` of its impression, or null. `shown` must be sorted by time."""
    candidates = shown.select(*keys, "row", "shown_at")
    if "request" in keys:  # `store.requests` has already applied the time limit
        return events.join(candidates.unique(keys, keep="last"), on=keys, how="left")
    return (
        events.with_columns(latest=pl.col("time") + rule.skew)
        .sort("latest")
        .join_asof(
            candidates,
            left_on="latest",
            right_on="shown_at",
            by=keys,
            tolerance=rule.within + rule.skew,
            check_sortedness=False,
        )
        .drop("latest")
    )


def _near_misses(
    events: pl.DataFrame, shown: pl.DataFrame, keys: list[str], rule: Attribution
) -> Counter[str]:
    """Count the unmatched events that would match at another position, or with more clock skew."""
    met = Counter[str]()
    if "position" in keys:
        loosely = _matched(events, shown, [key for key in keys if key != "position"], rule)
        met["clicks_elsewhere"] = loosely["row"].count()
    if "request" not in keys:
        following = events.sort("time").join_asof(
            shown.select(*keys, "shown_at"),
            left_on="time",
            right_on="shown_at",
            by=keys,
            strategy="forward",
            check_sortedness=False,
        )
        lead = following["shown_at"] - following["time"]
        met.update({f"clicks_early {seconds}": int((lead <= seconds * 10**6).sum()) for seconds in LEADS})
    return met


def attributed(
    rows: pl.DataFrame, rule: Attribution, start: int, end: int
) -> tuple[pl.DataFrame, Counter[str]]:
    """Return the impressions with their clicks, and match counts for the click events in [start, end).

    Each event marks the user's latest impression of its item in the attribution window, or the impression
    with its request id. If both have a position, that is a join key too.
    """
    shown = rows.filter(~pl.col("click"))
    shown = shown.drop(column.name for column in shown if column.null_count() == len(shown) > 0)
    roles = [role for role in JOINING_ROLES if role in shown]
    events = rows.filter("click").select("user", "item", "time", *roles)
    candidates = (
        shown.select("user", "item", *roles, shown_at="time")
        .with_row_index("row")
        .join(events, on=["user", "item"], how="semi")
        .sort("shown_at", *roles)
    )
    click = shown["click"].clone()
    is_counted = pl.col("time").is_between(start, end, closed="left")
    met = Counter[str]()
    for group, keys in _by_keys(events, roles):
        matched = _matched(group, candidates, keys, rule)
        if "position" in keys:
            loose = [key for key in keys if key != "position"]
            others = candidates.filter(position=UNKNOWN_POSITION) if rule.needs_position else candidates
            rest = matched.filter(pl.col("row").is_null()).select(group.columns)
            matched = pl.concat([matched.drop_nulls("row"), _matched(rest, others, loose, rule)])
            if not rule.needs_position:
                keys.remove("position")
        hits = matched.drop_nulls("row")
        click.scatter(hits["row"].unique(), True)
        missed = matched.filter(is_counted, pl.col("row").is_null()).select(group.columns)
        met.update(click_events=len(group.filter(is_counted)), clicks_unmatched=len(missed))
        if len(missed):
            met.update(_near_misses(missed, candidates, keys, rule))
        if "request" not in keys and hits["row"].is_duplicated().any():
            is_further = pl.col("time") > pl.col("time").min().over("row")
            met["clicks_repeated"] += len(hits.filter(is_further & is_counted).unique(["row", "time"]))
    return shown.with_columns(click), met
