"""Looks up the candidates of sampled pages, in tables that may be far larger than the log."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from fadcm.sessions.items import Items
from fadcm.sessions.sample import as_values
from fadcm.store.parts import Bucket, leading_bits, read_bucket
from fadcm.store.stored_log import StoredLog

_NTH = pl.int_range(pl.len()).over("user", "time").alias("nth")
"""Numbers a user's pages that share a timestamp."""
_SCHEMA = {"page": pl.Int64, "item": pl.Int64, "score": pl.Float64, "value": pl.Float64}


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
        requests.with_columns(_NTH).join(pages, on=["user", "time", "nth"]).select("page", "user", "request")
    )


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


class CandidateTables:
    """The candidates of the sample's pages, which are numbered from 0."""

    def __init__(self, log: StoredLog, items: Items, item_keys: np.ndarray, page_keys: pl.DataFrame) -> None:
        """`page_keys` has each page's user and time."""
        self._log = log
        self._items = items
        self._pages = page_keys.with_columns(_NTH, page=pl.int_range(pl.len()))
        self.item_keys = item_keys

    @cached_property
    def _requests(self) -> pl.DataFrame | None:
        return _requests_of(self._log, self._pages) if self._log.has("request") else None

    def _matches(self, pages: np.ndarray, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield these pages' candidates, one Parquet part at a time."""
        is_wanted = pl.col("page").is_in(pl.Series(pages).implode())
        for file in self._log.of_kind("candidates"):
            roles = file.table.roles
            keys: list[str] = [role for role in ("user", "time") if role in roles]
            wanted = self._pages
            if self._requests is not None and "request" in roles:
                keys = [role for role in ("user", "request") if role in roles]
                wanted = self._requests
            if not {"time", "request"} & set(keys):
                continue
            wanted = wanted.filter(is_wanted).select("page", *keys)
            bucket = _bucket_of(self._pages) if "user" in roles else Bucket(0, 0)
            for part in file.parts:
                rows = read_bucket([part], bucket, ["user", *{*keys} - {"user"}, *columns])
                found = (pl.col(name) if name in rows else pl.lit(-np.inf).alias(name) for name in columns)
                yield rows.join(wanted, on=keys).select("page", *found)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows that the tables have for each page."""
        counts = np.zeros(len(self._pages), np.int64)
        for rows in self._matches(np.arange(len(counts)), []):
            counts += np.bincount(rows["page"], minlength=len(counts))
        return counts

    def of_pages(self, pages: np.ndarray) -> pl.DataFrame:
        """Distinct, sorted rows of page, item, score, value and category."""
        parts = (rows.cast(pl.Schema(_SCHEMA)) for rows in self._matches(pages, ["item", "score", "value"]))
        found = pl.concat([pl.DataFrame(schema=_SCHEMA), *parts])
        found = found.group_by("page", "item").max().sort("page", "item")
        category, _ = categories_of(self._log, self._items, found["item"].to_numpy())
        return found.with_columns(value=as_values(found["value"].to_numpy()), category=category)
