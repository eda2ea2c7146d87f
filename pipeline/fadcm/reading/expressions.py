"""Validates users' SQL expressions, which must be deterministic and map one row to one value."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import duckdb

from fadcm._duck import connect_sealed
from fadcm.errors import InputError

_FORBIDDEN_NODES = {
    "SUBQUERY": "a subquery",
    "WINDOW": "a window function",
    "STAR": "*",
    "PARAMETER": "a parameter",
}
_CLOCKS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
_CHANGING = "differs from run to run"
_DATE = re.compile(r'"\d{4}-\d\d-\d\d')
_SYNTAX = {"if", "ifnull", "coalesce", "try", "date"}  # parsed like functions, but not in the catalogue


@dataclass(frozen=True)
class Shaping:
    """The user's row transformations: derived columns (--derive) and a filter (--where)."""

    derive: Mapping[str, str] = field(default_factory=dict)
    where: str | None = None
    timezone: str = "UTC"  # for naive times, and for the dates and hours of times with an offset
    where_flag: str = "--where"

    def flags(self) -> dict[str, str]:
        """Map each flag, as it was typed, to its expression."""
        named = {f"--derive {name}={sql}": sql for name, sql in self.derive.items()}
        return named | ({} if self.where is None else {f"{self.where_flag} {self.where}": self.where})

    def columns(self) -> set[str]:
        """Return the referenced names in lower case.

        Raises InputError for an expression that is never valid.
        """
        return {name for flag, sql in self.flags().items() for name in _names_in(flag, sql)}

    def compared_with_dates(self) -> set[str]:
        """Return the columns, in lower case, that are compared uncast with date text such as '2024-03-02'."""
        names = set()
        for node in (node for flag, sql in self.flags().items() for node in _nodes(_tree(flag, sql))):
            if node.get("class") in ("COMPARISON", "BETWEEN"):
                sides = [side for side in node.values() if isinstance(side, dict)]
                if any(side.get("class") == "CONSTANT" and _DATE.search(json.dumps(side)) for side in sides):
                    names |= {side["column_names"][0].lower() for side in sides if "column_names" in side}
        return names


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def enclosed(sql: str) -> str:
    """Parenthesize SQL. The line break ends any trailing comment."""
    return f"({sql}\n)"


def brief(error: duckdb.Error) -> str:
    return " ".join(str(error).split("\n\n")[0].split("\n")[:2]).strip()[:300]


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(branch)


@cache
def _catalogue() -> list[tuple[Any, ...]]:
    with connect_sealed() as database:
        return database.sql(
            "select function_name, function_type, stability, macro_definition from duckdb_functions()"
        ).fetchall()


@cache
def _functions() -> dict[str, str | None]:
    """Map each DuckDB function to the reason why it is not allowed, or to None."""
    listed = [row[:3] for row in _catalogue()]
    many_rows = {name: "works on many rows" for name, kind, _ in listed if kind not in ("scalar", "macro")}
    of_one_row = {name: None for name, kind, _ in listed if kind in ("scalar", "macro")}
    consistent = {name for name, _, stability in listed if stability == "CONSISTENT"} | {"error"}
    changing = {name for name, _, stability in listed if stability} - consistent
    unnesting = dict.fromkeys(["unnest", "unlist", "generate_subscripts"], "makes rows; give the list itself")
    return many_rows | of_one_row | dict.fromkeys(changing, _CHANGING) | unnesting


def _parsed(sql: str) -> Any:
    with connect_sealed() as database:
        (text,) = database.execute("select json_serialize_sql(?)", [f"select {enclosed(sql)}"]).fetchall()[0]
    return json.loads(text)


@cache
def _tree(flag: str, sql: str) -> Any:
    try:
        duckdb.SQLExpression(sql)
        tree = _parsed(sql)
    except duckdb.Error as error:
        raise InputError(f"{flag}: not one SQL expression. {brief(error)}") from None
    if tree["error"]:
        raise InputError(f"{flag}: not one SQL expression. {tree['error_message']}")
    return tree


@cache
def _bodies(macro: str) -> list[str]:
    """Return the SQL bodies of a macro's overloads; none if the function is not a macro."""
    return [body for name, kind, _, body in _catalogue() if name == macro and kind == "macro"]


def _is_nondeterministic(call: dict[str, Any], within: frozenset[str] = frozenset()) -> bool:
    """Whether a function call is nondeterministic.

    DuckDB records no stability for a macro, so its body decides. It marks age(x) as stable, although that
    depends on today's date.
    """
    name = call["function_name"].lower()
    if name == "age":
        is_method = str(call["schema"]).lower() not in ("", "main", "pg_catalog", "system")  # as in x.age(y)
        return len(call["arguments"]) + is_method < 2
    if _functions().get(name) == _CHANGING:
        return True
    bodies = [] if name in within else _bodies(name)
    for node in (node for body in bodies for node in _nodes(_parsed(body))):
        if node.get("class") == "COLUMN_REF" and node["column_names"][0].lower() in _CLOCKS:
            return True
        if node.get("class") == "FUNCTION" and _is_nondeterministic(node, within | {name}):
            return True
    return False


@cache
def _names_in(flag: str, sql: str) -> frozenset[str]:
    names = set()
    for node in _nodes(_tree(flag, sql)):
        if what := _FORBIDDEN_NODES.get(str(node.get("class"))):
            raise InputError(f"{flag}: an expression sees one row at a time, so it cannot hold {what}")
        if node.get("class") == "FUNCTION" and (function := node["function_name"].lower()) not in _SYNTAX:
            if fault := _functions().get(function, "is not known to DuckDB"):
                raise InputError(f"{flag}: the function {function} {fault}")
            if _is_nondeterministic(node):
                raise InputError(
                    f"{flag}: the function {function} {_CHANGING}. Use --window, or a fixed time"
                )
            names.add(str(node.get("schema", "")).lower())  # as in name.lower()
        if node.get("class") == "COLUMN_REF":
            names.add(node["column_names"][0].lower())
    if clocks := names & _CLOCKS:
        raise InputError(f"{flag}: {min(clocks)} {_CHANGING}. Use --window")
    return frozenset(names - {""})
