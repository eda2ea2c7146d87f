"""Detects Delta, Iceberg and Hudi tables, whose folders also hold deleted rows, and finds the live files."""

from __future__ import annotations

from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from fadcm._locations import Location, folders_above
from fadcm.errors import InputError
from fadcm.reading.bystanders import is_iceberg_metadata
from fadcm.store import delta
from fadcm.store.filesystem import FileSystem, named_like

_AS_A_FRAME = "In Python, pass it as a frame"
_WORKAROUNDS = {
    "Iceberg": f"{_AS_A_FRAME}, as in fadcm.estimate(table.scan()) with PyIceberg; or export it as Parquet",
    "Hudi": f"{_AS_A_FRAME} or an Arrow reader; or export it as Parquet",
}


class Lakes:
    """Finds lakehouse tables.

    Each Delta table is read at one version, however many arguments point into it.
    """

    def __init__(self, filesystem: FileSystem, store: Path) -> None:
        self._filesystem = filesystem
        self._store = store
        self._has: dict[Location, bool] = {}
        self._is_iceberg: dict[Location, bool] = {}
        self._in_no_table: set[Location] = set()
        self._snapshots: dict[Location, delta.Snapshot] = {}

    @property
    def folders(self) -> set[str]:
        """The store folders that hold copies of Delta logs."""
        return {delta.mirror_of(table, self._store).name for table in self._snapshots}

    def _is_folder(self, path: Location) -> bool:
        if path not in self._has:
            self._has[path] = False
            with suppress(PermissionError):
                self._has[path] = self._filesystem.kind(path) == "folder"
        return self._has[path]

    def is_delta(self, folder: Location) -> bool:
        return self._is_folder(folder / delta.LOG)

    def snapshot(self, folder: Location) -> delta.Snapshot:
        table = self._filesystem.resolve(folder)
        if table not in self._snapshots:
            self._snapshots[table] = delta.snapshot_of(table, self._filesystem, self._store)
        return self._snapshots[table]

    def _is_in_iceberg_table(self, folder: Location, path: Location, walked: Container[Location]) -> bool:
        """Whether `path` is in an Iceberg table at `folder`.

        For a table above the given path, only `data` and partition folders count, since other folders may
        hold anything.
        """
        first, *below = path.parts[len(folder.parts) :]
        if below and first != "data" and "=" not in first and folder not in walked:
            return False
        if folder not in self._is_iceberg:
            listed = named_like("*.metadata.json*", folder / "metadata", self._filesystem)
            self._is_iceberg[folder] = any(is_iceberg_metadata(each.name) for each in listed)
        return self._is_iceberg[folder]

    def around(
        self, path: Location, is_file: bool = True, walked: Container[Location] = ()
    ) -> delta.Snapshot | None:
        """Return the Delta table that contains the path, following links.

        Hudi and Iceberg files are rejected.
        """
        for name in dict.fromkeys([path, self._filesystem.resolve(path)]):
            if name.parent in self._in_no_table:
                continue
            for folder in folders_above(name):
                if self.is_delta(folder):
                    return self.snapshot(folder)
                if is_file and self._is_folder(folder / ".hoodie"):
                    raise _refusal(folder, "Hudi")
                if is_file and self._is_in_iceberg_table(folder, name, walked):
                    raise _refusal(folder, "Iceberg")
            if is_file:
                self._in_no_table.add(name.parent)
        return None


def _refusal(folder: Location, kind: str) -> InputError:
    return InputError(
        f"{folder} is an Apache {kind} table, whose files include deleted rows. {_WORKAROUNDS[kind]}"
    )
