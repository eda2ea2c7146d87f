"""Metadata of a log in the store."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from fadcm._files import digest
from fadcm.reading import groupings
from fadcm.reading.columns import suggested
from fadcm.reading.table import REJECTS
from fadcm.roles import ROLES
from fadcm.store.checksums import verify
from fadcm.store.parts import Part
from fadcm.store.source import StoredTable
from fadcm.store.span import Span


@dataclass(frozen=True)
class LogFile:
    """One table, in a file of its own or in an archive."""

    name: str
    folder: Path
    table: StoredTable
    parsed: bool

    def count(self, what: str) -> int:
        return sum(getattr(chunk, what) for chunk in self.table.chunks)

    def labels(self, role: str) -> dict[int, str]:
        """Map each key of a label role that this file's impressions have to its name."""
        if role in self.table.roles:
            return {key: name for chunk in self.table.chunks for key, name in chunk.labels[role].items()}
        absent = ROLES[role].absent
        has_name = ROLES[role].absent_name and self.table.kind == "log" and self.count("kept")
        return {int(absent or 0): ROLES[role].absent_name} if has_name else {}

    @property
    def parts(self) -> list[Part]:
        return [
            Part(self.folder / chunk.files["rows"][0], chunk.bits, (*chunk.days, *chunk.event_days))
            for chunk in self.table.chunks
            if "rows" in chunk.files
        ]

    def paths(self, what: str) -> list[Path]:
        """Return the stored files of this kind, with their checksums fully verified. Raises DamagedError."""
        return [
            verify(self.folder / chunk.files[what][0]) for chunk in self.table.chunks if what in chunk.files
        ]


@dataclass(frozen=True)
class Requests:
    """The result of joining click events on request ids. See `store.requests`."""

    span: int = 0  # upper bound on the time between a request's rows
    counts: Counter[str] = field(default_factory=Counter)
    events: tuple[Part, ...] = ()  # the click events that have a request


@dataclass(frozen=True)
class StoredLog:
    """Where a log's rows lie in the store, and what reading them showed. It holds no rows."""

    files: tuple[LogFile, ...]
    span: Span
    end: int  # microseconds, as all times
    start: int | None  # of the window, exclusive
    warnings: tuple[str, ...]
    folders: frozenset[str]  # store folders in use
    attribution: int | None = None  # the attribution window, if clicks are separate events
    skew: int = 0
    page_gap: int = 0
    requests: Requests = field(default_factory=Requests)

    def of_kind(self, *kinds: str) -> list[LogFile]:
        return [file for file in self.files if file.table.kind in kinds]

    def count(self, what: str) -> int:
        """Count the log's rows that were `kept`, `rejected`, `skipped` or `filtered`."""
        return sum(file.count(what) for file in self.of_kind("log", "clicks"))

    def paths(self, what: str, kind: str | None = None) -> list[Path]:
        return [path for file in (self.of_kind(kind) if kind else self.files) for path in file.paths(what)]

    def has(self, role: str) -> bool:
        return role in self.roles

    def names_of(self, role: str) -> dict[int, str]:
        """Map a label role's keys to their text.

        Keys that are omitted are plain integers, and their own names.
        """
        names = {key: name for file in self.of_kind("log") for key, name in file.labels(role).items()}
        return {key: names[key] for key in sorted(names) if key < 0}

    def likely_columns(self, role: str) -> list[str]:
        """Unused columns whose names suggest a role that the log was not given."""
        if self.has(role):
            return []
        return suggested([name for file in self._shown for name in file.table.likely.get(role, [])], role)

    @property
    def likely_groupings(self) -> list[str]:
        """Unused columns whose names suggest a grouping that users may tire of."""
        found = []
        for table in (file.table for file in self.of_kind("log", "items")):
            unused = [name for name in table.names if name not in table.roles.values()]
            found += groupings.suggested(unused, table.kind == "items")
        return [*dict.fromkeys(found)]

    @property
    def _shown(self) -> list[LogFile]:
        """The files with impressions."""
        return [file for file in self.of_kind("log") if file.count("kept")]

    @property
    def roles(self) -> list[str]:
        """The roles that any file with impressions has."""
        return [*dict.fromkeys(role for file in self._shown for role in file.table.roles)]

    @property
    def parts(self) -> list[Part]:
        return [*self.parts_of("log", "clicks"), *self.requests.events]

    def parts_of(self, *kinds: str) -> list[Part]:
        return [part for file in self.of_kind(*kinds) for part in file.parts]

    @property
    def columns(self) -> dict[str, str]:
        """The column that played each role; several, if files differ."""
        tables = [file.table.roles for file in self.of_kind("log", "items")]
        roles = dict.fromkeys(role for table in tables for role in table if ROLES[role].is_public)
        of_log = [file.table.roles for file in self.of_kind("log")]
        return {
            role: ", ".join(
                sorted({table[role] for table in (tables if role == "category" else of_log) if role in table})
            )
            for role in roles
        }

    @property
    def synthetic(self) -> str | None:
        """The kind of `fadcm synth` log that this is, or holds."""
        return next(filter(None, (file.table.synthetic for file in self.files)), None)

    @property
    def fingerprint(self) -> str:
        return digest([[file.name, file.folder.name] for file in self.files] + [list(self.warnings)])

    def rejects(self) -> pl.LazyFrame:
        return rejects_of(self.files)


def rejects_of(files: Sequence[LogFile]) -> pl.LazyFrame:
    frames = [
        pl.scan_parquet(file.paths("rejects"), glob=False, hive_partitioning=False).select(
            pl.lit(file.name).alias("file"), pl.all()
        )
        for file in files
        if file.count("rejected")
    ]
    return pl.concat(frames) if frames else pl.LazyFrame(schema={"file": pl.String, **REJECTS})
