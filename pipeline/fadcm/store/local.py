"""The `FileSystem` implementation for local files."""

from __future__ import annotations

import contextlib
import glob
import os
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from fadcm.errors import InputError
from fadcm.store.filesystem import GONE, EntryKind, Version

# In nanoseconds. A second change within one tick of the file system's clock leaves a file's times as they are.
_FINE_TICK = 5 * 10**7
_COARSE_TICK = 2 * 10**9  # where times are whole seconds


class LocalFileSystem:
    def list(self, folder: Path) -> Sequence[Path]:
        return sorted(folder.iterdir())

    def glob(self, pattern: Path) -> Iterator[Path]:
        return map(Path, glob.iglob(str(pattern), recursive=True))  # noqa: PTH207

    def kind(self, path: Path) -> EntryKind:
        if path.is_file():
            return "file"
        if path.is_dir():
            return "folder"
        return "special" if path.exists() else "missing"

    def resolve(self, path: Path) -> Path:
        return path.resolve()

    def version(self, path: Path) -> Version:
        try:
            status = path.stat()
        except FileNotFoundError:
            return GONE
        tag = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
        tick = _FINE_TICK if status.st_ctime_ns % 10**9 else _COARSE_TICK
        return Version(status.st_size, tag, is_reliable=time.time_ns() - status.st_ctime_ns > tick)

    def being_written(self, paths: Sequence[Path], settle_seconds: float) -> set[Path]:
        """Files that change within the settling time, or that a local process has open for writing."""
        if not paths:
            return set()
        before = {path: self.version(path) for path in paths}
        age = time.time() - max(map(_modified, paths))
        time.sleep(min(settle_seconds, max(0.0, settle_seconds - age)))
        writing = _open_for_writing()
        changed = {path for path in paths if self.version(path) != before[path] or not path.exists()}
        return changed | {path for path in paths if str(path.resolve()) in writing}

    def open(self, path: Path) -> IO[bytes]:
        try:
            return path.open("rb")
        except PermissionError as error:
            raise InputError(f"{path}: {error.strerror}") from None


LOCAL = LocalFileSystem()


def _modified(path: Path) -> float:
    """Return the modification time in Unix seconds, or 0 if the file no longer exists."""
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def _open_for_writing() -> set[str]:
    """Return the files that any process has open for writing, from Linux's /proc. Empty on other systems."""
    found = set()
    for link in glob.iglob("/proc/[0-9]*/fd/*"):  # noqa: PTH207 (Path.glob fails when a process ends)
        with contextlib.suppress(OSError):
            if os.lstat(link).st_mode & stat.S_IWUSR:
                found.add(str(Path(link).readlink()))
    return found
