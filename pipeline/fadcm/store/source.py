"""Read one file into a folder of the store."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Literal

import polars as pl
from pydantic import BaseModel

from fadcm.errors import InputError
from fadcm.reading import columns as roles
from fadcm.reading import streams
from fadcm.reading.opening import Reading, classify, find_date_order, naming, open_table, opened, partition_of
from fadcm.reading.rows import check_items, check_log
from fadcm.reading.table import Batch
from fadcm.reading.text import NotUtf8Error
from fadcm.reading.times import DAY, Clock, DateOrderError
from fadcm.runner import in_threads
from fadcm.store.parts import write_part
from fadcm.synthetic.marks import SIGNATURES


class Chunk(BaseModel):
    """What one batch of a table left in the store."""

    kept: int
    rejected: int
    skipped: int
    repeated_hour: int
    text_ids: dict[str, tuple[int, str]]
    bits: int = 0
    files: dict[str, tuple[str, int]] = {}  # by field of `Checked`: the file and its size
    days: list[tuple[int, int, int]] = []  # first time, last time, rows
    fractional_times: bool = False


class StoredTable(BaseModel):
    member: str
    kind: Literal["log", "items", "other"]
    names: list[str] = []
    roles: list[str] = []
    problem: str = ""  # why an "other" table is no log
    notes: list[str] = []
    lines_above: int = 0
    synthetic: str | None = None
    chunks: list[Chunk] = []


@dataclass(frozen=True)
class Effort:
    """What decides only how fast."""

    block_bytes: int
    threads: int
    progress: Callable[[int], None] | None = None


def read_source(path: Path, folder: Path, reading: Reading, effort: Effort) -> list[StoredTable]:
    """A legacy encoding or an order of day and month may show only late: then the reading starts over."""
    learned: dict[str, Reading] = {}
    notes: dict[str, list[str]] = {}
    while True:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        tables: list[StoredTable] = []
        member_name = ""
        try:
            with opened(path) as members:
                for member in members:
                    member_name = member.name
                    with naming(member_name):
                        table = _read_table(
                            member, folder, len(tables), learned.get(member_name, reading), effort
                        )
                    tables.append(table.model_copy(update={"notes": notes.get(member_name, [])}))
            return tables
        except NotUtf8Error as error:
            current = learned.get(member_name, reading)
            if current.encoding == error.encoding:
                raise InputError(f"{path} is not valid UTF-8. Name its encoding with --encoding") from None
            learned[member_name] = replace(current, encoding=error.encoding)
            name = {"gb18030": "GBK", "cp1252": "Windows-1252"}.get(error.encoding, error.encoding)
            notes[member_name] = [f"is not UTF-8 and was read as {name}. If names look wrong, set --encoding"]
        except DateOrderError:
            current = learned.get(member_name, reading)
            order = find_date_order(path, member_name, folder, current, effort.block_bytes)
            learned[member_name] = replace(current, clock=replace(current.clock, date_order=order))


def _read_table(
    member: streams.Member, folder: Path, number: int, reading: Reading, effort: Effort
) -> StoredTable:
    table = open_table(member, folder, reading)
    partition = {**reading.partition, **partition_of(PurePath(member.name))}
    names = [
        *table.names,
        *(key for key in partition if roles.plain(key) not in map(roles.plain, table.names)),
    ]
    kind, found, problem = classify(names, reading)
    stored = StoredTable(
        member=member.name, kind=kind, names=names, problem=problem, lines_above=table.lines_above
    )
    if kind == "other":
        return stored
    signature = "".join(table.first_row[found["placement"] :][:1]) if "placement" in found else ""
    found.pop("placement", None)
    stored.synthetic, stored.roles = SIGNATURES.get(signature), sorted(found)
    own = {role: index for role, index in found.items() if index < len(table.names)}
    constants = {role: pl.lit(partition[names[index]]) for role, index in found.items() if role not in own}

    def store(job: tuple[int, Callable[[], Batch]]) -> Chunk:
        batch = job[1]()
        batch = batch._replace(rows=batch.rows.with_columns(**constants))
        return _store_batch(batch, kind, reading.clock, folder, f"{number}-{job[0]}")

    for chunk in in_threads(
        store, enumerate(table.batches(own, effort.block_bytes)), effort.threads, ahead=0
    ):
        stored.chunks.append(chunk)
        if effort.progress:
            effort.progress(member.position())
    return stored


def _store_batch(batch: Batch, kind: str, clock: Clock, folder: Path, name: str) -> Chunk:
    skipped = batch.skipped
    checked = check_log(batch, clock) if kind == "log" else check_items(batch)
    del batch
    chunk = Chunk(
        kept=len(checked.rows),
        rejected=len(checked.rejects),
        skipped=skipped,
        repeated_hour=checked.repeated_hour,
        text_ids=dict(checked.text_ids),
    )
    for what in ("rows", "categories", "names", "user_names", "rejects"):
        frame, path = getattr(checked, what), folder / f"{what}-{name}.parquet"
        if frame.is_empty() or (what == "rows" and kind != "log"):
            continue
        if what == "rows":
            chunk.bits = write_part(frame, path).bits
            time = pl.col("time")
            days = frame.group_by(day=time // DAY).agg(first=time.min(), last=time.max(), rows=pl.len())
            chunk.days = days.sort("day").drop("day").rows()
            chunk.fractional_times = bool((frame["time"].head(1000) % 10**6 != 0).any())
        else:
            with path.open("wb") as file:
                frame.write_parquet(file, compression="lz4")
        chunk.files[what] = path.name, path.stat().st_size
    return chunk


def is_other_table(path: Path, folder: Path, reading: Reading) -> StoredTable | None:
    """Tell from its head alone that a file is neither a log nor an item table."""
    try:
        with opened(path) as members:
            member = next(members, None)
            if member is None or member.name:
                return None
            kind, _, problem = classify(
                [*open_table(member, folder, reading).names, *reading.partition], reading
            )
    except (NotUtf8Error, InputError):
        return None  # the full reading deals with it
    return StoredTable(member="", kind=kind, problem=problem) if kind == "other" else None
