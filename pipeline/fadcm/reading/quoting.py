"""Repairs delimited text whose quotes are nonstandard or span lines."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from fadcm.reading.table import EXCERPT

LINE_BREAK = "\x1e"  # stands in for a line break within quotes while a block is parsed
NEVER_IN_VALUES = "\t\x01"  # so writers that use these separators often quote nothing
_MAX_VALUE_LINES = 1000
_STANDARD = r'"(?:[^"]|"")*" *'
_ESCAPED = r'"(?:[^"\\]|\\.)*"'


class Mended(NamedTuple):
    data: bytes
    unclosed: list[tuple[int, str]]  # index and text of the lines that were blanked
    joined: int  # lines that were folded into an earlier one


def _fields(line: str, separator: str, quoted: str) -> list[str] | None:
    """Split a line into fields, keeping their quotes. None unless the whole line fits this quoting style."""
    field = f'(?:{quoted}|[^"{separator}][^{separator}]*|)'
    if not re.fullmatch(f"{field}(?:[{separator}]{field})*", line):
        return None
    return re.findall(f"(?:^|[{separator}])({field})(?=[{separator}]|$)", line)


def _standard(values: list[str], separator: str) -> str:
    return separator.join('"' + value.replace('"', '""') + '"' for value in values)


def _closing_line(lines: list[str], start: int, separator: str, width: int) -> int | None:
    """Find the last line of a multi-line row. None if it is invalid, or would swallow complete rows."""
    following = (line + "\n" for line in lines[start : start + _MAX_VALUE_LINES])
    reader = csv.reader(following, delimiter=separator, strict=True)
    try:
        found = len(next(reader))
    except csv.Error:
        return None
    end = start + reader.line_num - 1
    whole = [line.count(separator) == width - 1 for line in lines[start : end + 1]]
    return end if found == width and not all(whole) else None


def mend(data: bytes, separator: str, width: int) -> Mended:
    """Rewrite a block as one standard CSV row per line, preserving line numbers.

    Spark's backslashes and the bare quotes of raw TSV are rewritten, a value that spans lines is folded into
    its first, and a line whose quote never closes is blanked. Otherwise it would swallow the rows after it.
    """
    lines = [line.decode() for line in data.splitlines()]
    unclosed = []
    joined = 0
    for at, line in enumerate(lines):
        if '"' not in line or len(standard := _fields(line, separator, _STANDARD) or ()) == width:
            continue
        if '\\"' in line and len(escaped := _fields(line, separator, _ESCAPED) or ()) == width:
            values = [
                re.sub(r'\\(["\\])', r"\1", field[1:-1]) if field[:1] == '"' else field for field in escaped
            ]
            lines[at] = _standard(values, separator)
        elif not standard and (end := _closing_line(lines, at, separator, width)) is not None:
            lines[at : end + 1] = [LINE_BREAK.join(lines[at : end + 1])] + [""] * (end - at)
            joined += end - at
        elif separator in NEVER_IN_VALUES and line.count(separator) == width - 1:
            lines[at] = _standard(line.split(separator), separator)
        elif not standard:
            unclosed.append((at, line[:EXCERPT]))
            lines[at] = ""
    return Mended("\n".join([*lines, ""]).encode(), unclosed, joined)
