"""CSV, TSV and other delimited text.

Values are read as text, so nothing is rounded and leading zeros stay.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv

from fadcm.errors import InputError
from fadcm.reading import quoting
from fadcm.reading.columns import plain, without_types
from fadcm.reading.table import EXCERPT, REJECTS, TYPED, Batch, no_rejects
from fadcm.reading.text import MAX_LINE, Block, Text, require_utf8
from fadcm.roles import roles_of_kind

_SEPARATORS = ",\t;|\x01"
_THREE_DECIMALS = r"^\s*(-?\d+),(\d{3})\s*$"  # elsewhere a thousand, but semicolons go with decimal commas
_MAX_TITLE_LINES = 100
_WORTH_COMPILING = 4 * 2**20  # bytes; a smaller block is parsed faster than Numba is imported

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


class Delimited:
    """A delimited text table. Its header is the first line that names the most roles; lines above are
    skipped.

    If no line names two roles, the given `header` is used.
    """

    def __init__(
        self, text: Text, count_roles: Callable[[list[str]], int], header: Sequence[str] = ()
    ) -> None:
        if text.head.count(0) > len(text.head) / 20:
            raise InputError("is binary data of an unknown kind. fadcm reads CSV, JSON Lines and Parquet")
        require_utf8(text.head)
        lines = [line.decode() for line in text.head.splitlines()[: _MAX_TITLE_LINES + 100]]
        candidates = [
            (named if (named := count_roles(cells)) > 1 else 0, len(cells), number, separator)
            for number, line in enumerate(lines[:_MAX_TITLE_LINES])
            for separator in _SEPARATORS
            if len(cells := _split(line, separator)) > 1
        ] or [(0, 1, 0, ",")]
        named, _, self.lines_above, self._separator = max(
            candidates, key=lambda found: (found[0], found[1] if found[0] else min(found[1], 3), -found[2])
        )
        names = _split(lines[self.lines_above], self._separator)
        start = self.lines_above + 1
        fitting = Counter(separator for _, width, _, separator in candidates if width == len(header))
        if fitting and not named and names != list(header):
            names = list(header)
            start = 0
            self.lines_above = 0
            self._separator = fitting.most_common(1)[0][0]
        below = [line for line in lines[start:] if line.strip()]
        rows = [_split(line, self._separator) for line in below]
        self.names = _align(without_types(names), rows)
        self.first_row = rows[0] if rows else []
        if rows and below[0].count('"') % 2 and self._separator not in quoting.NEVER_IN_VALUES:
            self.first_row = _split(" ".join(below), self._separator)[
                : len(self.names)
            ]  # a value of several lines
        self._spaced = any(f'{self._separator} "' in line for line in below)
        self._text = text
        text.skip(start)

    def kind(self, index: int) -> pl.DataType:
        return pl.String()

    def batches(self, columns: Mapping[str, int], size: int) -> Iterator[Callable[[], Batch]]:
        for block in self._text.blocks(size):
            yield partial(self._parse, block, columns)

    def _parse(self, block: Block, columns: Mapping[str, int]) -> Batch:
        """Parse a block. Columns for SQL expressions are trimmed, with null for an empty cell."""
        batch = self._cells(block, columns)
        typed = [
            pl.col(key).cast(pl.String).str.strip_chars().replace("", None)
            for key in columns
            if key.startswith(TYPED)
        ]
        decimals = [
            pl.col(role).str.replace(_THREE_DECIMALS, "$1.$2")
            for role in roles_of_kind("number", "amount")
            if self._separator == ";" and batch.rows.schema.get(role) == pl.String
        ]
        return batch._replace(rows=batch.rows.with_columns(*typed, *decimals))

    def _cells(self, block: Block, columns: Mapping[str, int]) -> Batch:
        require_utf8(block.data, block.first_line)
        if len(block.data) >= _WORTH_COMPILING:
            from fadcm.reading.plain_integers import read_plain_integers  # noqa: PLC0415 (Numba)

            clean = read_plain_integers(block, self._separator, len(self.names), columns)
            if clean is not None:
                return Batch(clean, no_rejects())
        data = bytes(block.data)
        if self._spaced:
            quoted = re.compile(rb'("(?:[^"]|"")*")|(?<=%b) +(?=")' % re.escape(self._separator.encode()))
            data = quoted.sub(rb"\1", data)
        rows, malformed = self._read(data, columns)
        rejects = []
        if b'"' in data and (
            len(rows) + len(malformed) != len(data.splitlines())
            or _unclosed(data)
            or b'\\"' in data
            or self._separator in quoting.NEVER_IN_VALUES
        ):
            data, unclosed, joined = quoting.mend(data, self._separator, len(self.names))
            rows, malformed = self._read(data, columns)
            rows = rows.with_columns(pl.all().str.replace_all(quoting.LINE_BREAK, "\n", literal=True))
            rejects = [(block.first_line + at, "a quote is never closed", line) for at, line in unclosed]
            placeholders = len(unclosed) + joined
        else:
            placeholders = 0
        lines = np.delete(np.arange(len(rows) + len(malformed)), [at for at, _, _ in malformed])
        rows = rows.with_columns(line=lines + block.first_line)
        skipped = -placeholders
        for at, fields, line in malformed:
            if line.strip(f' \t\x1a"{self._separator}'):
                cause = "short" if fields < len(self.names) else "long"
                reason = f"a {cause} line: {fields} fields where the header has {len(self.names)}"
                rejects.append((block.first_line + at, reason, line[:EXCERPT]))
            else:
                skipped += 1
        rows, fillers = self._without_fillers(rows, columns, data, block.first_line)
        return Batch(rows, pl.DataFrame(rejects, REJECTS, orient="row"), skipped + fillers)

    def _read(
        self, data: bytes, columns: Mapping[str, int]
    ) -> tuple[pl.DataFrame, list[tuple[int, int, str]]]:
        """Return the rows with the right number of fields, and (index, field count, text) of the others."""
        malformed = []

        def set_aside(row: Any) -> str:
            malformed.append((row.number - 1, row.actual_columns, row.text))
            return "skip"

        wanted = sorted({str(index) for index in columns.values()})
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(index) for index in range(len(self.names))],
                use_threads=False,
                block_size=len(data) + 1 if b'"' in data else MAX_LINE + 1,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._separator, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()), check_utf8=False
            ),
        )
        return pl.DataFrame(table).select(**{role: str(index) for role, index in columns.items()}), malformed

    def _without_fillers(
        self, rows: pl.DataFrame, columns: Mapping[str, int], data: bytes, first_line: int
    ) -> tuple[pl.DataFrame, int]:
        """Drop empty rows, and the repeated headers of concatenated files."""
        key = next(role for role in ("time", "item", *columns) if role in columns)
        if key == "time":  # a time has a digit; a header or an empty row has none there
            suspect = pl.col(key).str.len_bytes().lt(1) | (pl.col(key) >= ":") | (pl.col(key) < "0")
        else:
            suspect = ~pl.col(key).str.contains(r"^\d+$")
        suspects = rows.filter(suspect)
        if suspects.is_empty():
            return rows, 0
        simple = {role: pl.col(role).str.to_lowercase().str.replace_all(r"[\W_]", "") for role in columns}
        header = [plain(name) for name in self.names]
        repeated = pl.all_horizontal(simple[role] == header[index] for role, index in columns.items())
        reordered = (
            pl.all_horizontal(cell.is_in([*filter(None, header)]) for cell in simple.values()) & ~repeated
        )
        if len(moved := suspects.filter(reordered)):
            raise InputError(
                f"line {moved['line'][0]} is a header with the columns in another order. "
                "Give the files that were joined here separately"
            )
        blank = suspects.filter(pl.all_horizontal(pl.col(*columns).str.strip_chars() == ""))["line"]
        if len(blank) and len(columns) < len(self.names):  # a column that was not read may hold something
            lines = pl.Series(data.splitlines()).gather(blank - first_line).cast(pl.String)
            blank = blank.filter(lines.str.strip_chars(f' \t"{self._separator}') == "")
        fillers = pl.concat([blank, suspects.filter(repeated)["line"]])
        return rows.filter(~pl.col("line").is_in(fillers.implode())), len(fillers)


def _unclosed(data: bytes) -> bool:
    """Whether the last line may leave a quote open, which no count of lines would show."""
    return data[data.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2 == 1


def _align(names: list[str], rows: list[list[str]]) -> list[str]:
    """Fit the header to rows that all have an unnamed index or a separator at the end, or lack one."""
    if not rows:
        return names
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    if width < len(names) and not any(names[width:]):
        return names[:width]
    if width > len(names) and not any(any(row[len(names) :]) for row in rows):
        return names + [""] * (width - len(names))
    if width == len(names) + 1 and all(
        row[0] == str(number) for number, row in enumerate(rows, rows[0][0] != "0")
    ):
        return ["", *names]
    return names
