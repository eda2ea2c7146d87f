"""Parquet and Arrow files. A row's `line` is its number, from 1."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO

import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from fadcm._files import scratch_name
from fadcm.errors import InputError
from fadcm.reading.streams import Member
from fadcm.reading.table import Batch, no_rejects

ARROW_MARKS = (b"ARROW1", b"\xff\xff\xff\xff", b"FEA1")  # a file, a stream, and the first Feather
_BYTES_PER_VALUE = 40
_UUID = r"^(.{8})(.{4})([1-8].{3})([89ab].{3})(.{12})$"


def _seekable(member: Member, scratch: Path) -> IO[bytes] | Path:
    """Return a seekable source, spooling a compressed stream to disk: these formats are read from the end."""
    if member.is_seekable:
        return member.stream
    spooled = scratch_name(scratch / "member")
    with spooled.open("wb") as file:
        shutil.copyfileobj(member.stream, file)
    return spooled


def _uuids(column: pa.Array, is_declared: bool) -> pl.Series:
    """Format 16-byte values as UUIDs, if they are declared so or all have valid version and variant bits."""
    raw = pl.Series(column.cast(pa.binary()))
    digits = raw.bin.encode("hex")
    if not (is_declared or digits.str.contains(_UUID).all()):
        return raw
    return digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5")


def _for_polars(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Polars can hold."""
    if isinstance(kind, pa.BaseExtensionType):
        return _for_polars(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _for_polars(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.large_list(_for_polars(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _for_polars(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.large_list(
            pa.struct([("key", _for_polars(kind.key_type)), ("value", _for_polars(kind.item_type))])
        )
    if pa.types.is_timestamp(kind) and kind.tz:  # Polars knows no zone like +05:30
        return pa.timestamp(kind.unit, "UTC")
    if pa.types.is_decimal256(kind):
        return pa.string()
    if pa.types.is_decimal(kind):
        return pa.decimal128(38, max(kind.scale, 0))
    return pa.float32() if pa.types.is_float16(kind) else kind


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Replace dictionaries of string views (a Polars Categorical or Enum), which Arrow cannot decode."""
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        return pa.dictionary(kind.index_type, pa.large_string())
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        inner = _without_views(kind.value_type)
        return kind if inner == kind.value_type else pa.large_list(inner)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    return kind


def as_series(column: pa.Array) -> pl.Series:
    if isinstance(column.type, pa.UuidType):
        return _uuids(column.storage, is_declared=True)
    if column.type == pa.binary(16):
        return _uuids(column, is_declared=False)
    if pa.types.is_decimal256(column.type):  # zero is written 0E-38
        return pl.Series(column.cast(pa.string())).str.replace(r"^0E-\d+$", "0")
    try:
        if isinstance(column.type, pa.BaseExtensionType):
            column = column.storage
        column = column.cast(_without_views(column.type))
        if pa.types.is_dictionary(column.type):
            return as_series(column.dictionary_decode())
        series = pl.Series(column.cast(_for_polars(column.type)))
    except (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(
            f"has a column of the type {column.type}, which cannot be read. Export it as text"
        ) from None
    if series.dtype == pl.Datetime:  # Polars cannot even print a time beyond its calendar
        return series.set((series.dt.epoch("s").abs() > 10**12).fill_null(False), None)
    return series


class _Columnar:
    lines_above = 0

    def __init__(
        self, schema: pa.Schema, first: pa.RecordBatch | None, rows: int | None, in_utc: Iterable[str] = ()
    ) -> None:
        """`rows` is the row count, or None if it is unknown without reading the whole file."""
        self._schema = schema
        self._in_utc = set(in_utc)
        self._index = {name: span for name, span in range_index(schema).items() if rows in (None, len(span))}
        self.names: list[str] = [*schema.names, *self._index]
        self.first_row = [_text(column) for column in first.columns] if first else []

    def kind(self, index: int) -> pl.DataType:
        if self.names[index] in self._index:
            return pl.Int64()
        return self._series(pa.nulls(0, self._schema.types[index]), self.names[index]).dtype

    def _series(self, column: pa.Array, name: str) -> pl.Series:
        return as_series(column.cast(pa.timestamp("us", "UTC")) if name in self._in_utc else column)

    def _column(self, batch: pa.RecordBatch, name: str, line: int) -> pl.Series:
        if name in self._index:
            span = self._index[name]
            return span.start + span.step * pl.int_range(line - 1, line - 1 + len(batch), eager=True)
        return self._series(batch[name], name)

    def _numbered(
        self, batches: Iterable[pa.RecordBatch], names: Mapping[str, str]
    ) -> Iterator[Callable[[], Batch]]:
        line = 1
        for batch in batches:
            yield partial(self._as_batch, batch, names, line)
            line += len(batch)
        for name, span in self._index.items():
            if name in names.values() and len(span) != line - 1:
                raise InputError(
                    f"has {line - 1:,} rows, but its index {name} was saved for {len(span):,}. "
                    "Make it a column with reset_index()"
                )

    def _as_batch(self, batch: pa.RecordBatch, names: Mapping[str, str], line: int) -> Batch:
        rows = pl.DataFrame({role: self._column(batch, name, line) for role, name in names.items()})
        return Batch(
            rows.with_columns(line=pl.int_range(line, line + len(rows), dtype=pl.Int64)), no_rejects()
        )


def range_index(schema: pa.Schema) -> dict[str, range]:
    """Recover named pandas range indexes, which are saved only as start, stop and step."""
    try:
        return {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(index, dict)
            and isinstance(index["name"], str)
            and index["name"] not in schema.names
        }
    except (ValueError, KeyError, TypeError, AttributeError):  # not as pandas writes it
        return {}


def _text(column: pa.Array) -> str:
    is_text = column.type in (pa.string(), pa.large_string(), pa.string_view())
    return str(column[0]) if is_text else ""


class Parquet(_Columnar):
    def __init__(self, member: Member, scratch: Path) -> None:
        self._file = pyarrow.parquet.ParquetFile(
            _seekable(member, scratch), buffer_size=2**20, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
        leaves = (self._file.schema.column(leaf) for leaf in range(len(self._file.schema)))
        instants = [leaf.path for leaf in leaves if leaf.physical_type == "INT96"]  # as Spark writes them
        first = next(self._file.iter_batches(1), None)
        super().__init__(self._file.schema_arrow, first, self._file.metadata.num_rows, instants)

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        names = {role: self.names[index] for role, index in columns.items()}
        metadata = self._file.metadata
        groups = (metadata.row_group(group) for group in range(metadata.num_row_groups))
        nested = tuple(f"{name}." for name in names.values())
        values = sum(  # a row with lists counts as many values
            max(
                group.column(leaf).num_values
                for leaf in range(group.num_columns)
                if leaf == 0 or group.column(leaf).path_in_schema.startswith(nested)
            )
            for group in groups
        )
        rows = max(1, size // _BYTES_PER_VALUE * metadata.num_rows // max(values, 1))
        wanted = self._stored(names.values())
        return self._numbered(self._file.iter_batches(rows, columns=wanted, use_threads=False), names)

    def _stored(self, names: Iterable[str]) -> list[str]:
        """Return the columns to read from the file for these names."""
        return sorted(set(names) - set(self._index))


class Arrow(_Columnar):
    def __init__(self, member: Member, scratch: Path) -> None:
        rows = None
        if member.head.startswith(b"ARROW1"):
            file = pa.ipc.open_file(_seekable(member, scratch))
            rows = file.count_rows() if range_index(file.schema) else None
            reader = pa.RecordBatchReader.from_batches(
                file.schema, map(file.get_batch, range(file.num_record_batches))
            )
        elif member.head.startswith(b"FEA1"):
            reader = pyarrow.feather.read_table(_seekable(member, scratch)).to_reader()
        else:
            reader = pa.ipc.open_stream(member.stream)
        self._rest = filter(len, reader)
        self._first = next(self._rest, None)
        super().__init__(reader.schema, self._first, rows)

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        names = {role: self.names[index] for role, index in columns.items()}
        wanted = sorted({index for index in columns.values() if index < len(self._schema)})
        return self._numbered(self._regrouped(wanted or [0], size), names)

    def _regrouped(self, wanted: list[int], size: int) -> Iterator[pa.RecordBatch]:
        """Rebatch to about `size` bytes, since writers use anything from one row per batch to all rows."""
        held: list[pa.RecordBatch] = []
        batch = self._first
        weight = 0
        while batch is not None:
            batch = batch.select(wanted)
            step = max(1, size * len(batch) // max(batch.nbytes, 1))
            for start in range(0, len(batch), step):
                held.append(batch.slice(start, step))
                weight += held[-1].nbytes
                if weight >= size // 2:
                    yield pa.concat_batches(held)
                    held = []
                    weight = 0
            batch = next(self._rest, None)
        if held:
            yield pa.concat_batches(held)


def open_columnar(member: Member, scratch: Path) -> Parquet | Arrow:
    try:
        return Parquet(member, scratch) if member.head.startswith(b"PAR1") else Arrow(member, scratch)
    except (pa.ArrowNotImplementedError, TypeError) as error:  # TypeError comes from pandas extension types
        raise InputError(
            f"has a column of a type that Arrow cannot open ({error}). Save it without that column, or with it as "
            "text; or pass the frame itself in Python"
        ) from None
