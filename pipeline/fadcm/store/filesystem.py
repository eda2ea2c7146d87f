"""How the store reaches the user's files: it lists them, asks for their versions, and opens them.

The workspace is always local, and is not reached this way.
"""

from __future__ import annotations

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch, fnmatchcase
from functools import partial
from itertools import takewhile
from typing import IO, Literal, Protocol

from fadcm._locations import Location
from fadcm.reading.opening import InputFile
from fadcm.store.buckets import StrayKeyError

EntryKind = Literal["file", "folder", "special", "missing"]
"""A pipe or a device is special. Symbolic links are followed."""


@dataclass(frozen=True)
class Version:
    size: int  # in bytes
    tag: str  # changes whenever the file does, as an ETag
    is_reliable: bool = field(default=True, compare=False)  # False while a further change might keep the tag


GONE = Version(0, "")


class FileSystem(Protocol):
    """Access to input files. Implementations must be picklable, since they are sent to workers.

    A denied listing raises PermissionError, and a server that keeps failing raises ConnectionError.
    """

    def list(self, folder: Location) -> Sequence[Location]:
        """List a folder's direct entries, sorted. Raises FileNotFoundError if it no longer exists."""

    def glob(self, pattern: Location) -> Iterator[Location]:
        """Yield the matches of a shell pattern, with ** for any depth, in any order."""

    def kind(self, path: Location) -> EntryKind:
        """Return the type of the entry at this path."""

    def resolve(self, path: Location) -> Location:
        """Return the canonical path, with links resolved."""

    def version(self, path: Location) -> Version:
        """Return the file's current version, or `GONE` if it no longer exists."""

    def being_written(self, paths: Sequence[Location], settle_seconds: float) -> set[Location]:
        """Return the files that are still being written or have vanished, waiting up to `settle_seconds`."""

    def open(self, path: Location) -> IO[bytes]:
        """Open a buffered, seekable stream.

        Raises FileNotFoundError if this version no longer exists, and InputError if access is denied.
        """


def input_file(path: Location, filesystem: FileSystem) -> InputFile:
    return InputFile(str(path), partial(filesystem.open, path))


def named_like(pattern: str, folder: Location, filesystem: FileSystem) -> list[Location]:
    """List the folder's entries that match a name pattern; none if it cannot be listed."""
    try:
        return [path for path in filesystem.list(folder) if fnmatch(path.name, pattern)]
    except (PermissionError, FileNotFoundError, NotADirectoryError, StrayKeyError):
        return []


def matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the parts of a path fit those of a pattern, in which ** stands for any number of them."""
    if not pattern:
        return not parts
    if pattern[0] == "**":
        return any(matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and matches(parts[1:], pattern[1:])


def may_match_below(folder: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a path inside the folder with these parts could fit the pattern."""
    return any(matches(folder, pattern[:length]) for length in range(len(pattern) + (pattern[-1] == "**")))


def base_of(pattern: Location) -> Location:
    """Return the part of a pattern before its first wildcard."""
    return type(pattern)(*takewhile(lambda part: not glob.has_magic(part), pattern.parts))
