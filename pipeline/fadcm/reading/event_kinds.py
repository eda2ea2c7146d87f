"""The event type column. It has no role, and is read only to warn when event types were mixed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import polars as pl

from fadcm.reading import columns, values
from fadcm.reading.expressions import Shaping
from fadcm.reading.opening import ClassifiedTable, Reading

KEY = "event"
"""The key under which the column is read, alongside the roles."""
_TALLIED = "kind "
_MAX_CLASSES = 20


def column_of(classified: ClassifiedTable, reading: Reading) -> int | None:
    """Return the event type column's index. None if there is none, or the user already filters on it."""
    if not reading.clicks_are_events or classified.kind not in ("log", "clicks"):
        return None
    names = classified.table.names
    derived = Shaping(
        {name: sql for name, sql in reading.shaping.derive.items() if name == "click"}
    ).columns()
    unused = [name for at, name in enumerate(names) if at not in classified.columns.values()]
    if classified.kind == "log":
        unused = [
            name
            for name in unused
            if name.lower() in derived or columns.plain(name) not in columns.VAGUE_EVENT_TYPES
        ]
    name = columns.event_column(unused)
    if name is None or name.lower() in Shaping(where=reading.shaping.where).columns():
        return None
    at = names.index(name)
    is_in_file = at < len(classified.table.table.names)
    return None if is_in_file and classified.table.table.kind(at).is_nested() else at


def tally(column: pl.Series) -> Counter[str]:
    if column.dtype.is_nested() or column.dtype.is_float() or column.dtype == pl.Duration:
        return Counter()
    kinds = values.as_text(column.unique()).drop_nulls().str.head(40).sort().head(_MAX_CLASSES)
    return Counter(_TALLIED + kind for kind in kinds)


def tallied(keys: Iterable[str]) -> list[str]:
    return sorted(key.removeprefix(_TALLIED) for key in keys if key.startswith(_TALLIED))
