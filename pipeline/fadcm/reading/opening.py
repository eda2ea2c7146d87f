"""Opens the tables in a file, detecting each one's format and whether it is a log or a side table."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import IO, Literal, NamedTuple

from fadcm.errors import InputError
from fadcm.reading import columns, streams
from fadcm.reading.candidate_lists import object_fields
from fadcm.reading.clicks import LENIENT
from fadcm.reading.columnar import ARROW_MARKS, open_columnar
from fadcm.reading.delimited import Delimited
from fadcm.reading.delta_part import Declared, DeltaPart
from fadcm.reading.expressions import Shaping
from fadcm.reading.json_lines import JsonLines, is_json
from fadcm.reading.partitions import Partition
from fadcm.reading.shaped import Shaped
from fadcm.reading.table import Table
from fadcm.reading.text import Text
from fadcm.reading.times import Clock, date_order_evidence
from fadcm.roles import (
    CANDIDATE_ROLES,
    CLICK_ROLES,
    ITEM_ROLES,
    JOINING_ROLES,
    LOG_ROLES,
    OPTIONAL_ROLES,
    ROLES,
    Purpose,
)

GivenAs = Literal["log", "items", "clicks", "candidates"]
CANDIDATES_ADVICE = "has no clicks. If it holds what each page could have shown, give it with --candidates"


class InputFile(NamedTuple):
    """An input file, whether local or remote."""

    name: str  # for messages
    open: Callable[[], IO[bytes]]  # returns a new seekable stream on each call


@dataclass(frozen=True)
class Reading:
    """The options for reading a file. With its bytes, they determine what is stored."""

    columns: Mapping[str, str]
    clock: Clock
    encoding: str | None
    given_as: GivenAs
    partition: Partition = field(default_factory=Partition)
    purpose: Purpose = "estimate"
    needs: tuple[str, ...] = LOG_ROLES  # the roles that a log must have
    shaping: Shaping = field(default_factory=Shaping)
    header: tuple[str, ...] = ()
    clicks_are_events: bool = False
    is_called_candidates: bool = False  # by its file's or folder's name
    of_clicks: tuple[str, ...] = ()  # the roles among `columns` that --clicks-column sets
    groupings: tuple[str, ...] = ()  # the columns that --grouping names
    declared: Declared | None = None  # by the log of its Delta table
    derives_listed_ids: bool = False  # whether --derive may change an item table's ids
    # The next two fields are inferred from the table itself.
    click_spellings: tuple[str, ...] = LENIENT
    json_structure: str | None = None

    @property
    def derives_the_logs_position(self) -> bool:
        """Whether --derive computes the position, as in range(len(items)), which is meaningless for a click
        event.
        """
        name = columns.plain(self.columns.get("position", "position"))
        return self.given_as == "log" and name in map(columns.plain, self.shaping.derive)

    @property
    def named(self) -> list[str]:
        """The roles that --column names, and that a log needs or may have for this purpose."""
        optional = [role for role in OPTIONAL_ROLES if self.purpose in ROLES[role].read_for]
        return [role for role in dict.fromkeys([*self.needs, *optional]) if self.columns.get(role)]


class ClassifiedTable(NamedTuple):
    table: Shaped
    kind: GivenAs | Literal["other"]
    columns: dict[str, int]  # by role
    problem: str = ""  # why it is not a log
    has_ids_to_derive: bool = False  # an item table whose ids a --derive would change


class MoreKeysError(Exception):
    """The start of a JSON file lacks needed keys that later objects may have."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        with streams.naming_damage():
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else str(error)) from error


@contextmanager
def opened(file: InputFile) -> Iterator[Iterator[streams.Member]]:
    with file.open() as stream, naming(file.name), closing(streams.members(stream)) as members:
        yield (replace(member, position=stream.tell) for member in members)


def open_table(member: streams.Member, folder: Path, reading: Reading) -> Table:
    if reading.declared:
        return DeltaPart(member, folder, reading.declared)
    if member.head.startswith((b"PAR1", *ARROW_MARKS)):
        return open_columnar(member, folder)
    streams.refuse_impostor(member.head)
    text = Text(member.stream, member.head, reading.encoding)
    streams.refuse_impostor(text.head)
    if is_json(text.head):
        return JsonLines(text, reading.json_structure)

    def count_roles(names: list[str]) -> int:
        found = columns.match(names, reading.columns, False, reading.purpose) | columns.match(
            names, {}, False
        )
        used = {at for at, name in enumerate(names) if name.lower() in reading.shaping.columns()}
        return len(used | set(found.values()))

    return Delimited(text, count_roles, () if reading.given_as in ("items", "candidates") else reading.header)


