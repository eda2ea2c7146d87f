"""Content-addressed storage: one folder per input file, so that only new or changed files are read."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Literal

import xxhash
from pydantic import BaseModel, ValidationError

from fadcm._files import dependency_digest, digest, scratch_name, write_text
from fadcm._locations import Address
from fadcm._quantities import duration
from fadcm.errors import InputError
from fadcm.reading.expressions import Shaping
from fadcm.reading.opening import GivenAs, InputFile, Reading
from fadcm.reading.times import Clock
from fadcm.roles import CLICK_ROLES, Purpose, roles_needed_for
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.store.checksums import DamagedError, verify, write_seal
from fadcm.store.expansion import Found
from fadcm.store.filesystem import GONE, FileSystem, input_file
from fadcm.store.local import LOCAL
from fadcm.store.mirror import copy_of
from fadcm.store.retention import remove
from fadcm.store.source import Effort, StoredTable, is_other_table, read_source

_MEMORY_PER_BLOCK_BYTE = 16


class _Contents(BaseModel):
    format: Literal[1] = 1
    tables: list[StoredTable]


class _IndexEntry(BaseModel):
    tag: str | None  # of its version; None where that was not reliable
    digest: str
    folder: str = ""  # where it was last stored


class _Index(BaseModel):
    format: Literal[1] = 1
    files: dict[str, _IndexEntry] = {}


@dataclass(frozen=True)
class StoredFile:
    """A file, and what the store holds of it."""

    found: Found
    folder: Path
    tables: list[StoredTable]
    parsed: bool  # in this run, rather than an earlier one


@dataclass(frozen=True)
class _Job:
    found: Found
    filesystem: FileSystem
    store: Path
    reading: Reading
    effort: Effort


def clock_of(settings: Settings) -> Clock:
    return Clock(settings.timezone, settings.date_order, settings.time_unit)


def _shaping_of(given_as: GivenAs, settings: Settings) -> Shaping:
    if given_as == "clicks":
        return Shaping(settings.derive, settings.clicks_where, settings.timezone, "--clicks-where")
    return Shaping(settings.derive, settings.where if given_as == "log" else None, settings.timezone)


def names_in_expressions(settings: Settings) -> set[str]:
    """Return the lower-case names used in users' SQL. Raises InputError for an expression that is never
    valid.
    """
    return _shaping_of("log", settings).columns() | _shaping_of("clicks", settings).columns()


def reading_of(found: Found, purpose: Purpose, settings: Settings) -> Reading:
    clicks_are_events = settings.attribution_us is not None
    of_clicks = settings.clicks_columns if found.given_as == "clicks" else {}
    needs = list(roles_needed_for(purpose))
    if clicks_are_events:
        joined_on = ("item",) if settings.columns.get("request") else CLICK_ROLES
        needs += [role for role in joined_on if role not in needs]
    if settings.clicks or (purpose == "weighted" and settings.columns.get("reward")):
        needs.remove("click")
    return Reading(
        columns=settings.columns | of_clicks,
        of_clicks=tuple(sorted(of_clicks)),
        groupings=settings.named_groupings
        if found.given_as in ("log", "items") and purpose == "estimate"
        else (),
        clock=clock_of(settings),
        encoding=settings.encoding,
        given_as=found.given_as,
        partition=found.partition,
        declared=found.declared,
        derives_listed_ids=found.derives_listed_ids,
        purpose=purpose,
        needs=tuple(needs),
        shaping=_shaping_of(found.given_as, settings),
        header=settings.header,
        clicks_are_events=clicks_are_events,
        is_called_candidates=any("candidate" in name.lower() for name in found.path.parts[-2:]),
    )


@cache
def _reading_code() -> str:
    """Hash the code that determines a file's stored rows, given its content and its `Reading`."""
    return digest([dependency_digest("store.source"), Path(__file__).read_text(encoding="utf-8")])


def _folder(job: _Job, content: str) -> Path:
    return job.store / digest([content, asdict(job.reading), [*job.reading.shaping.derive], _reading_code()])


def _find_stored(job: _Job, content: str) -> StoredFile | None:
    """Return what an earlier run stored for this content, if it is complete."""
    folder = _folder(job, content)
    try:
        tables = _Contents.model_validate_json(verify(folder / "source.json").read_bytes()).tables
        files = (file for table in tables for chunk in table.chunks for file in chunk.files.values())
        whole = all((folder / name).stat().st_size == size for name, size in files)
    except (DamagedError, FileNotFoundError, ValidationError):
        return None
    return StoredFile(job.found, folder, tables, parsed=False) if whole else None


def _hash(file: InputFile) -> str:
    content = xxhash.xxh3_128()
    with file.open() as stream:
        while block := stream.read(2**20):
            content.update(block)
    return content.hexdigest()


