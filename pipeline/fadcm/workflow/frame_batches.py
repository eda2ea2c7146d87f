"""Convert a data frame of any library to Arrow batches. Unused columns keep their names but become null."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import polars as pl
import pyarrow as pa

from fadcm.reading.columnar import range_index

IsUsed = Callable[[str], bool]


def is_frame(value: Any) -> bool:
    """Whether the value is a data frame. A PyIceberg scan has a batch reader instead of an Arrow stream."""
    offers = ("__arrow_c_stream__", "to_arrow_batch_reader")
    return isinstance(value, pl.LazyFrame) or any(hasattr(value, name) for name in offers)


def of_polars(frame: pl.LazyFrame, is_used: IsUsed) -> pl.LazyFrame:
    def converted(name: str, kind: pl.DataType) -> pl.Expr:
        column = pl.nth(names.index(name))
        if not is_used(name):
            return pl.repeat(None, pl.len()).alias(name)
        if kind == pl.Object:
            return column.map_elements(str, return_dtype=pl.String)
        return column.cast(pl.String) if kind in (pl.Int128, pl.UInt128) else column

    schema = frame.collect_schema()
    names = schema.names()
    return frame.select(converted(name, kind) for name, kind in schema.items())


def _of_series(series: Any, pandas: Any) -> pa.Array:
    """Convert a pandas Series. What Arrow cannot hold becomes text: intervals, huge integers, mixed types."""
    if isinstance(series.dtype, pandas.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pandas.PeriodDtype):
        series = series.dt.to_timestamp()
    kind = (
        series.dtype.categories.dtype if isinstance(series.dtype, pandas.CategoricalDtype) else series.dtype
    )
    if not isinstance(kind, pandas.IntervalDtype | pandas.PeriodDtype):
        with suppress(pa.ArrowException, OverflowError, TypeError):
            return pa.array(series, from_pandas=True)
    values = zip(series.astype(object), series.isna(), strict=True)
    return pa.array([None if is_missing else str(value) for value, is_missing in values], pa.large_string())


def _of_pandas(frame: Any, is_used: IsUsed, pandas: Any) -> pa.Table:
    """Convert a pandas DataFrame. A named index becomes a column, unless a column already has that name."""
    columns = [(str(name), series) for name, series in frame.items()]
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            columns.append((str(name), pandas.Series(frame.index.get_level_values(level))))
    arrays = [
        _of_series(series, pandas) if is_used(name) else pa.nulls(len(frame)) for name, series in columns
    ]
    return pa.table(arrays, names=[name for name, _ in columns])


def _narrowed(reader: pa.RecordBatchReader, is_used: IsUsed, metadata: Any) -> pa.RecordBatchReader:
    used = [is_used(name) for name in reader.schema.names]
    fields = [
        field if keep else pa.field(field.name, pa.null())
        for field, keep in zip(reader.schema, used, strict=True)
    ]
    schema = pa.schema(fields, metadata)

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in reader:
            arrays = [batch.column(at) if keep else pa.nulls(len(batch)) for at, keep in enumerate(used)]
            yield pa.record_batch(arrays, schema=schema)

    return pa.RecordBatchReader.from_batches(schema, batches())


def _of_iceberg_scan(scan: Any) -> pa.RecordBatchReader:
    """Read one file at a time. The scan's own reader reads all files ahead, however slowly it is consumed."""
    from pyiceberg.io.pyarrow import ArrowScan, schema_to_pyarrow  # noqa: PLC0415 (the user's own)

    schema = schema_to_pyarrow(scan.projection())
    files = ArrowScan(scan.table_metadata, scan.io, scan.projection(), scan.row_filter, scan.case_sensitive)
    batches = (batch.cast(schema) for task in scan.plan_files() for batch in files.to_record_batches([task]))
    return pa.RecordBatchReader.from_batches(schema, batches)


def batches_of(frame: Any, is_used: IsUsed) -> pa.RecordBatchReader:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(frame, pandas.Series):
        frame = frame.to_frame()
    if pandas and isinstance(frame, pandas.DataFrame):
        return _of_pandas(frame, is_used, pandas).to_reader()
    if not hasattr(frame, "__arrow_c_stream__"):
        is_whole_scan = hasattr(frame, "plan_files") and frame.limit is None
        frame = _of_iceberg_scan(frame) if is_whole_scan else frame.to_arrow_batch_reader()
    reader = pa.RecordBatchReader.from_stream(frame)
    is_stale = isinstance(frame, pa.Table) and any(
        len(span) != len(frame) for span in range_index(frame.schema).values()
    )
    return _narrowed(reader, is_used, None if is_stale else reader.schema.metadata)
