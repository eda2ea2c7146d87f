"""Warnings that the log's categories are not what they seem: lists of tags, paths, or placeholders."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fadcm.decision.thresholds import MAX_FIRST_PARTS
from fadcm.reading.columns import in_sql
from fadcm.settings import Settings
from fadcm.store.stored_log import StoredLog

_PLACEHOLDER = re.compile(
    r"[(<\[ _]*(no[ _](genres?|categor(y|ies)|tags?)( listed)?|not[ _](set|available|applicable|provided)|none|null|n/a"
    r"|missing|unknown|undefined|uncategori[sz]ed|unclassified|unassigned|unspecified|-1|-+|\?+|\[\])[)>\] _]*",
    re.IGNORECASE,
)
_SEPARATORS = ("|", ">", "::", ";", ",", "/")


class _FirstPart(NamedTuple):
    example: str  # of a category with several parts
    sql: str
    categories: int  # that it leaves


def _first_part(names: Sequence[str], column: str, are_lists: bool) -> _FirstPart | None:
    for separator in _SEPARATORS:
        compound = [name for name in names if separator in name.strip(separator)]
        firsts = {name.strip(f"[]{separator} ").split(separator)[0].strip("'\" ") for name in names}
        if len(compound) < 3 or len(firsts) > MAX_FIRST_PARTS * len(names):
            continue
        if are_lists or compound[0].startswith("["):
            return _FirstPart(compound[0], f"({column}::varchar[])[1]", len(firsts))
        text = f"ltrim({column}, '{separator}')" if compound[0].startswith(separator) else column
        return _FirstPart(compound[0], f"split_part({text}, '{separator}', 1)", len(firsts))
    return None


def about_categories(log: StoredLog, names: Sequence[str], settings: Settings) -> Iterator[str]:
    """`names` are the log's categories. A derived column is presumed to have the parts that its author wants."""
    files = [file for file in log.of_kind("items") + log.of_kind("log") if "category" in file.table.roles]
    if not files:
        return
    column = files[0].table.roles["category"]
    name = in_sql(column)
    silencer = f'--derive "{column}={name}" silences this.'
    derived = settings.derive.get(column)
    are_lists = any(file.table.tally["category lists"] for file in files)
    if derived is None and (first := _first_part(names, name, are_lists)):
        yield (
            f"Categories such as {first.example[:60]!r} look like several tags, or levels of a hierarchy. Each of the "
            f"{len(names):,} combinations counts as a category of its own, which hides fatigue. To use the first "
            f'part, which leaves {first.categories:,}, add --derive "{column}={first.sql}"; {silencer}'
        )
    placeholder = next(filter(_PLACEHOLDER.fullmatch, names), None)
    if placeholder and (derived or "").strip('"') != column:
        without = f"nullif({derived or name}::varchar, '{placeholder}')"
        yield (
            f"The category {placeholder!r} looks like a placeholder, but its items count as alike and tire each "
            f'other. If they have no category, use --derive "{column}={without}"{"." if derived else f"; {silencer}"}'
        )
