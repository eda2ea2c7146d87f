"""Item click rates, and the catalogue."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl

from fadcm._duck import connect, open_database, query
from fadcm.reading.ids import NAMES
from fadcm.settings import Settings
from fadcm.store.stored_log import StoredLog

_RESERVE_FACTOR = 25  # reserve items per catalogue item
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
    reserves: pl.DataFrame  # a longer catalogue, to replace items that are no longer shown
    codes: pl.DataFrame  # see category_codes.sql
    category_names: tuple[str, ...]  # by code; that of 0 is empty


def _view(database: duckdb.DuckDBPyConnection, name: str, paths: Sequence[Path], schema: pl.Schema) -> None:
    if paths:
        literal = [str(path).translate({ord(char): f"[{char}]" for char in "[*?"}) for path in paths]
        database.read_parquet(literal, hive_partitioning=False).create_view(name)
    else:
        database.register(name, pl.DataFrame(schema=schema).to_arrow())


def _catalogue(database: duckdb.DuckDBPyConnection, settings: Settings, times: int = 1) -> pl.DataFrame:
    sizes = {"categories": settings.categories, "items": times * settings.items_per_category}
    return database.sql(query("catalogue"), params=sizes).pl()


def best_of_each_category(catalogue: pl.DataFrame, count: int) -> pl.DataFrame:
    return catalogue.filter(pl.int_range(pl.len()).over("category") < count)


def choose_catalogue(rates: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Choose the catalogue from a small table with the columns of item_rates.sql."""
    with connect() as database:
        database.execute(query("id_order"))
        database.register("item_rates", rates.to_arrow())
        return _catalogue(database, settings)


def item_ids(log: StoredLog, keys: np.ndarray) -> list[str]:
    """Return the item ids for these keys, as written in the log."""
    names: dict[int, str] = {}
    if paths := log.paths("names", "log"):
        stored = pl.scan_parquet(paths, glob=False, hive_partitioning=False)
        names = dict(stored.filter(pl.col("key").is_in(keys.tolist())).collect().rows())
    return [names.get(key, str(key)) for key in keys.tolist()]


def _counting(
    counts: Sequence[Path], settings: Settings, threads: int, scratch: Path
) -> duckdb.DuckDBPyConnection:
    """A database with the view `item_counts` over these files."""
    database = open_database(threads, max(settings.working_bytes // 2, 200 * 10**6), scratch / "spill")
    _view(database, "partial_counts", counts, pl.Schema())
    database.execute(f"create view item_counts as {query('item_counts')}")
    return database


def add_item_counts(
    counts: Sequence[Path], total: Path, settings: Settings, threads: int, scratch: Path
) -> None:
    with _counting(counts, settings, threads, scratch) as database:
        database.sql("from item_counts").write_parquet(str(total))


def estimate_items(
    log: StoredLog, counts: Sequence[Path], rates_file: Path, settings: Settings, threads: int, scratch: Path
) -> Items:
    """Add up these files of item counts, and save every item's rate."""
    with _counting(counts, settings, threads, scratch) as database:
        database.execute(query("id_order"))
        _view(database, "listed_categories", log.paths("categories", "items"), _CATEGORIES)
        _view(database, "logged_categories", log.paths("categories", "log"), _CATEGORIES)
        _view(database, "item_names", log.paths("names", "log"), NAMES)
        database.execute(f"create table item_categories as {query('item_categories')}")
        database.execute(f"create table item_rates as {query('item_rates')} order by item")
        database.sql("select * exclude (item, is_disputed) from item_rates").write_parquet(str(rates_file))
        names = database.sql("select distinct category from item_rates where category is not null order by 1")
        reserves = _catalogue(database, settings, _RESERVE_FACTOR)
        return Items(
            ItemSummary(*database.sql(query("item_summary")).fetchall()[0]),
            best_of_each_category(reserves, settings.items_per_category),
            reserves,
            database.sql(query("category_codes")).pl().rechunk(),
            ("", *names.pl()["category"]),
        )
