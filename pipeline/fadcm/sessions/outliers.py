"""Outlier users, who are probably not one person: bots, test accounts, or a shared logged-out id."""

from __future__ import annotations

from functools import cache

import polars as pl

from fadcm.reading.ids import NAMES, keys
from fadcm.store.stored_log import StoredLog

LEAST_SHARE = 0.01  # of all impressions, or of all clicks
_P95_MULTIPLE = 10  # an outlier has at least this multiple of the 95th percentile of activity
_MIN_COUNTS = {"n": 100, "k": 30}
_PLACEHOLDERS = ["0", "-1", "00000000-0000-0000-0000-000000000000", "0" * 32]


@cache
def placeholders() -> dict[int, str]:
    """Map the key of each placeholder user id to its text."""
    return dict(zip(keys(pl.Series(_PLACEHOLDERS))[0], _PLACEHOLDERS, strict=True))


def _percentile(activity: pl.DataFrame, count: str, share: float) -> int:
    users = pl.col("users")
    return int(activity.sort(count).filter(users.cum_sum() >= share * (users.sum() - 1))[count][0])


def outlier_users(notable: pl.DataFrame, activity: pl.DataFrame, log: StoredLog) -> pl.DataFrame:
    """Return the outliers' rows of users.sql, with `id` and `is_placeholder`, heaviest first; never all
    users.
    """
    user = pl.col("user")
    is_heavy = pl.any_horizontal(
        pl.col(count)
        >= max(
            least,
            LEAST_SHARE * int((activity[count] * activity["users"]).sum()),
            _P95_MULTIPLE * _percentile(activity, count, 0.95),
        )
        for count, least in _MIN_COUNTS.items()
    )
    stands_out = pl.col("n") > 2 * _percentile(activity, "n", 0.99)
    is_just_the_first = (user == 0) & user.is_between(1, 100).any() & ~stands_out
    found = notable.with_columns(is_placeholder=user.is_in([*placeholders()]) & ~is_just_the_first).filter(
        is_heavy | pl.col("is_placeholder")
    )
    if len(found) == activity["users"].sum():
        found = found.clear()
    names = pl.DataFrame(schema=NAMES)
    if len(found) and (paths := log.paths("user_names", "log")):
        stored = pl.scan_parquet(paths, glob=False, hive_partitioning=False)
        names = stored.filter(pl.col("key").is_in(found["user"].to_list())).collect()
    known = dict(names.rows()) | placeholders()
    ids = pl.Series([known.get(key, str(key)) for key in found["user"]], dtype=pl.String)
    return found.with_columns(id=ids).sort(-pl.col("n"), "id")
