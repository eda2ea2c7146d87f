"""Work that a later run may reuse: a folder for each piece, named after all that went into it."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from fadcm._files import code_digest, digest, write_text

CACHE_FOLDER = "cache"  # in the store
_SEAL = "seal.json"


class _Seal(BaseModel):
    format: Literal[1] = 1
    sizes: dict[str, int]  # of the folder's files
    facts: dict[str, Any]


class Entry(NamedTuple):
    folder: Path
    facts: dict[str, Any]  # what is too small for a file of its own


class Cache:
    """A folder counts once it is sealed, so a kill leaves nothing that passes for finished work."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._used: set[Path] = set()

    def folder(self, inputs: Any) -> Path:
        """`inputs` is any JSON value."""
        return self._root / digest([inputs, code_digest()])

    def find(self, folder: Path) -> Entry | None:
        try:
            seal = _Seal.model_validate_json((folder / _SEAL).read_bytes())
            if any((folder / name).stat().st_size != size for name, size in seal.sizes.items()):
                return None
        except (FileNotFoundError, ValidationError):
            return None
        self._used.add(folder)
        return Entry(folder, seal.facts)

    def begin(self, folder: Path) -> None:
        _remove(folder)
        folder.mkdir(parents=True, exist_ok=True)

    def seal(self, folder: Path, facts: Mapping[str, Any]) -> Entry:
        sizes = {path.name: path.stat().st_size for path in folder.glob("[!.]*")}
        write_text(folder / _SEAL, _Seal(sizes=sizes, facts=dict(facts)).model_dump_json())
        self._used.add(folder)
        return Entry(folder, dict(facts))

    def drop_unused(self) -> None:
        for folder in set(self._root.glob("*/")) - self._used:
            _remove(folder)


def _remove(folder: Path) -> None:
    (folder / _SEAL).unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
