"""The first stage: from log files to a stored log."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fadcm._files import digest, scratch_name
from fadcm._tables import write_csv
from fadcm.errors import InputError
from fadcm.reading.columns import LOG_ROLES
from fadcm.reading.table import REJECTS
from fadcm.reading.times import DAY, iso, moment
from fadcm.runner import Runner
from fadcm.settings import Settings, duration
from fadcm.store import folders
from fadcm.store.discover import discover
from fadcm.store.parts import Part
from fadcm.store.source import StoredTable
from fadcm.store.span import Span, span_of


@dataclass(frozen=True)
class LogFile:
    """One table, in a file of its own or in an archive."""

    name: str
    folder: Path
    table: StoredTable
    parsed: bool

    def count(self, what: str) -> int:
        return sum(getattr(chunk, what) for chunk in self.table.chunks)

    def paths(self, what: str) -> list[Path]:
        return [self.folder / chunk.files[what][0] for chunk in self.table.chunks if what in chunk.files]


@dataclass(frozen=True)
class StoredLog:
    """Where a log's rows lie in the store, and what reading them showed. It holds no rows."""

    files: tuple[LogFile, ...]
    span: Span
    end: int  # microseconds, as all times
    start: int | None  # of the window, exclusive
    warnings: tuple[str, ...]
    folders: frozenset[str]  # of the store, in use

    def of_kind(self, kind: str) -> list[LogFile]:
        return [file for file in self.files if file.table.kind == kind]

    def count(self, what: str) -> int:
        """The log's rows that were `kept`, `rejected` or `skipped`."""
        return sum(file.count(what) for file in self.of_kind("log"))

    def paths(self, what: str, kind: str | None = None) -> list[Path]:
        return [path for file in (self.of_kind(kind) if kind else self.files) for path in file.paths(what)]

    def has(self, role: str) -> bool:
        return role in self.of_kind("log")[0].table.roles

    @property
    def parts(self) -> list[tuple[Part, int]]:
        """The parts that reach into the window, each with its number of rows."""
        return [
            (Part(file.folder / chunk.files["rows"][0], chunk.bits), chunk.kept)
            for file in self.of_kind("log")
            for chunk in file.table.chunks
            if chunk.kept and (self.start is None or chunk.days[-1][1] > self.start)
        ]

    @property
    def synthetic(self) -> str | None:
        """The kind of `fadcm synth` log that this is, or holds."""
        return next(filter(None, (file.table.synthetic for file in self.files)), None)

    @property
    def fingerprint(self) -> str:
        return digest([[file.name, file.folder.name] for file in self.files] + [list(self.warnings)])

    def rejects(self) -> pl.LazyFrame:
        return _rejects(self.files)


def _rejects(files: Sequence[LogFile]) -> pl.LazyFrame:
    frames = [
        pl.scan_parquet(file.paths("rejects"), glob=False, hive_partitioning=False).select(
            pl.lit(file.name).alias("file"), pl.all()
        )
        for file in files
        if file.count("rejected")
    ]
    return pl.concat(frames) if frames else pl.LazyFrame(schema={"file": pl.String, **REJECTS})


def ingest(
    logs: Sequence[Path | str], settings: Settings, runner: Runner, needs: tuple[str, ...] = LOG_ROLES
) -> StoredLog:
    """Read what is new into the workspace's store. Raises InputError for a log that cannot be used."""
    found, warnings = discover(logs, settings.items)
    sources, waiting = folders.update(settings.out / "store", found, needs, settings, runner)
    warnings += [f"{path} is still being written; it waits for the next run." for path in waiting]
    files = []
    for source in sources:
        for table in source.tables:
            name = f"{source.found.path}{':' if table.member else ''}{table.member}"
            if table.kind == "other" and source.found.named and not table.member:
                raise InputError(f"{name}: {table.problem}")
            if not (table.kind == "items" and settings.items and not source.found.is_item_table):
                files.append(LogFile(name, source.folder, table, source.parsed))
    _require_a_log(files, settings, waiting)
    warnings += [*_check_rejects(files, settings), *_notes(files), *_check_ids(files)]
    span = span_of(day for file in files for chunk in file.table.chunks for day in chunk.days)
    end = moment(settings.log_end, folders.clock_of(settings)) if settings.log_end else span.last
    if end < span.first:
        raise InputError(f"--log-end: {iso(end)} is before the log's first impression, at {iso(span.first)}")
    start = end - duration(settings.window) if settings.window else None
    if any("time" in file.table.roles for file in files):
        warnings += _check_times(files, span, end, settings)
    return StoredLog(
        tuple(files), span, end, start, tuple(warnings), frozenset(source.folder.name for source in sources)
    )


