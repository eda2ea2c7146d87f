"""The store's Parquet parts. Each row group holds the users whose hash starts with the same bits.

So a bucket of users is read from every part without touching the other users' rows, and the number
of buckets can be chosen when the size of the whole log is known.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from fadcm.roles import label_roles
from fadcm.store.checksums import Span, verify
from fadcm.store.span import Day

_LEAST_GROUP_ROWS = 12_000
_MOST_GROUP_BITS = 8
_TAIL = 8  # bytes: the length of the footer, and "PAR1"


class Part(NamedTuple):
    path: Path
    bits: int  # it has 2^bits row groups
    days: tuple[Day, ...]  # days covered by its impressions and click events

    @property
    def rows(self) -> int:
        return sum(day.rows for day in self.days)

    def reaches(self, start: int, end: int) -> bool:
        """Whether it may have a row in [start, end)."""
        return any(day.first < end and day.last >= start for day in self.days)


class Bucket(NamedTuple):
    """The users whose hash starts with the `bits` bits of `number`."""

    bits: int
    number: int

    def among(self, bits: int) -> range:
        """The numbers of the buckets of that many bits that share users with this one."""
        return range(self.number << bits >> self.bits, -(-(self.number + 1 << bits) >> self.bits))


def user_hash(users: np.ndarray) -> np.ndarray:
    """Well-mixed 64 bits for each user key, the same on every machine."""
    mixed = users.astype(np.int64, copy=False).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(29)
    return mixed


def leading_bits(users: np.ndarray, bits: int) -> np.ndarray:
    return user_hash(users) >> np.uint64(64 - bits) if bits else np.zeros(len(users), np.uint64)


def narrowed(column: pl.Series) -> pl.Series:
    fits = column.dtype == pl.Int64 and (column.min() or 0) >= 0 and (column.max() or 0) < 2**31  # type: ignore[operator]
    return column.cast(pl.Int32) if fits else column


def write_part(rows: pl.DataFrame, path: Path) -> int:
    """Write rows grouped by user hash, and return log2 of the number of row groups.

    Narrow integers save nearly as much space as compression would, in a third of the time.
    """
    bits = min(_MOST_GROUP_BITS, max(0, (len(rows) // _LEAST_GROUP_ROWS).bit_length() - 1))
    group = leading_bits(rows["user"].to_numpy(), bits).astype(np.uint8)
    order = np.argsort(group, kind="stable")
    table = pl.DataFrame({column.name: narrowed(column).to_numpy().take(order) for column in rows}).to_arrow()
    options = {
        "use_dictionary": [role for role in label_roles() if role in rows],  # a few bits a row
        "write_statistics": False,
        "compression": "none",
        "store_schema": False,
    }
    with path.open("wb") as file, pyarrow.parquet.ParquetWriter(file, table.schema, **options) as writer:
        start = 0
        for count in np.bincount(group, minlength=2**bits).tolist():
            writer.write_table(table.slice(start, count), row_group_size=max(count, 1))
            start += count
    return bits


def _verify_footer(path: Path) -> None:
    size = verify(path, []).stat().st_size
    with path.open("rb") as file:
        file.seek(size - _TAIL)
        length = int.from_bytes(file.read(4), "little")
    verify(path, [(size - _TAIL - length, size)])


def _spans(file: pyarrow.parquet.ParquetFile, groups: range, columns: Sequence[str] | None) -> Iterator[Span]:
    """Yield the byte ranges of these row groups and columns.

    The footer's `schema` is avoided: it creates a reference cycle that keeps the whole footer in memory.
    """
    wanted = [at for at, name in enumerate(file.schema_arrow.names) if columns is None or name in columns]
    for group in map(file.metadata.row_group, groups):
        for chunk in map(group.column, wanted):
            start = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
            yield start, start + chunk.total_compressed_size


def _read_part(part: Part, bucket: Bucket, columns: Sequence[str] | None) -> pa.Table:
    groups = bucket.among(part.bits)
    _verify_footer(part.path)
    with pa.OSFile(str(part.path)) as source:
        file = pyarrow.parquet.ParquetFile(source, pre_buffer=False)
        verify(part.path, _spans(file, groups, columns))
        table = file.read_row_groups(groups, columns, use_threads=False)
    return table if part.bits >= bucket.bits else _of_bucket(table, bucket)


def _of_bucket(table: pa.Table, bucket: Bucket) -> pa.Table:
    return table.filter(leading_bits(table["user"].to_numpy(), bucket.bits) == bucket.number)


def _read(parts: Sequence[Part], bucket: Bucket, columns: Sequence[str] | None) -> pa.Table:
    return pa.concat_tables(
        [_read_part(part, bucket, columns) for part in parts], promote_options="permissive"
    )


def _widened(table: pa.Table) -> pl.DataFrame:
    wide = pa.schema(
        field.with_type(pa.int64()) if field.type == pa.int32() else field for field in table.schema
    )
    return pl.DataFrame(table.cast(wide).combine_chunks())


def read_bucket(parts: Sequence[Part], bucket: Bucket, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Read a bucket's rows, with all columns or those of `columns` that the parts have."""
    return _widened(_read(parts, bucket, columns))


def read_in_pieces(
    parts: Sequence[Part], bucket: Bucket, bits: int, columns: Sequence[str] | None = None
) -> Iterator[pl.DataFrame]:
    """Yield a bucket's rows in finer buckets of `bits` bits.

    Each part is opened once, and rows in their stored form take little memory.
    """
    if bits == bucket.bits:
        yield read_bucket(parts, bucket, columns)
        return
    table = _read(parts, bucket, columns)
    for number in bucket.among(bits):
        yield _widened(_of_bucket(table, Bucket(bits, number)))
