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


def _physical_name(field: pa.Field) -> str:
    """With column mapping, files keep a column under a name that never changes."""
    return str((field.metadata or {}).get(b"delta.columnMapping.physicalName", field.name.encode()).decode())


def _physical_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_struct(kind):
        return pa.struct(
            pa.field(_physical_name(field), _physical_type(field.type), field.nullable) for field in kind
        )
    if pa.types.is_list(kind):
        return pa.list_(kind.value_field.with_type(_physical_type(kind.value_type)))
    if pa.types.is_map(kind):
        return pa.map_(kind.key_type, _physical_type(kind.item_type))
    return kind


def _name_in(stored: pa.Schema, field: pa.Field) -> str | None:
    """The file's column for a field of the table: by its physical name, or else by its id."""
    by_name = {name.lower(): name for name in stored.names}
    by_id = {(column.metadata or {}).get(b"PARQUET:field_id"): column.name for column in stored}
    own_id = (field.metadata or {}).get(b"delta.columnMapping.id", b"")
    return by_name.get(_physical_name(field).lower()) or by_id.get(own_id)


class DeltaPart(Parquet):
    """One file of a Delta table. Columns that were added after it was written are null."""

    def __init__(self, member: Member, scratch: Path, declared: Declared) -> None:
        super().__init__(member, scratch)
        stored = self._schema
        first_row = dict(zip(stored.names, self.first_row, strict=False))
        self._schema = pa.ipc.read_schema(pa.py_buffer(_unpacked(declared.schema)))
        found = {field.name: _name_in(stored, field) for field in self._schema}
        self._in_file = {name: physical for name, physical in found.items() if physical}
        self._partition = pa.ipc.open_stream(_unpacked(declared.partition)).read_all()
        self._deleted = np.frombuffer(_unpacked(declared.deleted) if declared.deleted else b"", np.uint8)
        self._index = {}
        self._in_utc = set()
        self.names = self._schema.names
        self.first_row = [first_row.get(self._in_file.get(name, ""), "") for name in self.names]

    def _stored(self, names: Iterable[str]) -> list[str]:
        return sorted({self._in_file[name] for name in names if name in self._in_file})

    def _column(self, batch: pa.RecordBatch, name: str, line: int) -> pl.Series:
        kind = self._schema.field(name).type
        if name in self._partition.column_names:
            return as_series(pa.repeat(self._partition[name][0], len(batch)))
        if name not in self._in_file:
            return as_series(pa.nulls(len(batch), kind))
        column = batch[self._in_file[name]]
        try:
            physical = column.cast(_physical_type(kind), safe=not pa.types.is_timestamp(kind))
            return as_series(physical.view(kind) if pa.types.is_nested(kind) else physical)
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
