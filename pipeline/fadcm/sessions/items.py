"""Item click rates, and the catalogue."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl

from fadcm._arrays import save_arrays
from fadcm._duck import connect, open_database, query
from fadcm.reading.ids import NAMES
from fadcm.settings import Settings
from fadcm.store.stored_log import StoredLog

_CATEGORIES = pl.Schema({"item": pl.Int64(), "category": pl.String(), "time": pl.Int64()})


class ItemSummary(NamedTuple):
    """A row of item_summary.sql."""

    items: int
    categories: int
    uncategorised_items: int
    uncategorised_impressions: int
    uncategorised_example: str | None
    disputed_items: int
    disputed_example: str | None
    listed_items: int
    listed_beyond: int


@dataclass(frozen=True)
class Items:
    summary: ItemSummary
    catalogue: pl.DataFrame


def _view(database: duckdb.DuckDBPyConnection, name: str, paths: Sequence[Path], schema: pl.Schema) -> None:
    if paths:
        literal = [str(path).translate({ord(char): f"[{char}]" for char in "[*?"}) for path in paths]
        database.read_parquet(literal, hive_partitioning=False).create_view(name)
    else:
        database.register(name, pl.DataFrame(schema=schema).to_arrow())


def _catalogue(database: duckdb.DuckDBPyConnection, settings: Settings) -> pl.DataFrame:
    sizes = {"categories": settings.categories, "items": settings.items_per_category}
    return database.sql(query("catalogue"), params=sizes).pl()


def choose_catalogue(rates: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The catalogue of a small table with the columns of item_rates.sql."""
    with connect() as database:
        database.execute(query("id_order"))
        database.register("item_rates", rates.to_arrow())
        return _catalogue(database, settings)


def estimate_items(
    log: StoredLog, scratch: Path, rates_file: Path, settings: Settings, threads: int
) -> Items:
    """Add up the buckets' item counts. Saves every item's rate, and a lookup for the second pass."""
    with open_database(threads, max(settings.working_bytes // 2, 200 * 10**6), scratch / "spill") as database:
        database.execute(query("id_order"))
        _view(database, "listed_categories", log.paths("categories", "items"), _CATEGORIES)
        _view(database, "logged_categories", log.paths("categories", "log"), _CATEGORIES)
        _view(database, "item_names", log.paths("names", "log"), NAMES)
        _view(database, "bucket_counts", sorted(scratch.glob("items-*.parquet")), pl.Schema())
        database.execute(f"create table item_categories as {query('item_categories')}")
        database.execute(f"create table item_rates as {query('item_rates')} order by item")
        summary = ItemSummary(*database.sql(query("item_summary")).fetchall()[0])
        catalogue = _catalogue(database, settings)
        related = database.sql(query("category_codes")).pl()
        database.sql("select * exclude (item, is_disputed) from item_rates").write_parquet(str(rates_file))
    _save_lookup(related, catalogue, scratch)
    return Items(summary, catalogue)


def _save_lookup(related: pl.DataFrame, catalogue: pl.DataFrame, scratch: Path) -> None:
    """For each item with a category: that category's code, and its own row in the catalogue or -1."""
    keys = related["item"].to_numpy()
    table = np.full((len(keys) + 1, 2), -1, np.int32)  # the last row is for all other items
    table[:-1, 0] = related["code"].to_numpy()
    table[np.searchsorted(keys, catalogue["item"].to_numpy()), 1] = np.arange(len(catalogue))
    if len(keys) and keys[0] >= 0 and keys[-1] < 4 * len(keys) + 10**6:  # the key can be the row itself
        direct = np.full((keys[-1] + 2, 2), -1, np.int32)
        direct[keys] = table[:-1]
        keys, table = keys[:0], direct
    save_arrays(scratch / "lookup-keys.npy", keys)
    save_arrays(scratch / "lookup.npy", table)


def look_up(items: np.ndarray, scratch: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each item's category code and row in the catalogue; -1 for none."""
    keys, table = (np.load(scratch / name, mmap_mode="r") for name in ("lookup-keys.npy", "lookup.npy"))
    if len(keys):
        distinct, inverse = np.unique(items, return_inverse=True)
        at = np.searchsorted(keys, distinct).clip(max=len(keys) - 1)
        rows = np.where(keys[at] == distinct, at, len(keys))[inverse]
    else:
        rows = np.minimum(items.view(np.uint64), len(table) - 1).view(np.int64)
    found = np.asarray(table).take(rows, axis=0)
    return found[:, 0], found[:, 1]
