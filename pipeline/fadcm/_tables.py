"""Saving tables, so that users' text stays text when a spreadsheet opens them."""

from __future__ import annotations

from pathlib import Path

import polars as pl

# What a spreadsheet would run as a formula, or turn into another number.
_NOT_SAFE = r"^(?:\s*[=+\-@＝＋－＠]|[\t\r\n']|0\d+$|\d{16,}$|\d+[eE]\d+$)"


def write_csv(table: pl.LazyFrame, path: Path) -> None:
    """Write CSV, escaping unsafe text with a leading apostrophe.

    The byte-order mark tells Excel the encoding.
    """
    text = [name for name, kind in table.collect_schema().items() if kind == pl.String]
    guarded = (
        pl.when(pl.col(name).str.contains(_NOT_SAFE)).then("'" + pl.col(name)).otherwise(name).alias(name)
        for name in text
    )
    table.with_columns(guarded).sink_csv(path, include_bom=True)


def save(table: pl.DataFrame | pl.LazyFrame, folder: Path, name: str) -> None:
    """Save a table both as Parquet, which is exact, and as CSV."""
    table.lazy().sink_parquet(folder / f"{name}.parquet")
    write_csv(table.lazy(), folder / f"{name}.csv")
