"""Naming things by content, and writing files so that a kill or a full disk never leaves half of one."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, Any

PACKAGE = Path(__file__).parent
SQL_FOLDER = PACKAGE / "sql" if (PACKAGE / "sql").is_dir() else PACKAGE.parents[1] / "sql"


def digest(value: Any) -> str:
    """A short name for any JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


@cache
def code_digest() -> str:
    """Changes with the version, and with any edit to the library's code, templates or SQL."""
    files = [
        *sorted(PACKAGE.rglob("*.py")),
        *sorted(PACKAGE.rglob("templates/*")),
        *sorted(SQL_FOLDER.glob("*.sql")),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:24]


def scratch_name(path: Path) -> Path:
    """A name beside `path` that no other writer uses. Leftovers match `.tmp-*`."""
    return path.with_name(f".tmp-{uuid.uuid4().hex}")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` in one step, once it is complete."""
    scratch = scratch_name(path)
    try:
        with scratch.open("wb") as file:
            yield file
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())


def write_json(path: Path, document: Any) -> None:
    """Replace `path` with strict JSON: a NaN is a bug, and raises."""
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")
