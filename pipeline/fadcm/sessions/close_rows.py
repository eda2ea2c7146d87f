"""Finds signs that one page was logged at several times, on a small sample of users."""

from __future__ import annotations

import math
from typing import NamedTuple

import polars as pl

from fadcm.decision import thresholds
from fadcm.sessions.cutting import Stretch
from fadcm.store.parts import Bucket

_SAMPLED_ROWS = 50_000
_SECOND = 10**6
_LONGEST_REVEAL = 2 * _SECOND  # between two items of a page that come into view
_LONGEST_REPEAT = 10 * _SECOND


class Sign(NamedTuple):
    share: float = 0.0
    seconds: int = 0  # a --page-gap that covers nearly all such pauses


class CloseRows(NamedTuple):
    continued: Sign = Sign()  # pages whose first position follows the last one of a page just before
    repeated: Sign = Sign()  # skips of an item that the user was shown just before, at the same position


def _sign(pauses: pl.Series, longest: int, total: int) -> Sign:
    short = pauses.filter(pauses.is_between(1, longest))
    if len(short) < thresholds.MIN_EXPECTED_CASES:
        return Sign()
    return Sign(len(short) / total, int(short.sort()[int(0.99 * len(short))] // _SECOND) + 1)


def close_rows(window: Stretch) -> CloseRows:
    rows = sum(part.rows for part in window.parts)
    bucket = Bucket(max(0, math.ceil(math.log2(max(rows, 1) / _SAMPLED_ROWS))), 0)
    shown, _ = window.rows(bucket, ["user", "time", "item", "click", "position"])
    slot = [role for role in ("user", "item", "position") if role in shown]
    pause = pl.col("time").diff()
    distinct = shown.group_by(*slot, "time").agg(pl.col("click").any()).sort(*slot, "time")
    is_same_slot = pl.all_horizontal(pl.col(role) == pl.col(role).shift() for role in slot)
    again = distinct.select(pl.when(is_same_slot & ~pl.col("click")).then(pause)).to_series()
    repeated = _sign(again, _LONGEST_REPEAT, len(distinct))
    if "position" not in shown:
        return CloseRows(repeated=repeated)
    position = pl.col("position")
    pages = shown.group_by("user", "time").agg(first=position.min(), last=position.max()).sort("user", "time")
    runs_on = (pl.col("user") == pl.col("user").shift()) & (pl.col("first") > pl.col("last").shift())
    continued = pages.select(pl.when(runs_on).then(pause)).to_series()
    return CloseRows(_sign(continued, _LONGEST_REVEAL, len(pages)), repeated)