def _match_side_table(table: Table, partition: Partition, reading: Reading) -> tuple[Shaped, dict[str, int]]:
    """Match the columns of a side table, applying each --derive whose input columns it has."""
    derive = {name: sql for name, sql in reading.shaping.derive.items() if name != "click"}
    shaped = Shaped(table, partition, reading.columns.values(), replace(reading.shaping, derive=derive))
    usual = columns.match(shaped.names, {}, False)
    return shaped, usual | columns.match_where_present(shaped.names, reading.columns)


def _as_items(table: Table, partition: Partition, reading: Reading) -> ClassifiedTable:
    """Match an item table. Its own item column is replaced only if `reading.derives_listed_ids`."""

    def matched(derive: Mapping[str, str]) -> ClassifiedTable:
        shaped = Shaped(
            table, partition, reading.columns.values(), Shaping(derive, None, reading.shaping.timezone)
        )
        return ClassifiedTable(shaped, "items", columns.match_item_table(shaped.names, reading.columns))

    derive = {name: sql for name, sql in reading.shaping.derive.items() if name != "click"}
    derived = matched(derive)
    item = derived.columns.get("item")
    if item is None or reading.derives_listed_ids or not derived.table.is_derived(item):
        return derived
    as_written = matched({name: sql for name, sql in derive.items() if name != derived.table.names[item]})
    return as_written._replace(has_ids_to_derive=True) if "item" in as_written.columns else derived


def _as_candidates(table: Table, partition: Partition, reading: Reading) -> ClassifiedTable:
    """Match a candidates table, which joins to pages by request, or else by user and time."""
    shaped, found = _match_side_table(table, partition, reading)
    is_item_derived = "item" in found and shaped.is_derived(found["item"])
    if not is_item_derived and (fields := object_fields(table)):
        with_fields = replace(reading.shaping, derive=fields | {**reading.shaping.derive})
        nested, in_fields = _match_side_table(table, partition, replace(reading, shaping=with_fields))
        if "item" not in found or nested.is_derived(in_fields["item"]):
            shaped, found = nested, in_fields
    needs = ["item"] if "request" in found else ["user", "time", "item"]
    if missing := [role for role in needs if role not in found]:
        problem = columns.missing_message(shaped.names, missing, reading.columns, [*found.values()])
        raise InputError(f"as --candidates, it {problem}")
    return ClassifiedTable(
        shaped, "candidates", {role: found[role] for role in CANDIDATE_ROLES if role in found}
    )


def _as_clicks(table: Table, partition: Partition, reading: Reading) -> ClassifiedTable:
    """Match a click table, which joins to impressions by request, or else by user and time."""
    shaped, matched = _match_side_table(table, partition, reading)
    if shaped.where_problem:
        raise InputError(shaped.where_problem)
    named = columns.match(shaped.names, reading.columns)
    found = {
        role: matched[role]
        for role in (*CLICK_ROLES, "click", *JOINING_ROLES)
        if role in (named if role in reading.of_clicks else matched)
    }
    needs = ["item"] if "request" in found else [*CLICK_ROLES]
    needs += [role for role in reading.of_clicks if reading.columns[role] and role not in needs]
    if missing := [role for role in needs if role not in found]:
        used = [*found.values()]
        problem = columns.missing_message(shaped.names, missing, reading.columns, used, "--clicks-column")
        if "request" not in found and (likely := columns.suggested(shaped.names, "request")):
            flag = "--clicks-column" if reading.columns.get("request") else "--column"
            problem += f". With {flag} request={likely[0]}, a click needs no user and no time"
        raise InputError(problem)
    return ClassifiedTable(shaped, "clicks", found)


def _partition_of(table: Table, member_name: str, reading: Reading) -> Partition:
    partition = reading.partition.within(PurePath(member_name).parts[:-1])
    if not partition.outer:
        return partition
    names = Shaped(table, partition, reading.columns.values(), reading.shaping).names
    found = columns.match(names, reading.columns, False, reading.purpose)
    beside = ("item",) if "request" in found else CLICK_ROLES
    needs = {"log": reading.needs, "items": ITEM_ROLES}.get(reading.given_as, beside)
    return partition.serving(needs, found, reading.columns)


