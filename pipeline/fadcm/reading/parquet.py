"""Parquet files. A row's `line` is its number, from 1."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from fadcm._files import scratch_name
from fadcm.reading.streams import Member
from fadcm.reading.table import Batch, no_rejects

_BYTES_PER_VALUE = 40


class Parquet:
    lines_above = 0

    def __init__(self, member: Member, scratch: Path) -> None:
        self._spooled = None
        if member.path is None:  # a Parquet file is read from its end, which a packed stream cannot give
            self._spooled = scratch_name(scratch / "member")
            with self._spooled.open("wb") as file:
                shutil.copyfileobj(member.stream, file)
        self._file = pyarrow.parquet.ParquetFile(
            self._spooled or member.stream, buffer_size=2**20, pre_buffer=False
        )
        self.names: list[str] = self._file.schema_arrow.names
        first = next(self._file.iter_batches(1), None)
        self.first_row = (
            [
                str(column[0])
                if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
                else ""
                for column in first.columns
            ]
            if first
            else []
        )

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        names = {role: self.names[index] for role, index in columns.items()}
        metadata, line = self._file.metadata, 1
        groups = (metadata.row_group(group) for group in range(metadata.num_row_groups))
        values = sum(  # rows that hold a page each are worth many
            max(
                group.column(leaf).num_values
                for leaf in range(group.num_columns)
                if leaf == 0 or group.column(leaf).path_in_schema.startswith(names.get("item", "") + ".")
            )
            for group in groups
        )
        rows = max(1, size // _BYTES_PER_VALUE * metadata.num_rows // max(values, 1))
        for batch in self._file.iter_batches(rows, columns=sorted(set(names.values())), use_threads=False):
            yield partial(_as_batch, batch, names, line)
            line += len(batch)


def _as_batch(batch: pa.RecordBatch, names: Mapping[str, str], line: int) -> Batch:
    rows = pl.DataFrame({role: _series(batch[name]) for role, name in names.items()})
    return Batch(rows.with_columns(line=pl.int_range(line, line + len(rows), dtype=pl.Int64)), no_rejects())


def _series(column: pa.Array) -> pl.Series:
    if pa.types.is_timestamp(column.type) and column.type.tz:  # Polars knows no zone like +05:30
        column = column.cast(pa.timestamp(column.type.unit, "UTC"))
    return pl.Series(column)
