"""Cached tables: one sorted Arrow file per bucket of users, so that a slice can be read on its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.ipc

from fadcm._arrays import sort_rows
from fadcm._files import replacing
from fadcm.store.checksums import Span, add_checksums, verify
from fadcm.store.parts import Bucket, leading_bits, narrowed

_GROUP_BITS = 16
_METADATA_BYTES = 2**13  # at either end of a file; a column takes about 100


def save_table(rows: pl.DataFrame, path: Path) -> None:
    table = pl.DataFrame([*map(narrowed, rows.rechunk())]).to_arrow()
    with replacing(path) as file, pyarrow.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)
    add_checksums(path)


def read_table(path: Path) -> pa.Table:
    """Verify and read a whole table."""
    with pa.memory_map(str(verify(path))) as file:
        return pyarrow.ipc.open_file(file).read_all()


class SortedTable:
    """A sorted table of fixed-width columns, memory-mapped so that only used rows are read and verified."""

    def __init__(self, path: Path) -> None:
        size = verify(path, []).stat().st_size
        self._path = verify(path, [(0, _METADATA_BYTES), (size - _METADATA_BYTES, size)])
        with pa.memory_map(str(path)) as file:
            self._mapped = file.read_buffer()
        self.unchecked = pyarrow.ipc.open_file(self._mapped).read_all()

    def search(self, column: str, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and end row of each range [least, most] of the sorted column, and verify those
        rows.

        One more row on each side is verified: if those are intact, corruption elsewhere has not misled the
        search.
        """
        keys = self.unchecked[column].to_numpy()
        first = np.searchsorted(keys, least, "left")
        end = np.searchsorted(keys, most, "right")
        verify(self._path, self._spans(np.minimum(first, end) - 1, np.maximum(first, end) + 1))
        return first, end

    def _spans(self, first: np.ndarray, end: np.ndarray) -> Iterator[Span]:
        for chunk in (chunk for column in self.unchecked.columns for chunk in column.chunks):
            for is_values, buffer in enumerate(chunk.buffers()):  # the first buffer is the null bitmap
                if buffer is None or not buffer.size:
                    continue
                offset = buffer.address - self._mapped.address
                if len(chunk) < len(self.unchecked) or not 0 <= offset < self._mapped.size:
                    yield 0, self._mapped.size  # the column was split or copied, so its offset is unknown
                    return
                bits = chunk.type.bit_width if is_values else 1
                starts = offset + first * bits // 8
                stops = offset + end * bits // 8 + 1
                yield from zip(starts.tolist(), stops.tolist(), strict=True)


def joined(tables: Sequence[pa.Table]) -> pl.DataFrame:
    """Concatenate tables, with nulls where one lacks a column."""
    return pl.DataFrame(pa.concat_tables(tables, promote_options="permissive").combine_chunks())


class Segment(NamedTuple):
    """A folder of the cache, written once. Each of its tables is split into buckets of users."""

    folder: Path
    bits: int  # it was written in 2^bits buckets

    def path(self, table: str, number: int) -> Path:
        return self.folder / f"{table}-{self.bits}-{number}"

    def paths(self, table: str) -> list[Path]:
        return [self.path(table, number) for number in range(2**self.bits)]

    def save_by_user(self, rows: pl.DataFrame, table: str, number: int) -> None:
        group = leading_bits(rows["user"].to_numpy(), _GROUP_BITS).astype(np.uint16)
        save_table(rows.with_columns(group=group)[np.argsort(group, kind="stable")], self.path(table, number))

    def of_users(self, table: str, bucket: Bucket) -> Iterator[pa.Table]:
        groups = bucket.among(_GROUP_BITS)
        least = np.array([groups[0]], np.uint16)
        most = np.array([groups[-1]], np.uint16)
        for number in bucket.among(self.bits):
            rows = SortedTable(self.path(table, number))
            (first,), (end,) = rows.search("group", least, most)
            yield rows.unchecked.slice(first, end - first).drop_columns("group")


def by_user(segments: Sequence[Segment], table: str, bucket: Bucket) -> pl.DataFrame:
    """Read a bucket's rows from all segments, grouped by user and then in segment order."""
    rows = joined([piece for segment in segments for piece in segment.of_users(table, bucket)])
    if len(segments) == 1:
        return rows
    _, order = sort_rows([rows["user"].to_numpy(), np.arange(len(rows))])
    return rows[order]
