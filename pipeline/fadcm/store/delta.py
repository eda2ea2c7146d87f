"""A Delta table snapshot: its live files and their metadata. The deltalake package replays the Delta log."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from fadcm._files import digest
from fadcm._locations import Address, Location, located
from fadcm.errors import InputError
from fadcm.reading.delta_part import Declared, packed_flags, packed_row, packed_schema
from fadcm.store.deletion_vectors import Descriptor, deleted_rows, file_of
from fadcm.store.filesystem import FileSystem, named_like
from fadcm.store.mirror import mirror

LOG = "_delta_log"
_EXPORT = "Export it as Parquet with the engine that wrote it"
_INSTALL = "pip install 'fadcm-replay[delta]'"
_OF_A_VERSION = re.compile(r"(\d{20})\.(json|checkpoint(?:\.\d{10}\.(\d{10})|\.[\w-]+)?\.(?:parquet|json))")
_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


class Part(NamedTuple):
    path: Location
    declared: Declared


class Snapshot(NamedTuple):
    folder: Location
    parts: dict[Location, Part]  # by their resolved paths


def mirror_of(table: Location, store: Path) -> Path:
    return store / digest([LOG, str(table)])


def _since_checkpoint(log: Sequence[Location]) -> list[Location]:
    """The newest checkpoint that has all its parts, and the commits from there on."""
    named = {path: match for path in log if (match := _OF_A_VERSION.fullmatch(path.name))}
    parts = Counter((match[1], int(match[3] or 1)) for match in named.values() if match[2] != "json")
    first = max((version for (version, needed), found in parts.items() if found >= needed), default="")
    return [path for path, match in named.items() if match[1] >= first]


def _local_log(table: Location, filesystem: FileSystem, store: Path) -> Path:
    """Return a local folder with the Delta log.

    A remote table's log is mirrored, to avoid repeat downloads.
    """
    if not isinstance(table, Address):
        return table
    files = [
        *_since_checkpoint(filesystem.list(table / LOG)),
        *named_like("*.parquet", table / LOG / "_sidecars", filesystem),
        *filesystem.glob(table / "**" / "deletion_vector_*.bin"),
    ]
    mirror(table, files, mirror_of(table, store), filesystem)
    return mirror_of(table, store)


def _resolve_uri(listed: str, table: Location) -> Location:
    """Resolve a file URI from the Delta log. Those of a shallow clone are absolute."""
    if local := re.fullmatch(r"file:(?://[^/]*)?(/.*)|(/.*)", listed):
        return Path(unquote(local[1] or local[2]))
    if re.match(r"\w+://", listed):
        return located(unquote(listed))
    return table / unquote(listed)


def _require_known_features(opened: Any, table: Location) -> None:
    if unknown := sorted(set(opened.protocol().reader_features or ()) - _KNOWN_FEATURES):
        raise InputError(f"{table} is a Delta table with the feature {unknown[0]}. {_EXPORT}")


def _deleted_rows(vector: Descriptor, table: Location, log_folder: Path, filesystem: FileSystem) -> str:
    """The packed flags of a deletion vector. The table's own vectors lie beside its log."""
    if (uri := file_of(vector)) is None:
        return packed_flags(deleted_rows(vector, None))
    path = _resolve_uri(uri, log_folder)
    try:
        with filesystem.open(path) as file:
            return packed_flags(deleted_rows(vector, file))
    except (ValueError, FileNotFoundError) as error:
        cause = "it is missing" if isinstance(error, OSError) else error
        raise InputError(f"{table}: cannot read the deletion vector {uri}: {cause}") from None


def _parts(opened: Any, table: Location, log_folder: Path, filesystem: FileSystem) -> list[Part]:
    schema = packed_schema(pa.schema(opened.schema().to_arrow()))
    added = pa.table(opened.get_add_actions())
    if not len(added):
        return []
    keys = opened.metadata().partition_columns
    vectors = (
        added["deletion_vector"].to_pylist()
        if "deletion_vector" in added.column_names
        else [None] * len(added)
    )
    parts = []
    for at, (listed, vector) in enumerate(zip(added["path"].to_pylist(), vectors, strict=True)):
        partition = packed_row({key: added["partition"][at][key] for key in keys})
        flags = _deleted_rows(vector, table, log_folder, filesystem) if vector else ""
        parts.append(Part(_resolve_uri(listed, table), Declared(schema, partition, flags)))
    return parts


def snapshot_of(table: Location, filesystem: FileSystem, store: Path) -> Snapshot:
    try:
        import deltalake  # noqa: PLC0415 (an extra)
    except ImportError:
        raise InputError(f"{table} is a Delta table. To read it: {_INSTALL}") from None
    log_folder = _local_log(table, filesystem, store).resolve()
    try:
        opened = deltalake.DeltaTable(log_folder)
        _require_known_features(opened, table)
        parts = _parts(opened, table, log_folder, filesystem)
    except ImportError:
        raise InputError(f"{table} has deletion vectors. To read them: {_INSTALL}") from None
    except (deltalake.exceptions.DeltaError, OSError, pa.ArrowException) as error:
        cause = str(error).splitlines()[0].replace(str(log_folder), str(table))
        raise InputError(f"{table}: cannot read this Delta table's log: {cause}. {_EXPORT}") from None
    return Snapshot(table, {filesystem.resolve(part.path): part for part in parts})
