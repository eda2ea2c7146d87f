"""What the readers of CSV, JSON, Parquet and Arrow have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Protocol

import polars as pl

REJECTS = pl.Schema({"line": pl.Int64(), "reason": pl.String(), "text": pl.String()})
EXCERPT = 200
TYPED = "\x1f"
"""Key prefix that requests a column with the type that SQL expressions see. See `Table.kind`."""


class Batch(NamedTuple):
    """Some of a table's rows, before their values are checked."""

    rows: pl.DataFrame  # `line`, and one column per role
    rejects: pl.DataFrame  # lines that could not be split into values
    skipped: int = 0  # lines that hold no row: empty ones and repeated headers
    filtered: int = 0  # by --where


class Table(Protocol):
    names: list[str]
    first_row: list[str]
    lines_above: int
    """Title lines above the header."""

    def kind(self, index: int) -> pl.DataType:
        """The column's type in an expression."""

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        """Read about `size` bytes at a time. The parsing is left to the callable, for another thread."""


def no_rejects() -> pl.DataFrame:
    return pl.DataFrame(schema=REJECTS)
