"""Checks across all files of a log: errors that reject it, and warnings."""

from __future__ import annotations

import shlex
import time
from collections import Counter
from collections.abc import Iterator

import polars as pl

from fadcm._files import scratch_name
from fadcm._locations import Location
from fadcm._tables import write_csv
from fadcm.errors import InputError
from fadcm.reading import columns
from fadcm.reading.labels import require_few
from fadcm.reading.opening import CANDIDATES_ADVICE, naming
from fadcm.reading.rows import MISSING_USER, NO_CLICK
from fadcm.reading.times import DAY, iso
from fadcm.roles import OPTIONAL_ROLES, ROLES, Purpose, label_roles
from fadcm.settings import Settings
from fadcm.store.span import Span
from fadcm.store.stored_log import LogFile, StoredLog, rejects_of

_YEAR = 365 * DAY
_ROWS_OF = {
    "log": "rows",
    "clicks": "click events",
    "items": "rows of the item table",
    "candidates": "candidates",
}
_WITHOUT = {
    ("log", "position"): "They are kept, and the order of their pages counts as unknown.",
    ("log", "score"): "They are kept, without a score.",
    ("log", "value"): "They are kept, without a value.",
    ("candidates", "score"): "They count as masked: the re-ranker's replay does not choose them.",
    ("candidates", "value"): "The re-ranker's replay does not choose them.",
}


def _rows(file: LogFile) -> int:
    return file.count("kept") + file.count("rejected") + file.count("filtered") + file.table.tally["events"]


def _tally(files: list[LogFile]) -> Counter[str]:
    return sum((file.table.tally for file in files), Counter())


def require_a_log(
    files: list[LogFile], purpose: Purpose, settings: Settings, waiting: list[Location]
) -> None:
    logs = [file for file in files if file.table.kind == "log"]
    if not logs and waiting:
        raise InputError(f"{waiting[0]} is still being written. Run again when it is complete")
    if not logs:
        refused = [file for file in files if file.table.problem]  # a side table has no such problem
        if closest := max(refused, key=lambda file: file.table.kind == "other", default=None):
            raise InputError(f"{closest.name}: {closest.table.problem}")
        raise InputError(
            f"{files[0].name} is given as another table too, so there is no log"
            if files
            else "the archive holds no table"
        )
    widths = {len(file.table.names) for file in logs}
    for file in files:
        lacks_header = file.table.kind == "other" and columns.are_values(file.table.names)
        if lacks_header and (len(file.table.names) in widths or settings.header):
            raise InputError(f"{file.name}: {file.table.problem}")
    if not any(map(_rows, logs)):
        raise InputError(f"{logs[0].name}: has a header but no rows")
    shown = [file for file in logs if file.count("kept")]  # click events need no position or session
    for role in ROLES:
        split = {role in file.table.roles: file.name for file in shown}
        if ROLES[role].files_must_agree and len(split) > 1:
            raise InputError(
                f"{split[True]} has a {role} column and {split[False]} has none. "
                f"Give it to all files, or ignore it with --column {role}="
            )
    if (
        purpose in ROLES["category"].read_for
        and settings.columns.get("category")
        and not any("category" in file.table.roles for file in files)
    ):
        raise InputError(
            f"{logs[0].name}: has no column {settings.columns['category']!r} for category. Its columns are: "
            f"{', '.join(logs[0].table.names)}. Correct --column category=NAME, or give a table with --items"
        )


def require_labels(files: list[LogFile]) -> None:
    """Require each label to have few distinct values in all impression files together."""
    for role in label_roles():
        keys: set[int] = set()
        for file in files:
            if file.table.kind == "log" and file.count("kept") and role in file.table.roles:
                keys.update(file.labels(role))
                with naming(f"{file.name}, with the files before it"):
                    require_few(role, file.table.roles[role], len(keys))


def require_impressions(files: list[LogFile]) -> None:
    logs = [file for file in files if file.table.kind == "log"]
    if not any(file.count("kept") for file in logs):
        cause = "every row is a click event" if _tally(logs)["events"] else "--where keeps no row"
        raise InputError(f"{logs[0].name}: {cause}, so there is no impression")
    if _tally(files)["events"]:
        return
    has_zeros = any(file.table.tally["zero"] for file in logs)
    for file in logs:
        tally = file.table.tally
        if tally["empty"] == file.count("kept") > 0 and (has_zeros or not _tally(logs)["one"]):
            raise InputError(
                f"{file.name}: its column {file.table.roles['click']!r} is empty in every row. If that means no "
                "click, say so with --derive \"click=coalesce(click, '0')\""
            )


def _advice_on_users(tables: list[LogFile]) -> str | None:
    """Suggest an anonymous id column: rows without a user are logged-out visits, not missing at random."""
    table = tables[0].table
    anonymous = columns.anonymous_id([name for name in table.names if name not in table.roles.values()])
    return anonymous and (
        f"If the user is empty before a login, take the anonymous id, with --column {shlex.quote(f'user={anonymous}')}"
    )


