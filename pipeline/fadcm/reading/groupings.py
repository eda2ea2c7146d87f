"""Reads the columns that --grouping names, in a log or an item table."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from fadcm.reading.columns import plain
from fadcm.reading.ids import as_category

_PREFIX = "grouping "  # of such a column's key in a batch
_LIKELY = "brand|campaign|advertiser|author|creator|publisher|artist|seller|merchant|genre|topic|subcategory"
_LIKELY_IN_AN_ITEM_TABLE = f"{_LIKELY}|customer"  # Taobao's word for the advertiser
_SCHEMA = pl.Schema({"grouping": pl.String(), "item": pl.Int64(), "group": pl.String(), "time": pl.Int64()})


def match(names: Sequence[str], groupings: Sequence[str]) -> dict[str, int]:
    """The index of each grouping's column, for those that the table has."""
    exact = {name: at for at, name in enumerate(names)}
    loose = {plain(name): at for at, name in enumerate(names)}
    found = {grouping: exact.get(grouping, loose.get(plain(grouping))) for grouping in groupings}
    return {grouping: at for grouping, at in found.items() if at is not None}


def key(grouping: str) -> str:
    return _PREFIX + grouping


def suggested(names: Sequence[str], is_item_table: bool) -> list[str]:
    pattern = _LIKELY_IN_AN_ITEM_TABLE if is_item_table else _LIKELY
    return [name for name in names if re.fullmatch(f"(item|ad|product)?({pattern})(id|name)?", plain(name))]


def groups_of(rows: pl.DataFrame, raw: pl.DataFrame) -> pl.DataFrame:
    """Each item's groups, with the latest time of each. `rows` has the item and time of each of the `raw` rows."""
    frames = [pl.DataFrame(schema=_SCHEMA)]
    for name in raw.columns:
        if name.startswith(_PREFIX):
            pairs = rows.select("item", "time", group=raw[name]).group_by("item", "group").max()
            pairs = pairs.with_columns(
                as_category(pairs["group"]), grouping=pl.lit(name.removeprefix(_PREFIX))
            )
            frames.append(pairs.drop_nulls().select(_SCHEMA.names()))
    return pl.concat(frames)
