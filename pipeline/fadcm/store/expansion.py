"""Expands one file, folder or pattern argument into files. For a Delta table, only its live files."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace

from fadcm._locations import Location, folders_above
from fadcm.reading.delta_part import Declared
from fadcm.reading.opening import GivenAs
from fadcm.reading.partitions import Partition, values_of
from fadcm.store.delta import LOG, Snapshot
from fadcm.store.filesystem import FileSystem, base_of, matches
from fadcm.store.lakes import Lakes

WORKSPACE_MARKER = "workspace.json"
WORKSPACE_NAMES = {
    WORKSPACE_MARKER,
    "runs",
    "store",
    "synthetic",
    "prefect",
    "latest",
    "latest.html",
    "preview.html",
    "index.html",
    "rejects.csv",
    "status.json",
    "reranker.json",
    "published",
}
_LAKE_SUFFIXES = {".parquet", ".orc", ".avro", ".bin"}  # .bin is for deletion vectors


@dataclass(frozen=True)
class Found:
    path: Location
    named: bool  # given by the user, rather than found in a folder or by a pattern
    given_as: GivenAs = "log"
    partition: Partition = field(default_factory=Partition, compare=False)
    declared: Declared | None = field(default=None, compare=False)  # of a Delta table's file
    derives_listed_ids: bool = False  # see `Reading`


class Expander:
    def __init__(self, filesystem: FileSystem, lakes: Lakes) -> None:
        self._filesystem = filesystem
        self._lakes = lakes
        self.dead: dict[Location, Snapshot] = {}
        """The files that were named, but that their Delta table has dropped."""

    def files(self, argument: Location, is_one_of_many: bool) -> list[Found]:
        """List an argument's files.

        A folder's own key=value name is a column only if several arguments have that key, as after shell
        globbing.
        """
        kind = self._filesystem.kind(argument)
        if kind in ("file", "special"):
            base = argument.parent
            found = [*self._file(argument, named=True)]
        elif kind == "folder":
            base = argument.parent if is_one_of_many else argument
            found = [*self._folder(argument)]
        else:
            base = base_of(argument)
            found = [*self._pattern(argument)]
        outer = values_of(base.parts)
        return [replace(each, partition=Partition(_below(base, each), outer)) for each in found]

    def _is_in_workspace(self, path: Location) -> bool:
        """Whether the path belongs to a fadcm workspace, whose tables must not be mistaken for logs."""
        return (
            path.name in WORKSPACE_NAMES
            and self._filesystem.kind(path.parent / WORKSPACE_MARKER) != "missing"
        )

    def _file(self, path: Location, named: bool, walked: Container[Location] = ()) -> Iterator[Found]:
        is_of_a_lake = not _LAKE_SUFFIXES.isdisjoint([path.suffix, self._filesystem.resolve(path).suffix])
        table = None
        if is_of_a_lake or not (named or path.suffix):
            table = self._lakes.around(path, walked=walked)
        if table is None:
            yield Found(path, named)
        elif part := table.parts.get(self._filesystem.resolve(path)):
            yield Found(path, named, declared=part.declared)
        elif named:
            self.dead[path] = table

    def _live(self, table: Snapshot, folder: Location) -> Iterator[Found]:
        """The table's files below one of its folders, under the name by which that was reached."""
        resolved = self._filesystem.resolve(folder)
        for real, part in table.parts.items():
            inside = [name for name in (part.path, real) if name.is_relative_to(resolved)]
            if inside:
                path = folder.joinpath(*inside[0].parts[len(resolved.parts) :])
                yield Found(path, named=False, declared=part.declared)
            elif resolved == table.folder:  # a shallow clone's files lie elsewhere
                yield Found(part.path, named=False, declared=part.declared)

    def _folder(self, folder: Location) -> Iterator[Found]:
        return self._walk(folder, set(), may_lie_in_a_table=True)

    def _walk(self, folder: Location, seen: set[Location], may_lie_in_a_table: bool) -> Iterator[Found]:
        """Yield a folder's files recursively. A subfolder that cannot be opened is yielded itself.

        A Delta table's folders are not listed: only its log says which files belong to a version.
        """
        resolved = self._filesystem.resolve(folder)
        if resolved in seen or folder.name == LOG:
            return
        seen.add(resolved)
        if self._lakes.is_delta(folder):
            yield from self._live(self._lakes.snapshot(folder), folder)
            return
        table = self._lakes.around(folder, is_file=False) if may_lie_in_a_table else None
        if table and (live := [*self._live(table, folder)]):
            yield from live
            return
        for path in self._filesystem.list(folder):
            if self._is_in_workspace(path):
                continue
            if self._filesystem.kind(path) != "folder":
                yield from self._file(path, named=False, walked=seen)
            elif not _is_hidden(path.name):
                is_link = self._filesystem.resolve(path) != resolved / path.name
                try:
                    yield from self._walk(path, seen, may_lie_in_a_table=is_link)
                except (PermissionError, FileNotFoundError):
                    if self._lakes.is_delta(path):
                        raise
                    yield Found(path, named=False)

    def _pattern(self, pattern: Location) -> Iterator[Found]:
        base = base_of(pattern)
        tables: dict[Location, Snapshot] = {}
        for match in sorted(self._filesystem.glob(pattern)):
            if any(self._is_in_workspace(path) for path in (match, *match.parents) if base in path.parents):
                continue
            if roots := [folder for folder in folders_above(match) if self._lakes.is_delta(folder)]:
                tables[roots[0]] = self._lakes.snapshot(roots[0])
            if self._filesystem.kind(match) == "folder":
                yield from self._folder(match)
            elif not (roots and LOG in match.parts):
                yield from self._file(match, named=False)
        for folder, table in tables.items():  # a commit may have come since the pattern was matched
            for found in self._live(table, folder):
                if any(matches(path.parts, pattern.parts) for path in (found.path, *found.path.parents)):
                    yield found


def _is_hidden(folder: str) -> bool:
    """Whether a folder is hidden. As in Spark, a partition such as _dt=2024-03-01 is not."""
    return folder.startswith((".", "lost+found")) or (folder.startswith("_") and "=" not in folder)


def _below(base: Location, found: Found) -> dict[str, str]:
    """Return the partition values of the folders between the given path and a file."""
    return values_of(found.path.parts[len(base.parts) : -1]) if base in found.path.parents else {}
