"""Read one file into a folder of the store."""

from __future__ import annotations

import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import polars as pl
from pydantic import BaseModel

from fadcm.errors import InputError
from fadcm.reading import clicks, event_kinds, groupings, streams
from fadcm.reading.columns import alternative_columns, plain, suggested
from fadcm.reading.labels import require_few
from fadcm.reading.opening import (
    ClassifiedTable,
    GivenAs,
    InputFile,
    MoreKeysError,
    Reading,
    find_date_order,
    naming,
    open_and_classify,
    opened,
    survey_keys,
)
from fadcm.reading.rows import check_items, check_log
from fadcm.reading.shaped import Unfit
from fadcm.reading.table import Batch
from fadcm.reading.text import NotUtf8Error
from fadcm.reading.time_doubts import is_in_another_zone
from fadcm.reading.times import DateOrderError
from fadcm.reading.values import about_fields
from fadcm.roles import PUBLIC_ROLES, ROLES, suggested_roles
from fadcm.runner import in_threads
from fadcm.store.checksums import add_checksums
from fadcm.store.parts import write_part
from fadcm.store.span import Day, days_of
from fadcm.synthetic.marks import SIGNATURES


class Chunk(BaseModel):
    """Counts and stored files of one batch of a table."""

    kept: int  # without the click events
    rejected: int
    skipped: int
    filtered: int
    tally: dict[str, int]
    text_ids: dict[str, tuple[int, str]]
    labels: dict[str, dict[int, str]] = {}  # as in `Checked`
    bits: int = 0
    files: dict[str, tuple[str, int]] = {}  # by field of `Checked`: the file and its size
    days: list[Day] = []  # of the impressions
    event_days: list[Day] = []
    fractional_times: bool = False


class StoredTable(BaseModel):
    member: str
    kind: GivenAs | Literal["other", "empty"]
    names: list[str] = []
    roles: dict[str, str] = {}  # and the column that plays each
    likely: dict[str, list[str]] = {}  # for each unassigned role: unused columns that may fit it
    groupings: list[str] = []  # those of --grouping that it has
    event_column: str = ""  # see `event_kinds`
    problem: str = ""  # why an "other" table is not a log
    unfit: dict[str, Unfit] = {}  # the columns of --derive that it does not get
    has_ids_to_derive: bool = False  # see `ClassifiedTable`
    notes: list[str] = []
    lines_above: int = 0
    synthetic: str | None = None
    chunks: list[Chunk] = []

    @property
    def tally(self) -> Counter[str]:
        return sum((Counter(chunk.tally) for chunk in self.chunks), Counter())


class _ClicksError(Exception):
    """The whole table shows that some click encodings are errors, so it must be read again."""

    def __init__(self, sound: tuple[str, ...]) -> None:
        self.sound = sound


@dataclass(frozen=True)
class Effort:
    """Performance settings, which never affect the result."""

    block_bytes: int
    threads: int
    progress: Callable[[int], None] | None = None


def read_source(file: InputFile, folder: Path, reading: Reading, effort: Effort) -> list[StoredTable]:
    """Read all tables of a file into `folder`.

    Reading restarts if later rows reveal the text encoding, the date order, a JSON key or the click encoding.
    """
    learned: dict[str, Reading] = {}
    notes: dict[str, list[str]] = {}
    while True:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        tables: list[StoredTable] = []
        member_name = ""
        try:
            with opened(file) as members:
                for member in members:
                    member_name = member.name
                    with naming(member_name):
                        table = _read_table(
                            member, folder, len(tables), learned.get(member_name, reading), effort
                        )
                    tables.append(
                        table.model_copy(update={"notes": table.notes + notes.get(member_name, [])})
                    )
            return tables
        except NotUtf8Error as error:
            current = learned.get(member_name, reading)
            if current.encoding == error.encoding:
                raise InputError(
                    f"{file.name} is not valid UTF-8. Name its encoding with --encoding"
                ) from None
            learned[member_name] = replace(current, encoding=error.encoding)
            name = {"gb18030": "GBK", "cp1252": "Windows-1252"}.get(error.encoding, error.encoding)
            notes[member_name] = [f"is not UTF-8 and was read as {name}. If names look wrong, set --encoding"]
        except DateOrderError:
            current = learned.get(member_name, reading)
            order = find_date_order(file, member_name, folder, current, effort.block_bytes)
            learned[member_name] = replace(current, clock=replace(current.clock, date_order=order))
        except MoreKeysError:
            current = learned.get(member_name, reading)
            structure = survey_keys(file, member_name, folder, current, effort.block_bytes)
            learned[member_name] = replace(current, json_structure=structure)
        except _ClicksError as error:
            learned[member_name] = replace(learned.get(member_name, reading), click_spellings=error.sound)


def _require_single_values(classified: ClassifiedTable) -> None:
    """Refuse a role's column that holds objects, while its name in the file is at hand for the advice."""
    shaped = classified.table
    for role, index in classified.columns.items():
        if index < len(shaped.table.names) and not shaped.is_derived(index) and role in PUBLIC_ROLES:
            kind = shaped.table.kind(index)
            inner = kind.inner if isinstance(kind, pl.List) else kind
            if isinstance(inner, pl.Struct) and inner.fields:
                advice = about_fields(role, [field.name for field in inner.fields], shaped.names[index])
                raise InputError(f"holds objects as its {role}, where one value per row is needed. {advice}")


def _ambiguous_columns(classified: ClassifiedTable, reading: Reading) -> Iterator[str]:
    names = classified.table.names
    for role, index in classified.columns.items():
        others = alternative_columns(names, classified.columns, role)
        if others and role not in reading.columns and not classified.table.is_derived(index):
            yield (
                f"has both {names[index]} and {others[0]}. The {role} was taken from {names[index]}; "
                f"say which is right with --column {role}={others[0]} or --column {role}={names[index]}"
            )