def _advice(tables: list[LogFile], reason: str, rejected: int) -> str:
    """Suggest a fix for rejected rows.

    Dropping them is no fix if they are the clicks or logged-out visitors.
    """
    roles = tables[0].table.roles
    if reason == MISSING_USER and (advice := _advice_on_users(tables)):
        return advice
    if tables[0].table.kind == "clicks" and reason in (NO_CLICK, ROLES["request"].reject_reason):
        return "Correct them, or leave them out with --clicks-where"
    for role in OPTIONAL_ROLES:
        if role in reason and role in roles:
            return f"Correct them, or ignore that column with --column {role}="
    if reason == ROLES["click"].reject_reason:
        events = columns.event_column([roles.get("click", "")])
        return (
            columns.about_events(events, tables[0].table.names)
            if events
            else "Say what a click is, as in --derive \"click=label = 'hit'\""
        )
    if 2 * _tally(tables)["rejected clicks"] > rejected:
        return "Most of them are clicks, so correct them: without them every click rate would be too low"
    return "Correct them, or raise --max-rejects to continue without them"


def _causes(tables: list[LogFile]) -> list[tuple[str, str, int, int]]:
    """The most common reasons for rejection, each with its first file and line, and its count.

    The rows' text is left out, since an error may be sent to other machines.
    """
    by_reason = rejects_of(tables).group_by("reason").agg(pl.col("file", "line").first(), pl.len())
    return by_reason.sort("len", "reason", descending=[True, False]).head(5).collect().rows()


def about_bad_rows(files: list[LogFile], settings: Settings) -> Iterator[str]:
    saved = settings.out / "rejects.csv"
    saved.unlink(missing_ok=True)
    for kind, what in _ROWS_OF.items():
        tables = [file for file in files if file.table.kind == kind]
        rejected = sum(file.count("rejected") for file in tables)
        kept = sum(file.count("kept") for file in tables) + _tally(tables)["events"]
        if not rejected:
            continue
        share = rejected / (rejected + kept)
        summary = f"{rejected:,} of {rejected + kept:,} {what} ({100 * share:.3g}%)"
        if share > settings.max_rejects or not kept:
            scratch = scratch_name(saved)
            write_csv(rejects_of(files), scratch)
            scratch.replace(saved)
            causes = _causes(tables)
            shown = "".join(
                f"\n  {name}, line {line}: {reason} ({rows:,} such)" for reason, name, line, rows in causes
            )
            raise InputError(
                f"{summary} are bad, and at most {100 * settings.max_rejects:.3g}% may be:{shown}\n"
                f"All are listed in {saved}. {_advice(tables, causes[0][0], rejected)}"
            )
        name, line, reason, _ = rejects_of(tables).head(1).collect().row(0)
        warning = f"{summary} were rejected; see the rejects table. The first: {name}, line {line}: {reason}."
        advice = _advice_on_users(tables) if reason == MISSING_USER else None
        yield f"{warning} {advice}." if advice else warning


def about_files(files: list[LogFile]) -> Iterator[str]:
    notes: dict[str, list[str]] = {}
    for file in files:
        for note in file.table.notes:
            notes.setdefault(note, []).append(file.name)
        if file.table.kind == "empty":
            notes.setdefault("is empty", []).append(file.name)
    for note, (name, *others) in notes.items():
        if others:
            yield f"{name} {note}. The same holds for {len(others):,} more."
        else:
            yield f"{name} {note}."
    words = [
        (*key.split(" ", 2)[1:], rows)
        for key, rows in sorted(_tally(files).items())
        if key.startswith("word ")
    ]
    if words:
        listed = ", ".join(f"{word} as the {role} ({rows:,} rows)" for role, word, rows in words)
        yield f"These were read as missing values: {listed}. If one is a real value, rename it with --derive."
    for file in files:
        if file.table.problem == CANDIDATES_ADVICE:
            yield f"Passed over {file.name}: it {CANDIDATES_ADVICE}."
        elif file.table.kind == "other":
            yield f"Passed over {file.name}: it is neither a log nor an item table."
        elif file.table.kind != "empty" and not _rows(file):
            yield f"{file.name} has a header but no rows."
        if file.table.tally["repeated hour"]:
            yield (
                f"{file.name} has times in the hour that repeats when clocks go back. "
                "They were taken as the first of the two; times with an offset avoid the ambiguity."
            )


def about_ids(files: list[LogFile]) -> Iterator[str]:
    """Warn of text ids among numeric ones, which may be typos, and of ids that look like lists."""
    chunks = [chunk for file in files if file.table.kind == "log" for chunk in file.table.chunks]
    for role in ("user", "item"):
        found = [chunk.text_ids[role] for chunk in chunks if role in chunk.text_ids]
        if 0 < (rows := sum(count for count, _ in found)) <= 0.05 * sum(chunk.kept for chunk in chunks):
            example = min(name for count, name in found if count)
            yield (
                f"Most {role} ids are plain numbers, but those of {rows:,} rows are not, such as {example[:40]!r}. "
                "Ids are compared as text, so 007 and 7 differ."
            )
    if _tally([file for file in files if file.table.kind == "log"])["bare lists"]:
        example = min(chunk.text_ids["item"][1] for chunk in chunks if "item" in chunk.text_ids)
        yield (
            f"The item ids look like lists, such as {example[:40]!r}, but each was taken as one item. "
            "If a row holds a page, split it with --derive \"item=string_split(item, ',')\"."
        )


