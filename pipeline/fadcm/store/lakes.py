"""Table formats that keep deleted rows in their folders. Delta's log says which files are live."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from fadcm.errors import InputError

_EXPORT = "Export the table as Parquet, or pass it to fadcm as a frame"


def _format_of(folder: Path) -> str | None:
    if (folder / "_delta_log").is_dir():
        return "Delta"
    if (folder / ".hoodie").is_dir():
        return "Hudi"
    return "Iceberg" if any((folder / "metadata").glob("*.metadata.json*")) else None


def tables_of(paths: Iterable[Path]) -> dict[Path, tuple[Path, str]]:
    """For each file that lies in such a table: the table's folder and format."""
    format_of = cache(_format_of)
    found = {path: next(filter(format_of, path.parents), None) for path in paths}
    return {path: (folder, str(format_of(folder))) for path, folder in found.items() if folder}


def live_files(folder: Path, kind: str) -> set[Path]:
    if kind != "Delta":
        raise InputError(f"{folder} is an Apache {kind} table, whose files include deleted rows. {_EXPORT}")
    try:
        import deltalake  # noqa: PLC0415 (an extra)
    except ImportError:
        raise InputError(
            f"{folder} is a Delta table. To read it: pip install 'fadcm-replay[delta]'"
        ) from None
    try:
        table = deltalake.DeltaTable(folder)
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            raise InputError(
                f"{folder} is a Delta table with column mapping, which renames columns. {_EXPORT}"
            )
        may_hide_rows = "deletionVectors" in (table.protocol().reader_features or ())
        if may_hide_rows and any(map(len, table.deletion_vectors())):
            raise InputError(f"{folder} is a Delta table with deletion vectors, which hide rows. {_EXPORT}")
        listed = pa.table(table.get_add_actions(flatten=True))["path"].to_pylist()
    except (deltalake.exceptions.DeltaError, OSError) as error:
        raise InputError(
            f"{folder}: cannot read this Delta table, whose log is damaged or uses deletion vectors or "
            f"another feature: {str(error).splitlines()[0]}. {_EXPORT}"
        ) from None
    live = {folder / unquote(path.removeprefix("file://")) for path in listed}
    if lost := sorted(path for path in live if not path.exists()):
        raise InputError(
            f"{lost[0]} is listed in the Delta table's log, but is missing. Copy the table again"
        )
    return live
