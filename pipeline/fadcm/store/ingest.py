"""The first stage: from log files to a stored log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from fadcm._locations import Address, Location, located
from fadcm._quantities import duration
from fadcm.errors import InputError
from fadcm.reading.times import iso, moment
from fadcm.roles import Purpose
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.store import checks, flags, folders, hints
from fadcm.store.anywhere import Anywhere
from fadcm.store.discover import discover
from fadcm.store.expansion import Found
from fadcm.store.filesystem import FileSystem
from fadcm.store.listed_ids import with_matching_item_ids
from fadcm.store.mirror import folder_of_copy
from fadcm.store.requests import with_requests
from fadcm.store.span import span_of
from fadcm.store.stored_log import LogFile, StoredLog

_ROUNDS = 3


class _StoreState(NamedTuple):
    files: list[folders.StoredFile]
    waiting: list[Location]  # for the next run
    warnings: list[str]
    folders: frozenset[str]  # store folders in use


def _update(
    logs: Sequence[PurePath | str],
    settings: Settings,
    runner: Runner,
    purpose: Purpose,
    filesystem: FileSystem,
    needed: set[str],
) -> tuple[_StoreState, list[Found]]:
    """Update the store once. Also returns the files that changed while they were read."""
    store = settings.out / "store"
    found = discover(logs, settings, filesystem)
    objects = [each.path for each in found.files if isinstance(each.path, Address)]
    needed |= found.folders | {folder_of_copy(path, filesystem.version(path), store).name for path in objects}

    def read(files: list[Found]) -> tuple[list[folders.StoredFile], list[Found]]:
        return folders.update(store, files, purpose, settings, runner, filesystem, needed)

    stored, waiting = read(found.files)
    read_folders = {file.folder.name for file in stored}
    stored = with_matching_item_ids(stored, read)
    warnings = found.warnings
    for each in waiting:
        if filesystem.kind(each.path) == "missing":
            warnings.append(f"{each.path} was moved or removed while the log was read.")
        else:
            warnings.append(f"{each.path} is still being written; it waits for the next run.")
    objects = [file.found.path for file in stored if isinstance(file.found.path, Address)]
    copies = {folder_of_copy(path, filesystem.version(path), store).name for path in objects}
    in_use = frozenset(found.folders | copies | read_folders | {file.folder.name for file in stored})
    return _StoreState(stored, [each.path for each in waiting], warnings, in_use), waiting


def _update_with_retries(
    logs: Sequence[PurePath | str],
    settings: Settings,
    runner: Runner,
    purpose: Purpose,
    filesystem: FileSystem | None,
    needed: set[str],
) -> _StoreState:
    """Update the store, listing again if an object or a Delta table changed meanwhile: rows may have moved.

    Stored files are kept, so a retry reads only what changed. A partial Delta table is never used.
    """
    rounds_left = _ROUNDS
    while True:
        rounds_left -= 1
        try:
            state, waiting = _update(logs, settings, runner, purpose, filesystem or Anywhere(), needed)
        except FileNotFoundError as error:
            if rounds_left:
                continue
            raise InputError(f"{error.filename}: {error.strerror}") from None
        except PermissionError as error:
            if not isinstance(located(error.filename or ""), Address):
                raise
            raise InputError(f"{error.filename}: {error.strerror}") from None
        lost = [each.path for each in waiting if each.declared]
        if rounds_left and (lost or any(isinstance(path, Address) for path in state.waiting)):
            continue
        if lost:
            raise InputError(
                f"{lost[0]} is listed in the Delta table's log, but is missing or changing. Copy the table again"
            )
        return state


def ingest(
    logs: Sequence[PurePath | str],
    settings: Settings,
    runner: Runner,
    purpose: Purpose = "estimate",
    filesystem: FileSystem | None = None,
    needed: set[str] | None = None,
) -> StoredLog:
    """Read what is new into the workspace's store. Raises InputError for a log that cannot be used.

    The store folders that it uses are added to `needed`, even if it raises.
    """
    needed = set() if needed is None else needed
    stored_files, waiting, warnings, in_use = _update_with_retries(
        logs, settings, runner, purpose, filesystem, needed
    )
    files = []
    for stored in stored_files:
        for table in stored.tables:
            name = f"{stored.found.path}:{table.member}" if table.member else str(stored.found.path)
            is_the_item_table = stored.found.path == settings.items
            if (table.kind == "other" and stored.found.named and not table.member) or (
                table.kind == "empty" and is_the_item_table
            ):
                raise InputError(f"{name}: {table.problem}")
            if not (table.kind == "items" and settings.items and stored.found.given_as != "items"):
                files.append(LogFile(name, stored.folder, table, stored.parsed))
    checks.require_a_log(files, purpose, settings, waiting)
    reading = folders.reading_of(Found(settings.out, named=False), purpose, settings)
    flags.require_each_to_apply(files, reading)
    checks.require_labels(files)
    warnings += [
        *flags.about_tables_without(files, reading),
        *checks.about_bad_rows(files, settings),
        *checks.about_files(files),
        *checks.about_ids(files),
        *checks.about_numbers(files),
    ]
    checks.require_impressions(files)
    timed = [file for file in files if file.table.kind != "candidates"]
    span = span_of(day for file in timed for chunk in file.table.chunks for day in chunk.days)
    end = moment(settings.log_end, folders.clock_of(settings)) if settings.log_end else span.last
    if end < span.first:
        raise InputError(f"--log-end: {iso(end)} is before the log's first impression, at {iso(span.first)}")
    start = end - duration(settings.window) if settings.window else None
    if any("time" in file.table.roles for file in timed):
        warnings += checks.about_times(timed, span, end, settings)
    log = StoredLog(
        tuple(files),
        span,
        end,
        start,
        (),
        in_use,
        settings.attribution_us,
        settings.skew_us,
        settings.page_gap_us,
    )
    if log.has("request"):
        log = with_requests(log, settings)
    warnings += [*hints.about_requests(log, settings), *hints.about_kinds(log), *hints.about_click_lists(log)]
    warnings += hints.about_bots(log, settings)
    if purpose == "estimate":
        checks.require_groupings(log, settings)
        warnings += [*checks.about_surfaces(log), *checks.about_reranker_roles(log), *checks.about_arms(log)]
    return replace(log, warnings=tuple(warnings))
