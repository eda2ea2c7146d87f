"""Whether a --derive of the item applies to the item table too.

It may clean up the ids of both tables, or bring the log's ids into the item table's form. So the table is read both
ways, and keeps its ids as written unless the derived ones match more of the log's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import polars as pl

from fadcm.errors import InputError
from fadcm.store.expansion import Found
from fadcm.store.folders import StoredFile
from fadcm.store.parts import Bucket, read_bucket
from fadcm.store.stored_log import LogFile

_MOST_PARTS = 4  # of the log, whose items are compared


def _tables(stored: Sequence[StoredFile], kind: str) -> list[LogFile]:
    return [
        LogFile("", file.folder, table, False)
        for file in stored
        for table in file.tables
        if table.kind == kind
    ]


def _matches(stored: Sequence[StoredFile], shown: pl.Series) -> int:
    paths = (path for table in _tables(stored, "items") for path in table.paths("categories"))
    listed = [pl.read_parquet(path, glob=False, hive_partitioning=False)["item"] for path in paths]
    return int(shown.is_in(pl.concat(listed).implode()).sum()) if listed else 0


def with_matching_item_ids(
    stored: list[StoredFile], read: Callable[[list[Found]], tuple[list[StoredFile], list[Found]]]
) -> list[StoredFile]:
    """`stored` has the item tables with their ids as written. `read` stores further files."""
    as_written = [file for file in stored if any(table.has_ids_to_derive for table in file.tables)]
    if not as_written or not (parts := [part for table in _tables(stored, "log") for part in table.parts]):
        return stored
    try:
        derived, waiting = read([replace(file.found, derives_listed_ids=True) for file in as_written])
    except InputError:  # such as an expression that splits the log's lists of items
        return stored
    shown = pl.concat(
        read_bucket([part], Bucket(0, 0), ["item"])["item"].unique() for part in parts[-_MOST_PARTS:]
    )
    if waiting or _matches(derived, shown) <= _matches(as_written, shown):
        return stored
    by_path = {file.found.path: file for file in derived}
    return [by_path[file.found.path] if file in as_written else file for file in stored]
