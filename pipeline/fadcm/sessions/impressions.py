"""Sorts and deduplicates a bucket's rows into impressions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import sort_rows, starts
from fadcm._duck import connect, query
from fadcm.roles import CARRIED_ROLES, OPTIONAL_ROLES, ROLES, UNKNOWN_POSITION
from fadcm.sessions.visits import absent_column


class Impressions(NamedTuple):
    """One row per user, time, request and item, sorted by these columns.

    A role that the log lacks is zeros.
    """

    user: np.ndarray
    session: np.ndarray
    time: np.ndarray
    request: np.ndarray
    position: np.ndarray  # only its order counts
    item: np.ndarray
    click: np.ndarray
    carried: Mapping[str, np.ndarray]  # those of `CARRIED_ROLES` that the log has

    def column(self, role: str) -> np.ndarray:
        """The values of one of `CARRIED_ROLES`, whether or not the log has it."""
        if role in self.carried:
            return self.carried[role]
        return absent_column(role, len(self.user))


_SORTED_ON = [name for name in Impressions._fields if name != "carried"]
IDENTITY = ("user", "time", "request", "item")
"""Rows that are equal in these roles (those that the log has) are duplicates."""
PAGING_COLUMNS = (*_SORTED_ON, "randomized")
"""The columns needed to find pages, and to tell which were shuffled."""


def _aggregate(role: str) -> str:
    column = f'"{role}"'
    if ROLES[role].merge == "farthest":
        return f"if(max({column}) >= -min({column}), max({column}), min({column}))"
    return f"{ROLES[role].merge}({column})"


def merge_copies(rows: pl.DataFrame, identity: Sequence[str]) -> pl.DataFrame:
    """Merge rows that are equal in the `identity` roles. Other columns follow their role's `merge` rule."""
    others = [role for role in ROLES if role in rows and role not in identity and ROLES[role].merge]
    sql = query("impressions").format(
        identity=", ".join(f'"{role}"' for role in identity if role in rows),
        merged=", ".join(f'{_aggregate(role)} as "{role}"' for role in others),
    )
    with connect() as database:
        database.register("log_rows", rows.to_arrow())
        return database.sql(sql).pl()


def _tick(time: np.ndarray) -> int:
    """A unit that divides all these times. Whole seconds sort in 20 bits fewer than microseconds."""
    tick = math.gcd(10**6, int(np.gcd.reduce(time[:1000])))
    return tick if np.array_equal(time // tick * tick, time) else 1


def _ranked(column: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """Rank-encode an optional column, and return the value of each rank. Among duplicates the highest wins.

    Ranks take few bits of a sort key. Rank 0 is for the rows of a file that lacks the column.
    """
    role = ROLES[column.name]
    distinct = column.drop_nulls().unique().sort().to_numpy()
    filled = column.fill_null(role.absent) if column.has_nulls() else column
    rank = np.searchsorted(distinct, filled.to_numpy()) + 1
    if role.merge == "min":
        distinct = distinct[::-1]
        rank = len(distinct) + 1 - rank
    if role.merge == "farthest":
        order = np.argsort(np.abs(distinct), kind="stable")
        distinct = distinct[order]
        rank = np.append(np.argsort(order) + 1, 0)[rank - 1]
    if column.has_nulls():
        rank[column.is_null().to_numpy()] = 0
    return rank, np.concatenate([np.array([role.absent], role.dtype), distinct])


def _plain(rows: pl.DataFrame, carried: Sequence[str]) -> Impressions:
    """Fast path for logs without sessions, requests or positions.

    Duplicates sort next to each other, and the last is clicked if any is.
    """
    user = rows["user"].to_numpy()
    time = rows["time"].to_numpy()
    item = rows["item"].to_numpy()
    click = rows["click"].to_numpy()
    tick = _tick(time)
    ranked = [_ranked(rows[role]) for role in carried]
    user, time, item, click, *ranks = sort_rows(
        [user, time // tick, item, click, *(rank for rank, _ in ranked)]
    )
    is_first_copy = starts(user, time, item)
    if not is_first_copy.all():
        is_last_copy = np.roll(is_first_copy, -1)
        user = user[is_last_copy]
        time = time[is_last_copy]
        item = item[is_last_copy]
        click = click[is_last_copy]
        ranks = [np.maximum.reduceat(rank, np.flatnonzero(is_first_copy)) for rank in ranks]
    zeros = np.zeros(len(user), np.int64)
    return Impressions(
        user=user,
        session=zeros,
        time=time * tick,
        request=zeros,
        position=zeros,
        item=item,
        click=click,
        carried={role: values[rank] for role, (_, values), rank in zip(carried, ranked, ranks, strict=True)},
    )


def _as_integers(column: pl.Series) -> np.ndarray:
    """View a column as integers for `sort_rows`.

    Raw float bits will do, since earlier columns fix the order.
    """
    values = column.to_numpy()
    return values.view(np.int64) if values.dtype == np.float64 else values


def _from_integers(values: np.ndarray, role: str) -> np.ndarray:
    if ROLES[role].dtype == "float64":
        return values.view(np.float64)
    return values.astype(ROLES[role].dtype, copy=False)


def _known_positions(rows: pl.DataFrame) -> pl.Expr:
    """If one of a page's positions is unknown, then so is its order, and all its rows get the same position."""
    position = pl.col("position")
    if rows["position"].max() != UNKNOWN_POSITION:
        return position
    page = [role for role in ("user", "time", "request") if role in rows]
    return pl.when((position != UNKNOWN_POSITION).all().over(page)).then(position).otherwise(UNKNOWN_POSITION)


def impressions_of(rows: pl.DataFrame) -> Impressions:
    given = [role for role in OPTIONAL_ROLES if role in rows]
    carried = [role for role in CARRIED_ROLES if role in given]
    if rows.is_empty():
        return _plain(rows, [])
    if given == carried:
        return _plain(rows, carried)
    distinct = merge_copies(rows, IDENTITY)
    # A role is null in the rows of a file that lacks it.
    distinct = distinct.with_columns(pl.col(role).fill_null(ROLES[role].absent) for role in given)
    if "position" in given:
        distinct = distinct.with_columns(_known_positions(distinct).rank("dense"))
    names = [name for name in (*_SORTED_ON, *carried) if name in distinct]
    ordered = dict(zip(names, sort_rows([_as_integers(distinct[name]) for name in names]), strict=True))
    zeros = np.zeros(len(distinct), np.int64)
    return Impressions(
        **{name: ordered.get(name, zeros) for name in _SORTED_ON},
        carried={role: _from_integers(ordered[role], role) for role in carried},
    )
