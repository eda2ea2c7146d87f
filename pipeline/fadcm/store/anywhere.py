"""The `FileSystem` of a run, which dispatches to the local disk or to an object store."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import IO, Any

from fadcm._locations import Address, Location
from fadcm.store.filesystem import EntryKind, Version
from fadcm.store.local import LOCAL
from fadcm.store.objects import ObjectStores


class Anywhere:
    """A file system that caches listings and resolved links, so each read of a log needs a new instance."""

    def __init__(self) -> None:
        self._objects = ObjectStores()
        self._resolved = cache(LOCAL.resolve)

    def __reduce__(self) -> tuple[type[Anywhere], tuple[()]]:
        """Pickle without listings or clients, which hold credentials. A worker uses its own environment."""
        return Anywhere, ()

    def _of(self, path: Location) -> Any:
        return self._objects if isinstance(path, Address) else LOCAL

    def list(self, folder: Location) -> Sequence[Location]:
        return self._of(folder).list(folder)

    def glob(self, pattern: Location) -> Iterator[Location]:
        return self._of(pattern).glob(pattern)

    def kind(self, path: Location) -> EntryKind:
        return self._of(path).kind(path)

    def resolve(self, path: Location) -> Location:
        return path if isinstance(path, Address) else self._resolved(path)

    def version(self, path: Location) -> Version:
        return self._of(path).version(path)

    def being_written(self, paths: Sequence[Location], settle_seconds: float) -> set[Location]:
        """Check local files only: an object appears only once it is complete."""
        return {*LOCAL.being_written([path for path in paths if isinstance(path, Path)], settle_seconds)}

    def open(self, path: Location) -> IO[bytes]:
        return self._of(path).open(path)
