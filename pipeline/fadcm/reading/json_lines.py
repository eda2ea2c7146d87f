"""JSON Lines, and small JSON arrays. Numbers are read as the text that they were written in."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import polars as pl

from fadcm._duck import connect, query
from fadcm.errors import InputError
from fadcm.reading.table import EXCERPT, Batch
from fadcm.reading.text import Block, Text, require_utf8

_MAX_ARRAY = 64 * 2**20


def _loads(text: bytes) -> Any:
    try:
        return json.loads(text.decode(errors="replace"), parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        return None


def is_json(head: bytes) -> bool:
    start = b"".join(head[:1000].split())
    return start.startswith((b'{"', b"[{")) or any(
        isinstance(_loads(line), dict) for line in head[:10_000].splitlines()[:3]
    )


class JsonLines:
    """The keys, and which of them hold lists, are taken from the head of the file."""

    lines_above = 0

    def __init__(self, text: Text) -> None:
        self._text = text
        self._array = _array_as_lines(text) if text.head.lstrip().startswith(b"[") else None
        head = text.head if self._array is None else self._array[: 2**18]
        require_utf8(text.head)
        records = [record for line in head.splitlines() if isinstance(record := _loads(line), dict)]
        if not records:
            raise InputError("is not JSON Lines: write one whole JSON object on each line")
        self.names = list({key: None for record in records for key in record})
        self.first_row = [str(records[0].get(name)) for name in self.names]
        self._lists = {key for record in records for key, value in record.items() if isinstance(value, list)}

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        blocks = [Block(self._array, 1, 0)] if self._array else self._text.blocks(size // 2)
        for block in blocks:
            yield partial(self._parse, block, columns)

    def _parse(self, block: Block, columns: Mapping[str, int]) -> Batch:
        require_utf8(block.data, block.first_line)
        text = pl.Series("text", [block.data.decode()]).str.split("\n").explode().head(-1)
        lines = text.str.strip_chars(" \t\r\ufeff").to_frame().with_row_index("line", block.first_line)
        filled = lines.filter(pl.col("text") != "").cast({"line": pl.Int64})
        keys = [self.names[index] for index in columns.values()]
        with connect() as database:
            database.register("lines", filled.to_arrow())
            parsed = database.sql(
                query("json_values"),
                params={
                    "scalars": [_pointer(key) for key in keys],
                    "lists": [_pointer(key) for key in keys if key in self._lists],
                },
            ).pl()
        values, place = {}, 0
        for index, (role, key) in enumerate(zip(columns, keys, strict=True)):
            source, at = ("lists", place) if key in self._lists else ("scalars", index)
            values[role] = pl.col(source).list.get(at, null_on_oob=True)
            place += key in self._lists
        broken = filled.filter(parsed["scalars"].is_null())
        rejects = broken.select(
            "line", reason=pl.lit("not a JSON object"), text=pl.col("text").str.head(EXCERPT)
        )
        rows = parsed.filter(pl.col("scalars").is_not_null()).select("line", **values)
        return Batch(rows, rejects, len(lines) - len(filled))


def _pointer(key: str) -> str:
    return "/" + key.replace("~", "~0").replace("/", "~1")


def _array_as_lines(text: Text) -> bytes:
    data = text.rest(_MAX_ARRAY)
    if len(data) > _MAX_ARRAY:
        raise InputError(f"is one JSON array of more than {_MAX_ARRAY // 2**20} MiB. Save it as JSON Lines")
    require_utf8(data)
    records = _loads(data)
    if not isinstance(records, list):
        raise InputError("starts as a JSON array, but is cut off or is not valid JSON")
    return "".join(json.dumps(record) + "\n" for record in records).encode()
