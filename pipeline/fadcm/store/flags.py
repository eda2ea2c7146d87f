"""Each --column and --derive applies to every table that has its columns. It is an error only if none has."""

from __future__ import annotations

from collections.abc import Iterator

from fadcm.errors import InputError
from fadcm.reading import columns
from fadcm.reading.opening import Reading
from fadcm.roles import CANDIDATE_ROLES, ROLES
from fadcm.store.stored_log import LogFile

_IN_USE = ("log", "items", "clicks", "candidates")


def _has_impressions(file: LogFile) -> bool:
    return file.table.kind == "log" and file.count("kept") > 0


def _in_use(files: list[LogFile]) -> list[LogFile]:
    """The tables that are read, those with impressions first."""
    used = [file for file in files if file.table.kind in _IN_USE]
    return sorted(used, key=lambda file: (file.table.kind != "log", not file.count("kept")))


def _no_column(file: LogFile, role: str, reading: Reading) -> InputError:
    table = file.table
    taken = {name for other, name in table.roles.items() if other != role}
    used = [at for at, name in enumerate(table.names) if name in taken]
    return InputError(f"{file.name}: {columns.missing_message(table.names, [role], reading.columns, used)}")


def require_each_to_apply(files: list[LogFile], reading: Reading) -> None:
    used = _in_use(files)
    for name in reading.shaping.derive:
        takers = [file for file in used if name != "click" or file.table.kind == "log"]
        if all(name in file.table.unfit for file in takers):
            closest = min(takers, key=lambda file: file.table.unfit[name].lacks_columns)
            raise InputError(f"{closest.name}: {closest.table.unfit[name].problem}")
    shown = [*filter(_has_impressions, used)]
    for role in reading.named:
        is_somewhere = any(role in columns.chosen_roles(file.table.names, reading.columns) for file in used)
        is_only_of_impressions = ROLES[role].shapes_pages or role not in CANDIDATE_ROLES
        is_lacking = shown and is_only_of_impressions and not any(role in file.table.roles for file in shown)
        if is_lacking or not is_somewhere:
            raise _no_column(used[0], role, reading)


def _listed(files: list[LogFile]) -> str:
    return files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")


def about_tables_without(files: list[LogFile], reading: Reading) -> Iterator[str]:
    """Warn where a flag passes over a table in which that may matter."""
    used = _in_use(files)
    for role in reading.named:
        if role == "arm" or not ROLES[role].is_optional:  # files from before a test have no arm
            continue
        wanting = [
            file
            for file in used
            if _has_impressions(file) or (file.table.kind == "candidates" and role in ("score", "value"))
        ]
        if without := [file for file in wanting if role not in file.table.roles]:
            yield f"No column {reading.columns[role]!r} is in {_listed(without)}, so those rows have no {role}."
    for name in reading.shaping.derive:
        derived_in = {file.table.kind for file in used if name not in file.table.unfit}
        skipped = [
            file
            for file in used
            if (unfit := file.table.unfit.get(name))
            and name in file.table.roles.values()
            and not (file.table.kind == "items" and name == file.table.roles["item"])  # see `listed_ids`
            and (file.table.kind in derived_in or not unfit.lacks_columns)
        ]
        if skipped:
            problem = skipped[0].table.unfit[name].problem
            yield f"In {_listed(skipped)}, the column {name} is used as it is written. {problem}."
