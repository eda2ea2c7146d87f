"""Reads a row that lists all of a page's candidates: as lists in text, or as one list of objects."""

from __future__ import annotations

import re

import duckdb
import polars as pl

from fadcm._duck import connect_sealed
from fadcm.errors import InputError
from fadcm.reading.expressions import brief, quoted
from fadcm.reading.table import Table

_LISTED_ROLES = ("item", "score", "value", "category")
_LIST = r"(?s)^\s*(?:\[.*\]|\{[^:=]*\})\s*$"  # the second form is PostgreSQL's
_OBJECTS = re.compile(r"\s*\[\s*\{")
_KEY = re.compile(r"""[{,]\s*["']?(\w+)["']?\s*[:=]""")


def _from_json(column: str, key: str) -> str:
    return f"list_transform({column}::json::json[], lambda each: (each ->> '{key}'))"


def _from_text(column: str, key: str) -> str:
    """For objects such as {id=7, score=0.3} or {'id': 7}."""
    objects = rf"regexp_extract_all({column}, '\{{[^}}]*\}}')"
    value = f"regexp_extract(each, '[{{, ]''?{key}''?[:=]([^,}}]*)', 1)"
    return f"list_transform({objects}, lambda each: trim({value}, ' '''))"


def _fields_of(table: Table, index: int) -> dict[str, str]:
    """SQL for a list of each field, if this column holds lists of objects: typed, as JSON, or as Athena prints them."""
    column = quoted(table.names[index])
    kind = table.kind(index)
    if isinstance(kind, pl.List) and isinstance(kind.inner, pl.Struct):
        return {
            field.name: f"list_transform({column}, lambda each: each.{quoted(field.name)})"
            for field in kind.inner.fields
        }
    first = "".join(table.first_row[index : index + 1])
    if kind != pl.String or not _OBJECTS.match(first):
        return {}
    is_json = re.match(r'\s*\[\s*\{\s*"', first)
    return {
        key: _from_json(column, key) if is_json else _from_text(column, key) for key in _KEY.findall(first)
    }


def object_fields(table: Table) -> dict[str, str]:
    """A derived column for each field of the table's list of objects. Its own columns take precedence."""
    for index, name in enumerate(table.names):
        if fields := _fields_of(table, index):
            others = {other.lower() for other in table.names if other != name}
            return {field: sql for field, sql in fields.items() if field.lower() not in others}
    return {}


def with_parsed_lists(rows: pl.DataFrame) -> pl.DataFrame:
    """If the items are lists in text, such as [1, 2], parse those and any other such column."""

    def holds_lists(name: str) -> bool:
        is_text = name in rows and rows[name].dtype == pl.String
        return is_text and rows[name].filter(rows[name] != "").head(1).str.contains(_LIST).any()

    if not holds_lists("item"):
        return rows
    names = [*filter(holds_lists, _LISTED_ROLES)]
    lists = rows.select(
        pl.col(names).str.strip_chars().replace("", None).str.replace(r"(?s)^\{(.*)\}$", "[$1]")
    )
    with connect_sealed() as database:
        database.register("lists", lists.to_arrow())
        try:
            return rows.with_columns(database.sql("select columns(*)::varchar[] from lists").pl())
        except duckdb.DataError as error:
            raise InputError(f"mixes lists of candidates with other text: {brief(error)}") from None
