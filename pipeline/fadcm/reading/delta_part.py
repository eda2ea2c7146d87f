"""Reads a Delta table's Parquet file with the schema, partition values and deletions in the Delta log."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

from fadcm.errors import InputError
from fadcm.reading.columnar import Parquet, as_series
from fadcm.reading.streams import Member
from fadcm.reading.table import Batch


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data)).decode()


def _unpacked(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))


def packed_schema(schema: pa.Schema) -> str:
    return _packed(schema.serialize().to_pybytes())


def packed_row(values: Mapping[str, pa.Scalar]) -> str:
    row = pa.table({name: pa.repeat(value, 1) for name, value in values.items()})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, row.schema) as writer:
        writer.write_table(row)
    return _packed(sink.getvalue().to_pybytes())


def packed_flags(flags: np.ndarray) -> str:
    return _packed(np.packbits(flags).tobytes())


@dataclass(frozen=True)
class Declared:
    """A file's metadata from the Delta log, encoded as text since it is part of the file's cache key."""

    schema: str
    partition: str  # one row
    deleted: str = ""  # a flag for each row, up to the last deleted one


class DeltaPart(Parquet):
    """One file of a Delta table. Columns that were added after it was written are null."""

    def __init__(self, member: Member, scratch: Path, declared: Declared) -> None:
        super().__init__(member, scratch)
        self._in_file = {name.lower(): name for name in self._schema.names}
        first_row = dict(zip(self._schema.names, self.first_row, strict=False))
        self._schema = pa.ipc.read_schema(pa.py_buffer(_unpacked(declared.schema)))
        self._partition = pa.ipc.open_stream(_unpacked(declared.partition)).read_all()
        self._deleted = np.frombuffer(_unpacked(declared.deleted) if declared.deleted else b"", np.uint8)
        self._index = {}
        self._in_utc = set()
        self.names = self._schema.names
        self.first_row = [first_row.get(name, "") for name in self.names]

    def _stored(self, names: Iterable[str]) -> list[str]:
        return sorted({self._in_file[name.lower()] for name in names if name.lower() in self._in_file})

    def _column(self, batch: pa.RecordBatch, name: str, line: int) -> pl.Series:
        kind = self._schema.field(name).type
        if name in self._partition.column_names:
            return as_series(pa.repeat(self._partition[name][0], len(batch)))
        if name.lower() not in self._in_file:
            return as_series(pa.nulls(len(batch), kind))
        column = batch[self._in_file[name.lower()]]
        try:
            return as_series(column.cast(kind, safe=not pa.types.is_timestamp(kind)))
        except pa.ArrowException:
            raise InputError(f"holds {name} as {column.type}, but its Delta table declares {kind}") from None

    def _as_batch(self, batch: pa.RecordBatch, names: Mapping[str, str], line: int) -> Batch:
        found = super()._as_batch(batch, names, line)
        if not len(self._deleted):
            return found
        byte, bit = divmod(line - 1, 8)
        flags = np.unpackbits(self._deleted[byte : byte + len(batch) // 8 + 2])[bit:]
        deleted = pl.Series(line + np.flatnonzero(flags))
        return found._replace(rows=found.rows.filter(~pl.col("line").is_in(deleted.implode())))