def _times_compared_as_text(classified: ClassifiedTable, reading: Reading) -> Iterator[str]:
    """Warn of times that an expression compares as text, which ignores their UTC offset."""
    table = classified.table.table
    compared = reading.shaping.compared_with_dates()
    for name, first in zip(table.names, table.first_row, strict=False):
        if name.lower() in compared and is_in_another_zone(first, reading.clock):
            yield (
                f"has {name} as text with an offset, which an expression compares as it is written, and not "
                f"in {reading.clock.timezone}. Write {name}::timestamptz there"
            )


def _likely_columns(stored: StoredTable, reading: Reading) -> dict[str, list[str]]:
    unused = [name for name in stored.names if name not in stored.roles.values()]
    if stored.synthetic:  # the synthetic marker is not a surface
        unused = [name for name in unused if plain(name) not in ROLES["placement"].usual_names]
    return {
        role: suggested(unused, role)
        for role in suggested_roles()
        if role not in reading.columns and reading.purpose in ROLES[role].read_for
    }


def _read_table(
    member: streams.Member, folder: Path, number: int, reading: Reading, effort: Effort
) -> StoredTable:
    try:
        classified = open_and_classify(member, folder, reading)
    except streams.EmptyError:
        return StoredTable(
            member=member.name, kind="empty", problem="is empty. Export it again, or remove it"
        )
    table, kind, found, problem, has_ids_to_derive = classified
    stored = StoredTable(
        member=member.name, kind=kind, names=table.names, problem=problem, lines_above=table.table.lines_above
    )
    if kind == "other":
        return stored
    stored.unfit = table.unfit
    stored.has_ids_to_derive = has_ids_to_derive
    _require_single_values(classified)
    signature = "".join(table.table.first_row[found["placement"] :][:1]) if "placement" in found else ""
    found.pop("placement", None)
    stored.synthetic = SIGNATURES.get(signature)
    stored.notes = [*_ambiguous_columns(classified, reading), *_times_compared_as_text(classified, reading)]
    stored.roles = {role: table.names[index] for role, index in found.items()}
    stored.likely = _likely_columns(stored, reading)
    if (at := event_kinds.column_of(classified, reading)) is not None:
        stored.event_column = table.names[at]
        found[event_kinds.KEY] = at
    if kind in ("log", "items"):
        of_groupings = groupings.match(table.names, reading.groupings)
        stored.groupings = [*of_groupings]
        found |= {groupings.key(name): at for name, at in of_groupings.items()}
    label_keys: defaultdict[str, set[int]] = defaultdict(set)

    def store(job: tuple[int, Callable[[], Batch]]) -> Chunk:
        return _store_batch(job[1](), kind, reading, folder, f"{number}-{job[0]}")

    for chunk in in_threads(
        store, enumerate(table.batches(found, effort.block_bytes)), effort.threads, ahead=0
    ):
        stored.chunks.append(chunk)
        for role, names in chunk.labels.items():
            label_keys[role].update(names)
            require_few(role, stored.roles[role], len(label_keys[role]))
        if effort.progress:
            effort.progress(member.position())
    if (sound := clicks.sound_spellings(stored.tally, reading.clicks_are_events)) != reading.click_spellings:
        raise _ClicksError(sound)
    met = [f"{clicks.MEANINGS[name]} ({stored.tally[name]:,} rows)" for name in sound if stored.tally[name]]
    if met:
        stored.notes.append(f"was read with {' and '.join(met)}")
    return stored


def _store_batch(batch: Batch, kind: str, reading: Reading, folder: Path, name: str) -> Chunk:
    skipped = batch.skipped
    filtered = batch.filtered
    checked = check_items(batch) if kind == "items" else check_log(batch, reading)
    del batch
    chunk = Chunk(
        kept=len(checked.rows) + len(checked.requested) - checked.tally["events"],
        rejected=len(checked.rejects),
        skipped=skipped + checked.tally["empty pages"],
        filtered=filtered,
        tally=checked.tally,
        text_ids=dict(checked.text_ids),
        labels=dict(checked.labels),
    )
    for what in ("rows", "categories", "names", "user_names", "rejects", "requested", "groups"):
        frame = getattr(checked, what)
        path = folder / f"{what}-{name}.parquet"
        if frame.is_empty() or (what == "rows" and kind == "items"):
            continue
        if what == "rows":
            chunk.bits = write_part(frame, path)
            if checked.tally["events"]:
                chunk.event_days = days_of(frame.filter("click")["time"])
                frame = frame.filter(~pl.col("click"))
            chunk.days = days_of(frame["time"])
            chunk.fractional_times = bool((frame["time"].head(1000) % 10**6 != 0).any())
        else:
            with path.open("wb") as file:
                frame.write_parquet(file, compression="lz4")
        add_checksums(path)
        chunk.files[what] = path.name, path.stat().st_size
    return chunk


def is_other_table(file: InputFile, folder: Path, reading: Reading) -> StoredTable | None:
    """Return the table if the file's head alone shows it is neither a log nor an item table; else None."""
    try:
        with opened(file) as members:
            member = next(members, None)
            if member is None or member.name:
                return None
            table, kind, _, problem, _ = open_and_classify(member, folder, reading)
    except (NotUtf8Error, InputError, MoreKeysError, streams.EmptyError):
        return None  # the full reading deals with it
    return StoredTable(member="", kind=kind, names=table.names, problem=problem) if kind == "other" else None