def _ingest_file(job: _Job) -> tuple[StoredFile, _IndexEntry] | None:
    """Read one file into the store. Returns None if the file changed while it was read."""
    path = job.found.path
    file = input_file(path, job.filesystem)
    scratch = scratch_name(job.store / "source")
    version = job.filesystem.version(path)
    try:
        scratch.mkdir()
        if isinstance(path, Address):
            copy = copy_of(path, version, job.store, job.filesystem)
            file = InputFile(file.name, partial(LOCAL.open, copy))
        other = is_other_table(file, scratch, job.reading)
        content = digest(["other", str(path), version.tag]) if other else _hash(file)
        stored = _find_stored(job, content)
        if stored is None:
            tables = [other] if other else read_source(file, scratch, job.reading, job.effort)
            if job.filesystem.version(path) != version:
                return None
            for spooled in scratch.glob(".tmp-*"):
                spooled.unlink()
            write_seal(scratch / "source.json", _Contents(tables=tables).model_dump_json())
            stored = _publish(job, content, scratch)
    except (InputError, FileNotFoundError):
        if job.filesystem.version(path) != version or version == GONE:
            return None
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    tag = version.tag if version.is_reliable else None
    return stored, _IndexEntry(tag=tag, digest=content, folder=stored.folder.name)


def _publish(job: _Job, content: str, scratch: Path) -> StoredFile:
    """Move a finished folder into place, unless a job with the same content got there first."""
    folder = _folder(job, content)
    if folder.exists() and _find_stored(job, content) is None:
        remove(folder)
    try:
        scratch.rename(folder)
    except OSError:
        if not folder.exists():
            raise
    stored = _find_stored(job, content)
    assert stored is not None
    return replace(stored, parsed=True)


def update(
    store: Path,
    files: list[Found],
    purpose: Purpose,
    settings: Settings,
    runner: Runner,
    filesystem: FileSystem,
    needed: set[str],
) -> tuple[list[StoredFile], list[Found]]:
    """Bring the store up to date. Returns the stored files, and the files deferred to the next run.

    For a file that is still being written, its last stored version is used. The folders in use are added to
    `needed`, even if a file is bad.
    """
    store.mkdir(exist_ok=True)
    try:
        index = _Index.model_validate_json((store / "index.json").read_bytes())
    except (FileNotFoundError, ValidationError):
        index = _Index()
    current: dict[Found, StoredFile] = {}
    earlier: dict[Found, StoredFile] = {}
    jobs = []
    for found in files:
        job = _Job(found, filesystem, store, reading_of(found, purpose, settings), Effort(0, 1))
        seen = index.files.get(str(found.path))
        if seen and (stored := _find_stored(job, seen.digest)):
            if seen.tag == filesystem.version(found.path).tag:
                current[found] = stored
            else:
                earlier[found] = stored
        if found not in current:
            jobs.append(job)
    uncommitted = [job.found for job in jobs if not job.found.declared]
    met = [found.path for found in uncommitted if settings.settle or not found.named]
    unfinished = filesystem.being_written(met, duration(settings.settle or "1s") / 1e6)
    jobs = [job for job in jobs if job.found.path not in unfinished]
    try:
        for job, result in zip(jobs, _run(jobs, settings, runner), strict=True):
            if result is not None:
                current[job.found] = result[0]
                index.files[str(job.found.path)] = result[1]
    finally:  # after a bad file, the next run need not hash those before it again
        needed.update(file.folder.name for file in (earlier | current).values())
        if jobs:
            _save_index(index, files, store)
    held = earlier | current
    return [held[found] for found in files if found in held], [
        found for found in files if found not in current
    ]


def _save_index(index: _Index, files: list[Found], store: Path) -> None:
    in_use = {str(found.path) for found in files}
    index.files = {
        path: seen
        for path, seen in index.files.items()
        if path in in_use or (seen.folder and (store / seen.folder).exists())
    }
    write_text(store / "index.json", index.model_dump_json())


def _run(
    jobs: list[_Job], settings: Settings, runner: Runner
) -> Iterator[tuple[StoredFile, _IndexEntry] | None]:
    """Ingest the files: small ones in parallel, or one by one with all threads and progress in bytes."""
    threads = runner.affordable(settings.memory_bytes)
    block = min(2**27, settings.working_bytes // ((threads + 1) * _MEMORY_PER_BLOCK_BYTE))
    sizes = [job.filesystem.version(job.found.path).size for job in jobs]
    if runner.remote or max(sizes, default=0) < block // 8:
        jobs = [replace(job, effort=Effort(block, 1)) for job in jobs]
        yield from runner.map("Reading the log", _ingest_file, jobs, threads)
        return
    done = 0
    for job, size in zip(jobs, sizes, strict=True):

        def report(position: int, done: int = done) -> None:
            runner.progress("Reading the log", done + position, sum(sizes) + 1)

        report(0)
        yield _ingest_file(replace(job, effort=Effort(block, threads, report)))
        done += size
    runner.progress("Reading the log", 1, 1)
