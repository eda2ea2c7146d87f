"""The store's Parquet parts. Each row group holds the users whose hash starts with the same bits.

So a bucket of users is read from every part without touching the other users' rows, and the number
of buckets can be chosen when the size of the whole log is known.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

_LEAST_GROUP_ROWS = 12_000
_MOST_GROUP_BITS = 8


class Part(NamedTuple):
    path: Path
    bits: int  # it has 2^bits row groups


class Bucket(NamedTuple):
    """The users whose hash starts with the `bits` bits of `number`."""

    bits: int
    number: int


def user_hash(users: np.ndarray) -> np.ndarray:
    """Well-mixed 64 bits for each user key, the same on every machine."""
    mixed = users.astype(np.int64, copy=False).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(29)
    return mixed


def _leading_bits(users: np.ndarray, bits: int) -> np.ndarray:
    return user_hash(users) >> np.uint64(64 - bits) if bits else np.zeros(len(users), np.uint64)


def _narrowed(column: pl.Series) -> pl.Series:
    fits = column.dtype == pl.Int64 and column.min() >= 0 and column.max() < 2**31  # type: ignore[operator]
    return column.cast(pl.Int32) if fits else column


def write_part(rows: pl.DataFrame, path: Path) -> Part:
    """Narrow integers save nearly as much as compression would, at a third of the time."""
    bits = min(_MOST_GROUP_BITS, max(0, (len(rows) // _LEAST_GROUP_ROWS).bit_length() - 1))
    group = _leading_bits(rows["user"].to_numpy(), bits).astype(np.uint8)
    order = np.argsort(group, kind="stable")
    table = pl.DataFrame(
        {column.name: _narrowed(column).to_numpy().take(order) for column in rows}
    ).to_arrow()
    options = {
        "use_dictionary": False,
        "write_statistics": False,
        "compression": "none",
        "store_schema": False,
    }
    with path.open("wb") as file, pyarrow.parquet.ParquetWriter(file, table.schema, **options) as writer:
        start = 0
        for count in np.bincount(group, minlength=2**bits).tolist():
            writer.write_table(table.slice(start, count), row_group_size=max(count, 1))
            start += count
    return Part(path, bits)


def _read_part(part: Part, bucket: Bucket) -> pa.Table:
    finer = part.bits - bucket.bits
    first = bucket.number << finer if finer >= 0 else bucket.number >> -finer
    with pa.OSFile(str(part.path)) as source:
        file = pyarrow.parquet.ParquetFile(source, pre_buffer=False)
        table = file.read_row_groups(range(first, first + 2 ** max(finer, 0)), use_threads=False)
    if finer >= 0:
        return table
    return table.filter(_leading_bits(table["user"].to_numpy(), bucket.bits) == bucket.number)


def read_bucket(parts: Sequence[Part], bucket: Bucket) -> pl.DataFrame:
    table = pa.concat_tables([_read_part(part, bucket) for part in parts], promote_options="permissive")
    return pl.DataFrame(table.combine_chunks()).cast({pl.Int32: pl.Int64})
