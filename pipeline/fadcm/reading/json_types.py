"""JSON schemas in the notation of DuckDB's json_structure: a type name, [element type], or {key: type}."""

from __future__ import annotations

import json
from typing import Any

import polars as pl

from fadcm._duck import connect
from fadcm.reading.columnar import as_series

_WHOLE = {"UBIGINT", "BIGINT", "HUGEINT"}


def structure_of(documents: pl.Series) -> Any:
    with connect() as database:
        database.register("documents", documents.drop_nulls().to_frame("document").to_arrow())
        found = database.sql("select json_group_structure(document::json) from documents").fetchall()[0][0]
    return json.loads(found or '"NULL"')


def merged(one: Any, other: Any) -> Any:
    """A structure that holds the values of both."""
    if one == "NULL" or other in ("NULL", one):
        return other if one == "NULL" else one
    if isinstance(one, dict) and isinstance(other, dict):
        return {key: merged(one.get(key, "NULL"), other.get(key, "NULL")) for key in one | other}
    if isinstance(one, list) and isinstance(other, list):
        return [merged(one[0], other[0])]
    kinds = {str(one), str(other)}
    return "BIGINT" if kinds <= _WHOLE else "DOUBLE" if kinds <= _WHOLE | {"DOUBLE"} else "JSON"


def _in_sql(structure: Any, whole: str) -> Any:
    """Convert a structure to SQL types, with `whole` for integers. Values of mixed types become text."""
    if isinstance(structure, dict):
        return {key: _in_sql(value, whole) for key, value in structure.items()} or "VARCHAR"
    if isinstance(structure, list):
        return [_in_sql(structure[0], whole)]
    return whole if structure in _WHOLE else structure if structure in ("DOUBLE", "BOOLEAN") else "VARCHAR"


def typed(documents: pl.Series, known: Any) -> pl.Series:
    """Parse JSON values with the `known` structure, widened as needed to hold them."""
    whole = (
        "DECIMAL(38,0)" if documents.str.contains(r"(?:^|[:,\[\s])-?(?:9\d{18}|\d{20})").any() else "BIGINT"
    )
    structure = json.dumps(_in_sql(merged(known, structure_of(documents)), whole))
    with connect() as database:
        database.register("documents", documents.to_frame("document").to_arrow())
        found = database.sql("select json_transform(document, ?) from documents", params=[structure])
        column = found.to_arrow_table().column(0)
    return as_series(column.combine_chunks())