def _classify(table: Table, partition: Partition, reading: Reading) -> ClassifiedTable:
    """Decide what kind of table this is.

    One that lacks just one required column is treated as a broken log.
    """
    if reading.given_as == "clicks":
        return _as_clicks(table, partition, reading)
    if reading.given_as == "candidates":
        return _as_candidates(table, partition, reading)
    chosen = reading.columns
    if reading.given_as == "items":
        items = _as_items(table, partition, reading)
        if missing := [role for role in ITEM_ROLES if role not in items.columns]:
            used = [*items.columns.values()]
            raise InputError(columns.missing_message(items.table.names, missing, chosen, used))
        return items
    bare = Shaped(table, partition, chosen.values(), Shaping())
    shaped = Shaped(table, partition, chosen.values(), reading.shaping)
    found = columns.match_where_present(shaped.names, chosen, reading.purpose)
    missing = [role for role in reading.needs if role not in found]
    has_type_error = not all(unfit.lacks_columns for unfit in shaped.unfit.values())
    if not (missing or has_type_error or shaped.where_problem):
        return ClassifiedTable(shaped, "log", found)
    problem = columns.missing_message(shaped.names, missing, chosen, [*found.values()])
    if shaped.problem and not columns.are_values(table.names):
        problem = shaped.problem
    if reading.is_called_candidates and "click" in missing:
        return ClassifiedTable(bare, "other", {}, CANDIDATES_ADVICE)
    own = set(columns.match(bare.names, chosen, False))
    if not {"user", "time", "click"} & own:
        items = _as_items(table, partition, reading)
        if len(items.columns) == len(ITEM_ROLES):
            return items._replace(problem=problem)
    had = set(found)
    if "user" in had and "click" not in reading.needs:  # --clicks gives them
        had.add("click")
    if {"user", "time"} <= own:  # a --derive that does not fit was still meant for this table
        had.update(reading.shaping.derive)
    if not missing or len(set(LOG_ROLES) - had) <= 1:
        raise InputError(problem)
    return ClassifiedTable(bare, "other", {}, problem)


def open_and_classify(member: streams.Member, folder: Path, reading: Reading) -> ClassifiedTable:
    """Open a table, and find out what it is and which column plays which role."""
    table = open_table(member, folder, reading)
    may_have_more = isinstance(table, JsonLines) and table.may_have_more_keys
    try:
        classified = _classify(table, _partition_of(table, member.name, reading), reading)
    except InputError:
        if not may_have_more:
            raise
        raise MoreKeysError from None
    if may_have_more and classified.kind not in (reading.given_as, "log"):
        raise MoreKeysError
    named = columns.chosen_roles(classified.table.names, reading.columns)
    is_whole = not classified.table.unfit and {*reading.named} <= {*named}
    if may_have_more and classified.kind == "log" and not is_whole:
        raise MoreKeysError
    return classified


def survey_keys(file: InputFile, member_name: str, folder: Path, reading: Reading, block_bytes: int) -> str:
    with opened(file) as members:
        table = open_table(next(member for member in members if member.name == member_name), folder, reading)
        assert isinstance(table, JsonLines)
        return table.survey(block_bytes)


def find_date_order(
    file: InputFile, member_name: str, folder: Path, reading: Reading, block_bytes: int
) -> str:
    """Infer whether 01/02/2024 has the day or the month first, from dates such as 13/02/2024."""
    day_first = month_first = 0
    example = ""
    with opened(file) as members:
        member = next(member for member in members if member.name == member_name)
        table, _, found, *_ = open_and_classify(member, folder, reading)
        for parse in table.batches(
            {role: found[role] for role in ("time", "item") if role in found}, block_bytes
        ):
            rows = parse().rows
            days, months = date_order_evidence(rows["time"])
            day_first += days
            month_first += months
            if not example and len(rows):
                example = f"line {rows['line'][0]}: {json.dumps(rows['time'][0], ensure_ascii=False)}"
        if min(day_first, month_first) * 100 >= max(day_first, month_first):
            raise InputError(
                f"{member_name} {example} may have the day or the month first, and the other dates do not "
                "settle it. Set --date-order dmy or --date-order mdy".lstrip()
            )
    return "dmy" if day_first > month_first else "mdy"
