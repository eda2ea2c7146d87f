"""From a bucket's rows to its impressions: in order, and without copies."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import sort_rows, starts
from fadcm._duck import connect, query

_ABSENT = {"session": 0, "position": 0, "randomized": False}


class Impressions(NamedTuple):
    """One row for each (user, time, item), sorted on these columns. A log without a role has zeros there."""

    user: np.ndarray
    session: np.ndarray
    time: np.ndarray
    position: np.ndarray
    item: np.ndarray
    click: np.ndarray
    randomized: np.ndarray


def _tick(time: np.ndarray) -> int:
    """A unit that divides all these times. Whole seconds sort in 20 bits fewer than microseconds."""
    tick = math.gcd(10**6, int(np.gcd.reduce(time[:1000])))
    return tick if np.array_equal(time // tick * tick, time) else 1


def _plain(rows: pl.DataFrame) -> Impressions:
    """Copies sort next to each other, and the last of them is clicked if any is."""
    user, time, item, click = (rows[role].to_numpy() for role in ("user", "time", "item", "click"))
    tick = _tick(time)
    user, time, item, click = sort_rows([user, time // tick, item, click])
    is_last_copy = np.roll(starts(user, time, item), -1)
    if not is_last_copy.all():
        user, time, item, click = (column[is_last_copy] for column in (user, time, item, click))
    absent = np.zeros(len(user), np.int64)
    return Impressions(user, absent, time * tick, absent, item, click, absent)


def impressions_of(rows: pl.DataFrame) -> Impressions:
    absent = {role: none for role, none in _ABSENT.items() if role not in rows.columns}
    if absent == _ABSENT or rows.is_empty():
        return _plain(rows)
    with connect() as database:
        database.register("log_rows", rows.with_columns(**absent).to_arrow())
        distinct = database.sql(query("impressions")).pl().with_columns(pl.col("position").rank("dense"))
    return Impressions(*sort_rows([distinct[role].to_numpy() for role in Impressions._fields]))
