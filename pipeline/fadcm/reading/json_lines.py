"""JSON with one object per row. Numbers are read as their original text, except in SQL expressions."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial, reduce
from typing import Any

import polars as pl

from fadcm._duck import connect, query
from fadcm.errors import InputError
from fadcm.reading import json_types
from fadcm.reading.json_stream import as_lines, is_filler, objects_in
from fadcm.reading.streams import EmptyError
from fadcm.reading.table import EXCERPT, TYPED, Batch
from fadcm.reading.text import Block, Text, require_utf8


def _loads(text: bytes | str) -> Any:
    try:
        decoded = text.decode(errors="replace") if isinstance(text, bytes) else text
        return json.loads(decoded, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        return None


def is_json(head: bytes) -> bool:
    start = b"".join(head[:1000].split())
    return (
        start.startswith((b'{"', b"[{"))
        or start == b"[]"
        or any(isinstance(_loads(line), dict) for line in head[:10_000].splitlines()[:3])
    )


def _lines(block: Block) -> tuple[pl.DataFrame, int]:
    """Return the non-empty lines and the count of empty ones. Objects that share a line get a row each."""
    require_utf8(block.data, block.first_line)
    text = pl.Series("text", [block.data.decode()]).str.split("\n").explode().head(-1)
    lines = text.str.strip_chars(" \t\r\ufeff").to_frame().with_row_index("line", block.first_line)
    filled = lines.filter(pl.col("text") != "").cast({"line": pl.Int64})
    empty = len(lines) - len(filled)
    if b"}{" in block.data or b"} {" in block.data:
        texts = pl.Series([_split_objects(line) for line in filled["text"]], dtype=pl.List(pl.String))
        filled = filled.with_columns(text=texts).explode("text")
    return filled, empty


def _split_objects(line: str) -> list[str]:
    if not (line.startswith("{") and ("}{" in line or "} {" in line)):
        return [line]
    found, rest = objects_in(line)
    if not found or not is_filler(rest):
        found.append(rest)
    return found


class JsonLines:
    """A JSON table.

    Its schema is inferred from the start of the file, unless `structure` (see `survey`) is given.
    """

    lines_above = 0

    def __init__(self, text: Text, structure: str | None = None) -> None:
        self._text = text
        self._surveyed = json.loads(structure or "{}")
        head = text.head
        self._is_array = head.lstrip().startswith(b"[")
        whole_lines = [line.decode(errors="replace") for line in head.splitlines()]
        self._head = [line for line in whole_lines if line.startswith("{") and isinstance(_loads(line), dict)]
        in_a_row, rest = objects_in(head.decode(errors="replace"))
        self._has_lines = not self._is_array and 2 * len(self._head) >= len(in_a_row)
        if self._has_lines:
            require_utf8(head)
            self._head = self._head or [
                line.strip() for line in whole_lines if isinstance(_loads(line), dict)
            ]
        else:
            self._head = in_a_row
        if not self._head and is_filler(rest):
            raise EmptyError
        if not self._head:
            raise InputError("is cut off or is not valid JSON: it does not start with a whole object")
        records = [_loads(line) for line in self._head]
        self.names = list({key: None for record in [*records, self._surveyed] for key in record})
        self.first_row = [str(records[0].get(name)) for name in self.names]
        self.may_have_more_keys = structure is None and not text.is_all_in_head
        self._lists = {
            key
            for record in [*records, self._surveyed]
            for key, value in record.items()
            if isinstance(value, list)
        }

    @cached_property
    def _structure(self) -> dict[str, Any]:
        return self._surveyed or json_types.structure_of(pl.Series(self._head))

    def kind(self, index: int) -> pl.DataType:
        return json_types.typed(pl.Series(dtype=pl.String), self._structure[self.names[index]]).dtype

    def _blocks(self, size: int) -> Iterator[Block]:
        size //= 2
        return (
            self._text.blocks(size) if self._has_lines else as_lines(self._text.pieces(size), self._is_array)
        )

    def survey(self, size: int) -> str:
        """Infer the schema from all objects in the file."""

        def of_block(block: Block) -> Any:
            with connect() as database:
                database.register("lines", _lines(block)[0].to_arrow())
                valid = database.sql(
                    "select text from lines where starts_with(text, '{') and json_valid(text)"
                ).pl()
            return json_types.structure_of(valid["text"])

        return json.dumps(reduce(json_types.merged, map(of_block, self._blocks(size)), "NULL"))

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        keys = {role: self.names[index] for role, index in columns.items()}
        for block in self._blocks(size):
            yield partial(self._parse, block, keys)

    def _parse(self, block: Block, keys: Mapping[str, str]) -> Batch:
        lines, empty = _lines(block)
        typed = [role for role in keys if role.startswith(TYPED)]
        lists = [role for role in keys if keys[role] in self._lists and role not in typed]
        roles = {
            "scalars": [role for role in keys if role not in lists + typed],
            "lists": lists,
            "documents": typed,
        }
        with connect() as database:
            database.register("lines", lines.to_arrow())
            pointers = {source: [_pointer(keys[role]) for role in roles[source]] for source in roles}
            parsed = database.sql(query("json_values"), params=pointers).pl()
        rejects = lines.filter(~parsed["is_object"]).select(
            "line", reason=pl.lit("not a JSON object"), text=pl.col("text").str.head(EXCERPT)
        )
        values = {
            role: pl.col(source).list.get(at, null_on_oob=True)
            for source in roles
            for at, role in enumerate(roles[source])
        }
        rows = parsed.filter("is_object").select("line", **values)
        rows = rows.with_columns(
            json_types.typed(rows[role], self._structure[keys[role]]).alias(role) for role in typed
        )
        return Batch(rows, rejects, empty)


def _pointer(key: str) -> str:
    return "/" + key.replace("~", "~0").replace("/", "~1")
