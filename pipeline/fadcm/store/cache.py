"""A cache of intermediate results: one folder per entry, named by a hash of its inputs and code."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from fadcm._files import code_digest, dependency_digest, digest
from fadcm.store.checksums import DamagedError, data_files, verify, write_seal
from fadcm.store.retention import Retention, remove

CACHE_FOLDER = "cache"  # in the store
_SEAL = "seal.json"


class _Seal(BaseModel):
    format: Literal[1] = 1
    sizes: dict[str, int]  # of the folder's files
    facts: dict[str, Any]


class Entry(NamedTuple):
    folder: Path
    facts: dict[str, Any]  # metadata too small for its own file


class Cache:
    """An entry is valid only once its seal (a commit marker) is written, so a crash leaves none partial."""

    def __init__(self, root: Path, made_by: str | None = None, prunes: bool = True) -> None:
        """`made_by` names the module whose code the entries depend on.

        By default they depend on all of fadcm.
        """
        self._root = root
        self._code = dependency_digest(made_by) if made_by else code_digest()
        self.retention = Retention(root, prunes)

    def folder(self, inputs: Any) -> Path:
        """Return the entry's folder for `inputs`, which is any JSON value."""
        return self._root / digest([inputs, self._code])

    def find(self, folder: Path) -> Entry | None:
        """Return the sealed entry, or None.

        Only file sizes are checked: readers verify contents with `checksums`.
        """
        try:
            seal = _Seal.model_validate_json(verify(folder / _SEAL).read_bytes())
            for name, size in seal.sizes.items():
                if verify(folder / name, []).stat().st_size != size:
                    return None
        except (DamagedError, ValidationError):
            return None
        self.retention.needed.add(folder.name)
        return Entry(folder, seal.facts)

    def begin(self, folder: Path) -> None:
        remove(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self.retention.needed.add(folder.name)

    def seal(self, folder: Path, facts: Mapping[str, Any]) -> Entry:
        sizes = {path.name: path.stat().st_size for path in data_files(folder)}
        write_seal(folder / _SEAL, _Seal(sizes=sizes, facts=dict(facts)).model_dump_json())
        return Entry(folder, dict(facts))

    def drop_unused(self) -> None:
        self.retention.commit()