def about_numbers(files: list[LogFile]) -> Iterator[str]:
    """Count the rows that were kept without their position, score or value."""
    for (kind, role), consequence in _WITHOUT.items():
        prefix = f"unusable {role} "
        tally = _tally([file for file in files if file.table.kind == kind])
        if not (
            found := {key.removeprefix(prefix): rows for key, rows in tally.items() if key.startswith(prefix)}
        ):
            continue
        fault = "a missing or unreadable" if role == "position" else "an infinite, huge or unreadable"
        warning = f"{sum(found.values()):,} {_ROWS_OF[kind]} have {fault} {role}, such as {min(found)!r}. {consequence}"
        if "," in min(found):
            column = next(file.table.roles[role] for file in files if role in file.table.roles)
            warning += (
                f" For decimal commas, use --derive \"{column}=replace({columns.in_sql(column)}, ',', '.')\"."
            )
        yield warning


def about_surfaces(log: StoredLog) -> Iterator[str]:
    if likely := log.likely_columns("surface"):
        yield (
            f"The column {likely[0]} looks like a surface (a placement, tab or device). If surfaces differ in "
            f"click rate, that confounds the estimates; use --column {shlex.quote(f'surface={likely[0]}')}, "
            "or --column surface= to silence this."
        )


def about_arms(log: StoredLog) -> Iterator[str]:
    if likely := log.likely_columns("arm"):
        yield (
            f"The column {likely[0]} looks like the arm of an A/B test. To read that test, add "
            f"--column {shlex.quote(f'arm={likely[0]}')}; --column arm= silences this."
        )


def about_reranker_roles(log: StoredLog) -> Iterator[str]:
    """Values and pins are suggested only once there is a score, which is the first thing to add."""
    uses = {"score": ("your ranker's score", "use it")}
    if log.has("score"):
        uses["value"] = ("what a click earns", "maximise that and not clicks")
        uses["pinned"] = ("a flag for fixed slots", "keep them in place")
    for role, (meaning, use) in uses.items():
        if likely := log.likely_columns(role):
            yield (
                f"The column {likely[0]} looks like {meaning}. To let the re-ranker {use}, add "
                f"--column {shlex.quote(f'{role}={likely[0]}')}; --column {role}= silences this."
            )


def require_groupings(log: StoredLog, settings: Settings) -> None:
    tables = [file.table for file in log.of_kind("log", "items")]
    for name in settings.named_groupings:
        if not any(name in table.groupings for table in tables):
            names = [*dict.fromkeys(name for table in tables for name in table.names)]
            raise InputError(
                f"--grouping: neither the log nor the item table has a column {name!r}. "
                f"Their columns are: {', '.join(names[:60])}"
            )


def about_times(files: list[LogFile], span: Span, end: int, settings: Settings) -> Iterator[str]:
    if span.wild_example is not None:
        yield (
            f"{span.wild_rows:,} rows have wild timestamps, such as {iso(span.wild_example)}, far from all "
            "others. They do not move the log's start, its end or --window."
        )
    if end < span.last:
        yield "Some impressions are later than --log-end. They count for click rates, but not for g and q."
    if _tally(files)["numeric times"]:
        yield from _about_numeric_times(files, span, settings)


def _about_numeric_times(files: list[LogFile], span: Span, settings: Settings) -> Iterator[str]:
    """Check that numeric times give plausible dates, since their epoch and unit are unknown."""
    name = next(file.name for file in files if file.table.tally["numeric times"])
    ahead = span.last - time.time() * 1e6
    years = (span.last - span.first) / _YEAR
    is_early = span.first < 25 * _YEAR
    is_guessed = settings.time_unit is None
    reading = f"the times run from {iso(span.first)[:10]} to {iso(span.last)[:10]}"
    advice = "Set --time-unit, or convert them with --derive"
    is_serial = 36_526 * 10**6 <= span.first <= span.last <= 55_000 * 10**6
    if (
        is_guessed
        and is_serial
        and any(chunk.fractional_times for file in files for chunk in file.table.chunks)
    ):
        raise InputError(
            f"{name}: times such as {span.first / 1e6} may be seconds or a spreadsheet's day "
            "numbers. Set --time-unit s or --time-unit excel"
        )
    if is_guessed and (ahead > 5 * _YEAR or (is_early and years > 10)):
        raise InputError(f"{name}: as Unix times, {reading}, which cannot be right. {advice}")
    if ahead > 2 * DAY or years > 20:
        yield f"As they were read, {reading}. If that is wrong: {advice[0].lower()}{advice[1:]}."
    elif is_guessed and is_early:
        yield f"The times are too small to be Unix times: as read, {reading}. If that is wrong, set --time-unit."
    if _tally(files)["rounded times"] and not is_early:
        yield "The times seem to have lost digits to floats or E notation, which merges pages and sessions."
