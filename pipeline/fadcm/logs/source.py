"""Read one file into a folder of the store."""

from __future__ import annotations

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Literal
from urllib.parse import unquote

import polars as pl
from pydantic import BaseModel

from fadcm.errors import InputError
from fadcm.logs import columns as roles
from fadcm.logs import streams
from fadcm.logs.delimited import Delimited
from fadcm.logs.json_lines import JsonLines, is_json
from fadcm.logs.parquet import Parquet
from fadcm.logs.parts import write_part
from fadcm.logs.rows import check_items, check_log
from fadcm.logs.table import Batch, Table
from fadcm.logs.text import NotUtf8Error, Text
from fadcm.logs.times import DAY, Clock, DateOrderError, date_order_evidence
from fadcm.runner import in_threads


class Chunk(BaseModel):
    """What one batch of a table left in the store."""

    kept: int
    rejected: int
    skipped: int
    repeated_hour: int
    text_ids: dict[str, tuple[int, str]]
    bits: int = 0
    files: dict[str, tuple[str, int]] = {}  # rows, categories, names or rejects: the file and its size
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
class Reading:
    """All that, beside a file's bytes, decides what is stored."""

    columns: Mapping[str, str]
    clock: Clock
    encoding: str | None
    is_item_table: bool
    partition: Mapping[str, str]  # columns that folders named like key=value give


@dataclass(frozen=True)
class Effort:
    """What decides only how fast."""

    block_bytes: int
    threads: int
    progress: Callable[[int], None] | None = None


def partition_of(path: PurePath) -> dict[str, str]:
    pairs = (part.partition("=") for part in path.parts[:-1])
    return {
        key: unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for key, equals, value in pairs
        if equals
    }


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
            with _opened(path, effort) as members:
                for member in members:
                    member_name = member.name
                    with _naming(member_name):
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
            order = _date_order(path, member_name, folder, current, effort)
            learned[member_name] = replace(current, clock=replace(current.clock, date_order=order))


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        with streams.naming_damage():
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else str(error)) from error


@contextmanager
def _opened(path: Path, effort: Effort) -> Iterator[Iterator[streams.Member]]:
    try:
        file = path.open("rb")
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file, _naming(str(path)), closing(streams.members(file, path)) as members:
        yield (replace(member, position=file.tell) for member in members)


def _open_table(member: streams.Member, folder: Path, reading: Reading) -> Table:
    if member.head.startswith(b"PAR1"):
        return Parquet(member, folder)
    streams.refuse_impostor(member.head)
    text = Text(member.stream, member.head, reading.encoding)
    streams.refuse_impostor(text.head)
    if is_json(text.head):
        return JsonLines(text)

    def count_roles(names: list[str]) -> int:
        return len(roles.match(names, reading.columns, strict=False) | roles.match(names, {}, strict=False))

    return Delimited(text, count_roles)


def _classify(
    names: list[str], reading: Reading
) -> tuple[Literal["log", "items", "other"], dict[str, int], str]:
    """A table that lacks just one of a log's columns is a broken log, not some other table."""
    found = {} if reading.is_item_table else roles.match(names, reading.columns)
    asked = [role for role in ("position", "session") if reading.columns.get(role)]
    missing = [role for role in (*roles.LOG_ROLES, *asked) if role not in found]
    if not missing:
        return "log", found, ""
    problem = roles.missing_message(names, missing, reading.columns)
    if sum(role in found for role in roles.LOG_ROLES) >= 3:
        raise InputError(problem)
    of_items = roles.match_item_table(names, reading.columns)
    if len(of_items) == len(roles.ITEM_ROLES) and not {"user", "time", "click"} & set(found):
        return "items", of_items, problem
    if reading.is_item_table:
        missing = [role for role in roles.ITEM_ROLES if role not in of_items]
        raise InputError(roles.missing_message(names, missing, reading.columns))
    return "other", {}, problem


def _read_table(
    member: streams.Member, folder: Path, number: int, reading: Reading, effort: Effort
) -> StoredTable:
    table = _open_table(member, folder, reading)
    partition = {**reading.partition, **partition_of(PurePath(member.name))}
    names = [
        *table.names,
        *(key for key in partition if roles.plain(key) not in map(roles.plain, table.names)),
    ]
    kind, found, problem = _classify(names, reading)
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


SIGNATURES = {"synthetic_t": "taobao", "synthetic_s": "sequential"}
"""The `pid` that `fadcm synth` gives its rows, and the kind of log."""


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
    for what in ("rows", "categories", "names", "rejects"):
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


def _date_order(path: Path, member_name: str, folder: Path, reading: Reading, effort: Effort) -> str:
    """Settle 01/02/2024 by the table's other dates: one like 13/02/2024 shows the order."""
    day_first = month_first = 0
    example = ""
    with _opened(path, effort) as members:
        table = _open_table(next(member for member in members if member.name == member_name), folder, reading)
        found = roles.match(table.names, reading.columns)
        for parse in table.batches({role: found[role] for role in ("time", "item")}, effort.block_bytes):
            rows = parse().rows
            days, months = date_order_evidence(rows["time"])
            day_first, month_first = day_first + days, month_first + months
            if not example and len(rows):
                example = f"line {rows['line'][0]}: {json.dumps(rows['time'][0], ensure_ascii=False)}"
        if min(day_first, month_first) * 100 >= max(day_first, month_first):
            raise InputError(
                f"{member_name} {example} may have the day or the month first, and the other dates do not "
                "settle it. Set --date-order dmy or --date-order mdy".lstrip()
            )
    return "dmy" if day_first > month_first else "mdy"


def is_other_table(path: Path, folder: Path, reading: Reading) -> StoredTable | None:
    """Tell from its head alone that a file is neither a log nor an item table."""
    try:
        with _opened(path, Effort(0, 1)) as members:
            member = next(members, None)
            if member is None or member.name:
                return None
            kind, _, problem = _classify(
                [*_open_table(member, folder, reading).names, *reading.partition], reading
            )
    except (NotUtf8Error, InputError):
        return None  # the full reading deals with it
    return StoredTable(member="", kind=kind, problem=problem) if kind == "other" else None
