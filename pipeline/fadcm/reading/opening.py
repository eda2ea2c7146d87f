"""From a file to its tables: the format of each, and whether it is a log or an item table."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Literal
from urllib.parse import unquote

from fadcm.errors import InputError
from fadcm.reading import columns as roles
from fadcm.reading import streams
from fadcm.reading.delimited import Delimited
from fadcm.reading.json_lines import JsonLines, is_json
from fadcm.reading.parquet import Parquet
from fadcm.reading.table import Table
from fadcm.reading.text import Text
from fadcm.reading.times import Clock, date_order_evidence


@dataclass(frozen=True)
class Reading:
    """All that, beside a file's bytes, decides what is stored."""

    columns: Mapping[str, str]
    clock: Clock
    encoding: str | None
    is_item_table: bool
    partition: Mapping[str, str]  # columns that folders named like key=value give
    needs: tuple[str, ...] = roles.LOG_ROLES


def partition_of(path: PurePath) -> dict[str, str]:
    pairs = (part.partition("=") for part in path.parts[:-1])
    return {
        key: unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for key, equals, value in pairs
        if equals
    }


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        with streams.naming_damage():
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else str(error)) from error


@contextmanager
def opened(path: Path) -> Iterator[Iterator[streams.Member]]:
    try:
        file = path.open("rb")
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file, naming(str(path)), closing(streams.members(file, path)) as members:
        yield (replace(member, position=file.tell) for member in members)


def open_table(member: streams.Member, folder: Path, reading: Reading) -> Table:
    if member.head.startswith(b"PAR1"):
        return Parquet(member, folder)
    streams.refuse_impostor(member.head)
    text = Text(member.stream, member.head, reading.encoding)
    streams.refuse_impostor(text.head)
    if is_json(text.head):
        return JsonLines(text)

    def count_roles(names: list[str]) -> int:
        return len(roles.match(names, reading.columns, False, reading.needs) | roles.match(names, {}, False))

    return Delimited(text, count_roles)


def classify(
    names: list[str], reading: Reading
) -> tuple[Literal["log", "items", "other"], dict[str, int], str]:
    """A table that lacks just one of a log's columns is a broken log, not some other table."""
    found = {} if reading.is_item_table else roles.match(names, reading.columns, needs=reading.needs)
    asked = [role for role in roles.OPTIONAL_ROLES if reading.columns.get(role)]
    missing = [role for role in dict.fromkeys([*reading.needs, *asked]) if role not in found]
    if not missing:
        return "log", found, ""
    problem = roles.missing_message(names, missing, reading.columns)
    if sum(role in found for role in roles.LOG_ROLES) >= 3:
        raise InputError(problem)
    of_items = roles.match_item_table(names, reading.columns)
    if len(of_items) == len(roles.ITEM_ROLES) and not {"user", "time", "click"} & set(found):
        return "items", of_items, problem
    if reading.is_item_table:
        missing = [role for role in roles.ITEM_ROLES if role not in of_items]
        raise InputError(roles.missing_message(names, missing, reading.columns))
    return "other", {}, problem


def find_date_order(path: Path, member_name: str, folder: Path, reading: Reading, block_bytes: int) -> str:
    """Settle 01/02/2024 by the table's other dates: one like 13/02/2024 shows the order."""
    day_first = month_first = 0
    example = ""
    with opened(path) as members:
        table = open_table(next(member for member in members if member.name == member_name), folder, reading)
        found = roles.match(table.names, reading.columns)
        for parse in table.batches(
            {role: found[role] for role in ("time", "item") if role in found}, block_bytes
        ):
            rows = parse().rows
            days, months = date_order_evidence(rows["time"])
            day_first, month_first = day_first + days, month_first + months
            if not example and len(rows):
                example = f"line {rows['line'][0]}: {json.dumps(rows['time'][0], ensure_ascii=False)}"
        if min(day_first, month_first) * 100 >= max(day_first, month_first):
            raise InputError(
                f"{member_name} {example} may have the day or the month first, and the other dates do not "
                "settle it. Set --date-order dmy or --date-order mdy".lstrip()
            )
    return "dmy" if day_first > month_first else "mdy"
