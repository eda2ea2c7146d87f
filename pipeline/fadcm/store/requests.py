"""Whole-log processing of request ids: how long requests last, and which impression each click belongs to.

Each click event gets its impression's user and time, so that user buckets and time ranges can be processed
independently. The result is cached until a file changes.
"""

from __future__ import annotations

import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import duckdb
import polars as pl
import xxhash
from pydantic import BaseModel, ValidationError

from fadcm._duck import open_database, query
from fadcm._files import code_digest, digest, scratch_name
from fadcm._quantities import duration
from fadcm.roles import ROLES
from fadcm.runner import usable_cores
from fadcm.settings import Settings
from fadcm.store.checksums import DamagedError, add_checksums, verify, write_seal
from fadcm.store.parts import Part, write_part
from fadcm.store.span import Day, days_of
from fadcm.store.stored_log import Requests, StoredLog

NO_PAGE = int(ROLES["request"].absent or 0) + 1
"""The request key of a click event that matched no impression."""
_LEAST_SPAN = 2**32  # microseconds; a little over an hour
_BATCH_ROWS = 100_000


class _ClickPart(BaseModel):
    folder: str  # store folder named by its content, so cached work on unchanged days stays valid
    size: int
    bits: int
    days: list[Day]


class _RequestJoin(BaseModel):
    span: int
    counts: dict[str, int]
    parts: list[_ClickPart]


def _files(paths: list[Path]) -> str:
    """SQL that reads these files. DuckDB would take a bracket or a star in a path for a pattern."""
    literal = ("".join(f"[{sign}]" if sign in "*?[" else sign for sign in str(path)) for path in paths)
    listed = ", ".join("'" + text.replace("'", "''") + "'" for text in literal)
    return f"read_parquet([{listed}], union_by_name = true, hive_partitioning = false)"


def _by_source(database: duckdb.DuckDBPyConnection, latest: int | None) -> Iterator[pl.DataFrame]:
    """Yield the joined click events, one stored file at a time."""
    reader = database.sql(query("placed_clicks"), params={"latest": latest}).to_arrow_reader(_BATCH_ROWS)
    pieces = (piece for batch in reader for piece in pl.DataFrame(batch).partition_by("source"))
    for _, of_source in groupby(pieces, lambda piece: piece["source"][0]):
        yield pl.concat(of_source)


def _save(rows: pl.DataFrame, store: Path, scratch: Path) -> _ClickPart:
    path = scratch / "rows.parquet"
    bits = write_part(rows.sort(rows.columns), path)
    folder = store / digest(["placed", xxhash.xxh3_128_hexdigest(path.read_bytes())])
    folder.mkdir(exist_ok=True)
    size = path.replace(folder / path.name).stat().st_size
    add_checksums(folder / path.name)
    return _ClickPart(folder=folder.name, size=size, bits=bits, days=days_of(rows["time"]))


def _as_log_rows(events: pl.DataFrame, counts: Counter[str]) -> pl.DataFrame:
    """Give click events their impression's time. Those with no impression and no time are only counted."""
    rows = events.select(
        user=pl.coalesce("user", "request"),
        time=pl.coalesce("shown_at", "time"),
        item="item",
        click=True,
        position="position",
        request=pl.when(pl.col("shown_at").is_not_null()).then("request").otherwise(NO_PAGE),
    )
    counts.update(timeless=rows["time"].null_count(), ambiguous=int(events["is_ambiguous"].sum()))
    return rows.drop_nulls("time")


def _join_requests(log: StoredLog, latest: int | None, settings: Settings, scratch: Path) -> _RequestJoin:
    shown = [path for file in log.of_kind("log") if file.count("kept") for path in file.paths("rows")]
    parts = []
    with open_database(settings.threads or usable_cores(), settings.working_bytes // 2, scratch) as database:
        wide = ", ".join(f'"{name}"::bigint as "{name}"' for name in ("user", "time", "item", "request"))
        database.execute(f"create view shown as select {wide} from {_files(shown)} where not click")
        spans = database.sql(query("request_spans"), params={"gap": settings.gap_us}).pl()
        counts = Counter(spans.row(0, named=True))
        span = counts.pop("longest")
        if requested := log.paths("requested"):
            database.execute(f"create view events as select *, file_index as source from {_files(requested)}")
            for events in _by_source(database, latest):
                if len(rows := _as_log_rows(events, counts)):
                    parts.append(_save(rows, scratch.parent, scratch))
    rounded = span and max(_LEAST_SPAN, 1 << span.bit_length())  # or each new day would invalidate the cache
    return _RequestJoin(span=rounded, counts=counts, parts=parts)


def _find(folder: Path) -> _RequestJoin | None:
    try:
        found = _RequestJoin.model_validate_json(verify(folder / "requests.json").read_bytes())
        sizes = [(folder.parent / part.folder / "rows.parquet").stat().st_size for part in found.parts]
    except (DamagedError, FileNotFoundError, ValidationError):
        return None
    return found if sizes == [part.size for part in found.parts] else None


def with_requests(log: StoredLog, settings: Settings) -> StoredLog:
    store = settings.out / "store"
    latest = duration(settings.attribution) if settings.attribution else None
    sources = [file.folder.name for file in log.of_kind("log", "clicks")]
    folder = store / digest(["requests", sources, latest, settings.gap_us, code_digest()])
    if (found := _find(folder)) is None:
        scratch = scratch_name(folder)
        scratch.mkdir()
        try:
            found = _join_requests(log, latest, settings, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        folder.mkdir(exist_ok=True)
        write_seal(folder / "requests.json", found.model_dump_json())
    parts = [Part(store / part.folder / "rows.parquet", part.bits, tuple(part.days)) for part in found.parts]
    return replace(
        log,
        requests=Requests(found.span, Counter(found.counts), tuple(parts)),
        folders=log.folders | {folder.name, *(part.folder for part in found.parts)},
    )
