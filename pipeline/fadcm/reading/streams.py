"""Open a file as streams of bytes, one for each table in it. Formats are detected by content, not by name.

Nothing is unpacked under a name that an archive chooses, so no archive can write anywhere.
"""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from fadcm.errors import InputError
from fadcm.reading.bystanders import is_bystander, is_iceberg_metadata

HEAD_BYTES = 2**18
MAX_UNPACKED = 10**12
MAX_EXPANSION = 200  # logs compress by a factor of 3 to 30
ALWAYS_UNPACKED = 10**8
MAX_MEMBERS = 100_000
_MAX_NESTING = 4

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(pa.PythonFile(stream, "r"), "zstd"),
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, pa.ArrowInvalid)
_UNSUPPORTED_FORMATS = {
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
    b"<!doctype html": "an HTML page, most likely an error or a login page. Download the file again",
    b"<html": "an HTML page, most likely an error or a login page. Download the file again",
    b"<?xml": "an XML document, most likely a server's error message. Download the file again",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"%pdf": "a PDF document, not a table",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"rar!": "a RAR archive. Unpack it first",
    b"sqlite format": "an SQLite database. Export the table as CSV or Parquet",
    b"obj\x01": "an Avro file. Export the table as Parquet",
    b"orc\n": "an ORC file. Export the table as Parquet",
}


class EmptyError(Exception):
    """The table has no bytes, as when an export job writes a part with no rows."""


@dataclass(frozen=True)
class Member:
    """One table's bytes. `stream` starts at the first byte, and is valid until the next member."""

    name: str  # within the archive; empty for a file that is a table itself
    head: bytes
    stream: IO[bytes]
    is_seekable: bool  # it is the whole file, uncompressed
    position: Callable[[], int] = int  # how far the file itself has been read


class _SizeLimit:
    """The limit on a file's decompressed size."""

    def __init__(self, packed: int) -> None:
        self.limit = min(MAX_UNPACKED, max(ALWAYS_UNPACKED, MAX_EXPANSION * packed))

    def check(self, unpacked: int) -> None:
        if unpacked > self.limit:
            raise InputError(
                f"unpacks to more than {self.limit / 1e6:,.0f} MB. The limit is {MAX_EXPANSION} times the "
                "packed size, and 1 TB. If it really is a log, unpack it yourself"
            )


class _LimitedStream(io.RawIOBase):
    """A stream with its already-read head restored, which raises at the size limit."""

    def __init__(self, head: bytes, rest: Any, size_limit: _SizeLimit) -> None:
        self._head = memoryview(head)
        self._rest = rest
        self._size_limit = size_limit
        self._given = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head[: len(buffer)] or self._rest.read(min(len(buffer), 2**20))
        self._head = self._head[len(buffer) :]
        buffer[: len(data)] = data
        self._given += len(data)
        self._size_limit.check(self._given)
        return len(data)


@contextmanager
def naming_damage() -> Iterator[None]:
    """Turn decompression errors into InputError. Errors with an errno come from the disk, and propagate."""
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"is cut off or damaged ({error}). Download or export it again") from error


def refuse_impostor(head: bytes) -> None:
    """Raise InputError for a file that is not a table, such as an HTML error page."""
    start = head.removeprefix(b"\xef\xbb\xbf").lstrip()[:64].lower()
    if not start:
        raise EmptyError
    for magic, what in _UNSUPPORTED_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"is {what}")


def members(file: IO[bytes]) -> Generator[Member]:
    """The tables in an open file."""
    size_limit = _SizeLimit(file.seek(0, io.SEEK_END))
    file.seek(0)
    head = file.read(HEAD_BYTES)
    file.seek(0)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _zip_members(file, size_limit)
    elif _is_tar(head) or head.startswith(tuple(_DECOMPRESSORS)):
        yield from _unwrap("", file, size_limit, 0)
    else:
        yield Member("", head, file, is_seekable=True)


def _is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def _unwrap(name: str, source: Any, size_limit: _SizeLimit, nesting: int) -> Iterator[Member]:
    head = source.read(HEAD_BYTES)
    stream = io.BufferedReader(_LimitedStream(head, source, size_limit), 2**20)
    decompress = next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)
    if nesting > _MAX_NESTING or head.startswith(b"PK\x03\x04"):
        raise InputError(f"holds an archive within an archive ({name}). Unpack the outer one first")
    if decompress:
        yield from _unwrap(name, decompress(stream), size_limit, nesting + 1)
    elif _is_tar(head):
        yield from _tar_members(stream, size_limit, nesting)
    else:
        yield Member(name, head, stream, is_seekable=False)


def _tar_members(stream: IO[bytes], size_limit: _SizeLimit, nesting: int) -> Iterator[Member]:
    with tarfile.open(fileobj=stream, mode="r|", bufsize=2**18) as archive:
        for count, entry in enumerate(archive, 1):
            _check_count(count)
            _refuse_lake(entry.name)
            if entry.isfile() and not is_bystander(entry.name):
                size_limit.check(entry.offset_data + entry.size)
                yield from _unwrap(entry.name, archive.extractfile(entry), size_limit, nesting + 1)
        assert archive.fileobj is not None
        if archive.fileobj.tell() < archive.offset + tarfile.BLOCKSIZE:
            raise EOFError("the tar archive has no end")
    while stream.read(2**20):  # the checksum comes last
        pass


def _zip_members(file: IO[bytes], size_limit: _SizeLimit) -> Iterator[Member]:
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" in archive.namelist():
            raise InputError("is an Excel workbook. Save it as CSV")
        for name in archive.namelist():
            _refuse_lake(name)
        entries = [
            entry for entry in archive.infolist() if not (entry.is_dir() or is_bystander(entry.filename))
        ]
        _check_count(len(entries))
        size_limit.check(sum(entry.file_size for entry in entries))
        for entry in sorted(entries, key=lambda entry: entry.filename):
            try:
                opened = archive.open(entry)
            except RuntimeError as error:  # a password, or a method that Python lacks
                raise InputError(f"cannot be unpacked here ({error}). Unpack it yourself") from None
            with opened:
                yield from _unwrap(entry.filename, opened, size_limit, 1)


def _refuse_lake(name: str) -> None:
    if {"_delta_log", ".hoodie"} & set(name.split("/")) or is_iceberg_metadata(name):
        raise InputError(
            "holds a Delta, Hudi or Iceberg table, whose files include deleted rows. Unpack it first"
        )


def _check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(f"holds more than {MAX_MEMBERS:,} files, which is the limit for an archive")
