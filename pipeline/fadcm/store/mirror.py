"""Local copies of remote objects, so that new settings or a newer fadcm need no second download."""

from __future__ import annotations

import json
import shutil
from collections.abc import Sequence
from pathlib import Path

import xxhash

from fadcm._files import digest, scratch_name, write_json
from fadcm._locations import Location
from fadcm.store.checksums import add_checksums, is_intact
from fadcm.store.filesystem import FileSystem, Version

_TAGS = "tags.json"


def _download(path: Location, target: Path, store: Path, filesystem: FileSystem) -> None:
    """Download one version of an object atomically."""
    scratch = scratch_name(store / "object")  # the next run cleans up here after a crash
    try:
        with filesystem.open(path) as source, scratch.open("wb") as copy:
            shutil.copyfileobj(source, copy, 2**20)
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def folder_of_copy(path: Location, version: Version, store: Path) -> Path:
    return store / digest(["copy", str(path), version.tag])


def copy_of(path: Location, version: Version, store: Path, filesystem: FileSystem) -> Path:
    copy = folder_of_copy(path, version, store) / "object"
    if not (is_intact(copy) and copy.stat().st_size == version.size):
        _download(path, copy, store, filesystem)
        add_checksums(copy)
    return copy


def _state(copy: Path, tag: str) -> list[str]:
    """Return a copy's tag and checksum. The Delta reader would not expect a checksum file beside it."""
    return [tag, xxhash.xxh3_64_hexdigest(copy.read_bytes())]


def mirror(folder: Location, files: Sequence[Location], target: Path, filesystem: FileSystem) -> None:
    """Sync `target`, a store folder, to exactly these files. Only changed or corrupt ones are downloaded."""
    try:
        had = json.loads((target / _TAGS).read_bytes())
    except (FileNotFoundError, ValueError):
        had = {}
    by_name = {"/".join(path.parts[len(folder.parts) :]): path for path in files}
    tags = {name: filesystem.version(path).tag for name, path in by_name.items()}
    kept = {
        name: had[name]
        for name, tag in tags.items()
        if (target / name).exists() and had.get(name) == _state(target / name, tag)
    }
    target.mkdir(parents=True, exist_ok=True)
    for copy in [*target.rglob("*")]:
        if copy.is_file() and copy.relative_to(target).as_posix() not in kept:
            copy.unlink()
    try:
        for name in sorted(tags.keys() - kept.keys()):
            _download(by_name[name], target / name, target.parent, filesystem)
            kept[name] = _state(target / name, tags[name])
    finally:
        write_json(target / _TAGS, kept)
