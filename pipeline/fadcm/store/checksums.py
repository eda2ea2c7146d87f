"""Per-block checksums of stored files, so that a reader verifies little more than it reads.

They are kept in a sidecar file of 64-bit integers: the format, the file's size, then the XXH3 of each block.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xxhash

from fadcm._files import replacing, write_text
from fadcm.store.retention import remove

FORMAT = 1
BLOCK = 2**14
_PIECE = 64  # blocks that are read at once
_SUFFIX = ".xxh3"
_INTEGER = np.dtype("<u8")

Span = tuple[int, int]
"""A byte range [start, end)."""


class DamagedError(Exception):
    """A stored file is not as it was written."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.path = path

    def __str__(self) -> str:
        return f"{self.path} does not match its checksum"


def _sidecar(path: Path) -> Path:
    return path.with_name(f".{path.name}{_SUFFIX}")


def _of_blocks(descriptor: int, first: int, end: int) -> Iterator[int]:
    for start in range(first, end, _PIECE):
        piece = memoryview(os.pread(descriptor, min(_PIECE, end - start) * BLOCK, start * BLOCK))
        yield from [xxhash.xxh3_64_intdigest(piece[at : at + BLOCK]) for at in range(0, len(piece), BLOCK)]


def _blocks_in(size: int) -> int:
    return -(-size // BLOCK)


def _start_writing_back(descriptor: int) -> None:
    """Start writeback early, to shorten the fsync in `write_seal`.

    On this advice Linux flushes dirty pages but keeps them cached.
    """
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def add_checksums(path: Path) -> None:
    """Write the checksums of a file that has just been written."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        values = [FORMAT, size, *_of_blocks(file.fileno(), 0, _blocks_in(size))]
        _start_writing_back(file.fileno())
    with replacing(_sidecar(path)) as sidecar:
        sidecar.write(np.array(values, _INTEGER).tobytes())


def _runs_of_blocks(spans: Iterable[Span], size: int) -> list[list[int]]:
    """Convert byte ranges to sorted, non-overlapping ranges of blocks."""
    runs: list[list[int]] = []
    for start, stop in sorted(spans):
        first = max(start, 0) // BLOCK
        end = _blocks_in(min(stop, size))
        if runs and first <= runs[-1][1]:
            runs[-1][1] = max(runs[-1][1], end)
        elif first < end:
            runs.append([first, end])
    return runs


def verify(path: Path, spans: Iterable[Span] | None = None) -> Path:
    """Verify a file's size and these byte ranges (by default all).

    Returns the path, or raises DamagedError.
    """
    try:
        stored = _sidecar(path).read_bytes()
        file = path.open("rb")
    except FileNotFoundError:
        raise DamagedError(path) from None
    with file:
        size = os.fstat(file.fileno()).st_size
        values = np.frombuffer(stored, _INTEGER, len(stored) // _INTEGER.itemsize)
        if values[:2].tolist() != [FORMAT, size] or len(values) != 2 + _blocks_in(size):
            raise DamagedError(path)
        for first, end in _runs_of_blocks([(0, size)] if spans is None else spans, size):
            if [*_of_blocks(file.fileno(), first, end)] != values[2 + first : 2 + end].tolist():
                raise DamagedError(path)
    return path


def is_intact(path: Path) -> bool:
    try:
        verify(path)
    except DamagedError:
        return False
    return True


def data_files(folder: Path) -> list[Path]:
    return [path for path in folder.glob("[!.]*") if path.is_file()]


def write_seal(path: Path, text: str) -> None:
    """Write a folder's commit marker, after checksumming and fsyncing all its other files."""
    for other in data_files(path.parent):
        if not _sidecar(other).exists():
            add_checksums(other)
        with other.open("rb+") as file:
            os.fsync(file.fileno())
    write_text(path, text)
    add_checksums(path)


def drop_if_damaged(folder: Path) -> bool:
    if all(map(is_intact, data_files(folder))):
        return False
    remove(folder)
    return True


def scrub(root: Path) -> list[Path]:
    """Verify all checksummed files under `root`. Remove the folders with a corrupt file, and return them."""
    folders = {sidecar.parent for sidecar in root.rglob(f".*{_SUFFIX}")}
    return [folder for folder in sorted(folders) if drop_if_damaged(folder)]