def _require_a_log(files: list[LogFile], settings: Settings, waiting: list[Path]) -> None:
    logs = [file for file in files if file.table.kind == "log"]
    if not logs and waiting:
        raise InputError(f"{waiting[0]} is still being written. Run again when it is complete")
    if not logs:
        closest = max(files, key=lambda file: file.table.kind == "other", default=None)
        raise InputError(
            f"{closest.name}: {closest.table.problem}" if closest else "the archive holds no table"
        )
    if not any(file.count("kept") + file.count("rejected") for file in logs):
        raise InputError(f"{logs[0].name}: has a header but no rows")
    for role in ("user", "time", "item", "position", "session"):
        if len(split := {role in file.table.roles: file.name for file in logs}) > 1:
            raise InputError(
                f"{split[True]} has a {role} column and {split[False]} has none. "
                f"Give it to all files, or ignore it with --column {role}="
            )
    if (
        "target" not in logs[0].table.roles
        and settings.columns.get("category")
        and not any("category" in file.table.roles for file in files)
    ):
        raise InputError(
            f"{logs[0].name}: has no column {settings.columns['category']!r} for category. Its columns are: "
            f"{', '.join(logs[0].table.names)}. Correct --column category=NAME, or give a table with --items"
        )


def _check_rejects(files: list[LogFile], settings: Settings) -> Iterator[str]:
    saved = settings.out / "rejects.csv"
    saved.unlink(missing_ok=True)
    for kind, what in (("log", "rows"), ("items", "rows of the item table")):
        tables = [file for file in files if file.table.kind == kind]
        rejected, kept = (sum(file.count(count) for file in tables) for count in ("rejected", "kept"))
        if not rejected:
            continue
        share, first = rejected / (rejected + kept), _rejects(tables).head(5).collect().rows()
        summary = f"{rejected:,} of {rejected + kept:,} {what} ({100 * share:.3g}%)"
        if share > settings.max_rejects or not kept:
            write_csv(_rejects(files), scratch := scratch_name(saved))
            scratch.replace(saved)
            shown = "".join(
                f"\n  {name}, line {line}: {reason}: {text!r}" for name, line, reason, text in first
            )
            raise InputError(
                f"{summary} are bad, and --max-rejects allows {100 * settings.max_rejects:.3g}%:{shown}\n"
                f"All are listed in {saved}. Correct them, or raise --max-rejects to go on without them"
            )
        name, line, reason, _ = first[0]
        yield f"{summary} were set aside; see the rejects table. The first: {name}, line {line}: {reason}."


def _notes(files: list[LogFile]) -> Iterator[str]:
    for file in files:
        yield from (f"{file.name} {note}." for note in file.table.notes)
        if file.table.kind == "other":
            yield f"Passed over {file.name}: it is neither a log nor an item table."
        elif not file.count("kept") + file.count("rejected"):
            yield f"{file.name} has a header but no rows."
        if file.count("repeated_hour"):
            yield (
                f"{file.name} has times in the hour that repeats when clocks go back. "
                "They were taken as the first of the two; times with an offset avoid the doubt."
            )


def _check_ids(files: list[LogFile]) -> Iterator[str]:
    """A few text ids among numbers may be typing errors. They are kept as they are, but not in silence."""
    chunks = [chunk for file in files if file.table.kind == "log" for chunk in file.table.chunks]
    for role in ("user", "item"):
        found = [chunk.text_ids[role] for chunk in chunks if role in chunk.text_ids]
        if 0 < (rows := sum(count for count, _ in found)) <= 0.05 * sum(chunk.kept for chunk in chunks):
            example = min(name for count, name in found if count)
            yield (
                f"Most {role} ids are plain numbers, but those of {rows:,} rows are not, such as {example[:40]!r}. "
                "Ids are compared as text, so 007, 7 and 7.0 all differ."
            )


def _check_times(files: list[LogFile], span: Span, end: int, settings: Settings) -> Iterator[str]:
    if span.wild_example is not None:
        yield (
            f"{span.wild_rows:,} rows have wild timestamps, such as {iso(span.wild_example)}, far from all "
            "others. They stay in the counts but do not move the log's start or end."
        )
    if end < span.last:
        yield "Some impressions are later than --log-end. They count for click rates, but not for g and q."
    if settings.time_unit is None and abs(span.last) < 1096 * DAY:
        serial_days = 36_526 * 10**6 <= span.first <= span.last <= 55_000 * 10**6
        if serial_days and any(chunk.fractional_times for file in files for chunk in file.table.chunks):
            raise InputError(
                f"{files[0].name}: times such as {span.first / 1e6} may be seconds or a spreadsheet's day "
                "numbers. Set --time-unit s or --time-unit excel"
            )
        yield "The times are too small to be Unix times, and were read as seconds. If not, set --time-unit."
