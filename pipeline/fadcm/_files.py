"""Content hashes, and atomic writes: a crash or a full disk never leaves a partial file."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import re
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import IO, Any

PACKAGE = Path(__file__).parent
SQL_FOLDER = PACKAGE / "sql" if (PACKAGE / "sql").is_dir() else PACKAGE.parents[1] / "sql"
_OWN_IMPORT = re.compile(r"^ *from fadcm([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_QUOTED_WORD = re.compile(r"""["'](\w+)(?=["'])""")
_ANY_IMPORT = re.compile(r"^ *(?:from (\w+)[\w.]* import |import (\w+))", re.MULTILINE)


def digest(value: Any) -> str:
    """Return a short hash of any JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


@cache
def code_digest() -> str:
    """Hash all of the library's code (including its version), templates and SQL."""
    files = [
        *sorted(PACKAGE.rglob("*.py")),
        *sorted(PACKAGE.rglob("templates/*")),
        *sorted(SQL_FOLDER.glob("*.sql")),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:24]


@cache
def _imports(file: Path) -> list[Path]:
    """Return the package's files that this file imports directly."""
    found = []
    for module, names in _OWN_IMPORT.findall(file.read_text(encoding="utf-8")):
        path = PACKAGE.joinpath(*module.split("."))
        if path.is_dir():
            found += [path / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            found.append(path.with_suffix(".py"))
    return [path for path in found if path.is_file()]


def sources_of(own_file: Path, plugged_in: Mapping[Path, Path] | None = None) -> list[Path]:
    """Return this file and its transitive imports in the package.

    `plugged_in` maps a file to an extra import.
    """
    files = [own_file]
    for file in files:  # the list grows during iteration
        more = [plugged_in[file]] if plugged_in and file in plugged_in else []
        files += [path for path in dict.fromkeys([*more, *_imports(file)]) if path not in files]
    return files


def _library_version(name: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:
        return None


@cache
def dependency_digest(module: str) -> str:
    """Hash a module such as "store.source", the code and SQL it uses, and the library and Python versions."""
    files = sources_of(PACKAGE.joinpath(*module.split(".")).with_suffix(".py"))
    code = "".join(path.read_text(encoding="utf-8") for path in files)
    words = set(_QUOTED_WORD.findall(code))
    queries = [
        path.read_text(encoding="utf-8") for path in sorted(SQL_FOLDER.glob("*.sql")) if path.stem in words
    ]
    imported = {one or other for one, other in _ANY_IMPORT.findall(code)}
    libraries = {name: _library_version(name) for name in imported - sys.stdlib_module_names - {"fadcm"}}
    return digest([code, queries, libraries, sys.version_info[:2]])


def is_full_disk(error: BaseException | str) -> bool:
    """Whether an error means a full disk. Matches the text, since Polars and DuckDB drop the errno."""
    return any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))


def scratch_name(path: Path) -> Path:
    """Return a unique temporary path beside `path`. Leftovers match `.tmp-*`."""
    return path.with_name(f".tmp-{uuid.uuid4().hex}")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file that atomically replaces `path` once it is complete."""
    scratch = scratch_name(path)
    try:
        with scratch.open("wb") as file:
            yield file
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, document: Any) -> None:
    """Replace `path` with strict JSON: a NaN is a bug, and raises."""
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")
