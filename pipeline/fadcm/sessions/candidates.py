"""Looks up the candidates of sampled pages, in tables that may be far larger than the log."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from fadcm.sessions.items import Items
from fadcm.store.parts import Bucket, leading_bits, read_bucket
from fadcm.store.stored_log import StoredLog

NTH = pl.int_range(pl.len()).over("user", "time").alias("nth")
"""Numbers a user's pages that share a timestamp."""
_SCHEMA = {"page": pl.Int64, "item": pl.Int64, "score": pl.Float64}


def candidate_rows(log: StoredLog) -> int:
    return sum(file.count("kept") for file in log.of_kind("candidates"))


def _bucket_of(pages: pl.DataFrame) -> Bucket:
    """Return a leading bucket that covers all these users. Sampled users have the lowest hashes."""
    highest = int(leading_bits(pages["user"].to_numpy(), 32).max())
    return Bucket(min(8, 32 - math.ceil(math.log2(highest + 2))) if highest < 2**31 else 0, 0)


def _requests_of(log: StoredLog, pages: pl.DataFrame) -> pl.DataFrame:
    """Find each page's request id.

    A page has the earliest time of its request's rows, and pages with the same time are ordered by request.
    """
    of_users = pl.col("user").is_in(pages["user"].unique().implode())
    parts = (part for file in log.of_kind("log") if file.count("kept") for part in file.parts)
    columns = ["user", "time", "request", "click"]
    rows = pl.concat(read_bucket([part], _bucket_of(pages), columns).filter(of_users) for part in parts)
    if log.attribution is not None:
        rows = rows.filter(~pl.col("click"))
    requests = rows.group_by("user", "request").agg(pl.col("time").min()).sort("user", "time", "request")
    return (
        requests.with_columns(NTH).join(pages, on=["user", "time", "nth"]).select("page", "user", "request")
    )


def _matches(log: StoredLog, pages: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield these pages' candidates, one Parquet part at a time."""
    requests = _requests_of(log, pages) if log.has("request") else None
    for file in log.of_kind("candidates"):
        roles = file.table.roles
        keys: list[str] = [role for role in ("user", "time") if role in roles]
        wanted = pages
        if requests is not None and "request" in roles:
            keys = [role for role in ("user", "request") if role in roles]
            wanted = requests
        bucket = _bucket_of(pages) if "user" in roles else Bucket(0, 0)
        for part in file.parts:
            rows = read_bucket([part], bucket, ["user", *{*keys} - {"user"}, "item", "score"])
            score = pl.col("score") if "score" in rows else pl.lit(-np.inf)
            yield rows.join(wanted, on=keys).select("page", "item", score=score).cast(pl.Schema(_SCHEMA))


def candidates_of(log: StoredLog, pages: pl.DataFrame) -> pl.DataFrame:
    """Return distinct, sorted (page, item, score) rows for `pages`, which has page, user, time and `NTH`."""
    found = pl.concat([pl.DataFrame(schema=_SCHEMA), *_matches(log, pages)])
    return found.group_by("page", "item").agg(pl.col("score").max()).sort("page", "item")


def _listed_categories(log: StoredLog, kind: str, keys: pl.Series) -> pl.DataFrame:
    frames = [pl.DataFrame(schema={"item": pl.Int64, "category": pl.String, "time": pl.Int64})]
    for path in log.paths("categories", kind) if len(keys) else []:
        listed = pl.read_parquet(path, glob=False, hive_partitioning=False)
        frames.append(listed.filter(pl.col("item").is_in(keys.implode())).select(frames[0].columns))
    return pl.concat(frames).sort("time", "category", descending=[True, False]).unique("item", keep="first")


def categories_of(log: StoredLog, items: Items, keys: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return these items' category codes, and the name of each code. Candidate-only categories come last.

    An item that was never shown takes its category from the item table, or else from the candidates.
    """
    code_of = {name: code for code, name in enumerate(items.category_names)}
    wanted = pl.DataFrame({"item": np.unique(keys)})
    found = dict(wanted.join(items.codes, on="item").rows())
    for kind in ("items", "candidates"):
        missing = wanted["item"].filter(~wanted["item"].is_in(list(found)))
        for item, name in (
            _listed_categories(log, kind, missing).sort("category").select("item", "category").rows()
        ):
            found[item] = code_of.setdefault(name, len(code_of))
    codes = pl.Series(keys).replace_strict(found, default=0, return_dtype=pl.Int32) if found else None
    return np.zeros(len(keys), np.int32) if codes is None else codes.to_numpy(), tuple(code_of)
