"""Expands a run's arguments into input files, skipping those that are not tables."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from fadcm._locations import Address, Location, anchored
from fadcm.errors import InputError
from fadcm.reading.bystanders import TAOBAOS_OTHERS, is_bystander, stem
from fadcm.reading.columns import plain
from fadcm.reading.opening import GivenAs
from fadcm.reading.partitions import values_of
from fadcm.roles import OPTIONAL_ROLES, ROLES
from fadcm.settings import Settings
from fadcm.store.expansion import Expander, Found
from fadcm.store.filesystem import FileSystem, named_like
from fadcm.store.lakes import Lakes

_PACKED = {".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz", ".tar", ".tgz", ".zip"}
_TABLES = {".csv", ".tsv", ".tab", ".txt", ".log", ".jsonl", ".ndjson", ".json", ".parquet", ".pq"}
_TABLES |= {".arrow", ".arrows", ".feather", ".ipc", ".inter", ".item"}
_SKIP_WARNINGS = {
    "unknown": "Passed over files of unknown kinds: {}.",
    "closed": "Passed over what cannot be opened, or links to nothing: {}.",
    "by name": "Passed over by their names, unread: {}. If one is a log, rename it.",
}


class Discovered(NamedTuple):
    files: list[Found]  # in path order
    warnings: list[str]
    folders: set[str]  # store folders that hold copies of Delta logs


def require_paths(arguments: Iterable[PurePath | str], filesystem: FileSystem) -> None:
    """Fail fast on a mistyped path. No folder is walked, and a pattern stops at its first match."""
    for path in map(anchored, arguments):
        try:
            found = filesystem.kind(path) != "missing" or any(filesystem.glob(path))
        except PermissionError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
        if not found and isinstance(path, Address):
            raise InputError(
                f"{path}: no object has this name or lies below it, and none matches it as a pattern"
            )
        if not found:
            raise InputError(f"{path}: no such file or folder, and no file matches it as a pattern")


def _expanded(arguments: Sequence[PurePath | str], expander: Expander, filesystem: FileSystem) -> list[Found]:
    paths = [*map(anchored, arguments)]
    keys = Counter(key for name in {path.name for path in paths} for key in values_of([name]))
    files = []
    for path in paths:
        found = expander.files(path, is_one_of_many=any(keys[key] > 1 for key in values_of([path.name])))
        if not found:
            require_paths([path], filesystem)
        files += found
    return files


def _file_action(found: Found, is_alone: bool, is_taobaos: bool, filesystem: FileSystem) -> str:
    """Decide how to treat a file: `read`, `quiet` (skip silently), or a key of `_SKIP_WARNINGS` (skip and
    warn).
    """
    name = found.path.name
    if found.declared or (found.named and is_alone):
        return "read"
    if stem(name) in TAOBAOS_OTHERS and not is_taobaos and not is_bystander(f"log{found.path.suffix}"):
        return "read" if found.named else "by name"
    if is_bystander(name, found.named):
        return "by name" if found.named else "quiet"
    if found.named:
        return "read"
    if filesystem.kind(found.path) in ("folder", "missing"):
        return "closed"
    suffix = found.path.suffix.lower()
    return "read" if suffix in _TABLES | _PACKED or not suffix or suffix[1:].isdigit() else "unknown"


def _find_logs(
    logs: Sequence[PurePath | str], expander: Expander, filesystem: FileSystem
) -> tuple[dict[Location, Found], list[str]]:
    """Return the log files by resolved path, and warnings about skipped files."""
    met = _expanded(logs, expander, filesystem)
    is_taobaos = any(stem(found.path.name) == "raw_sample" for found in met)
    files: dict[Location, Found] = {}
    left = defaultdict(list)
    for found in met:
        action = _file_action(found, len(logs) == 1, is_taobaos, filesystem)
        if action != "read":
            left[action].append(str(found.path) if action == "closed" else found.path.name)
        elif stem(found.path.name) in TAOBAOS_OTHERS and len(logs) > 1:  # it may not be a log
            files.setdefault(filesystem.resolve(found.path), replace(found, named=False))
        else:
            files.setdefault(filesystem.resolve(found.path), found)
    warnings = [
        text.format(", ".join(sorted(left[action])[:5]))
        for action, text in _SKIP_WARNINGS.items()
        if left[action]
    ]
    if not files:
        where = ", ".join(map(str, logs)) or "no path given"
        cause = "fadcm reads CSV, JSON, Parquet and Arrow"
        if expander.dead:
            cause = "Its Delta table has dropped it; name the table's folder"
        raise InputError(". ".join([f"{where}: no impression log here", cause, *warnings]).removesuffix("."))
    return files, warnings


def _find_tables(
    arguments: Sequence[Location], given_as: GivenAs, expander: Expander, filesystem: FileSystem
) -> dict[Location, Found]:
    """Return the files of --items, --clicks or --candidates, by resolved path."""
    return {
        filesystem.resolve(found.path): replace(found, named=True, given_as=given_as)
        for found in _expanded(arguments, expander, filesystem)
        if found.named or found.declared or not is_bystander(found.path.name)
    }


def discover(logs: Sequence[PurePath | str], settings: Settings, filesystem: FileSystem) -> Discovered:
    """Find all input files. Raises FileNotFoundError if one disappears during the search."""
    lakes = Lakes(filesystem, settings.out / "store")
    expander = Expander(filesystem, lakes)
    try:
        of_log, warnings = _find_logs(logs, expander, filesystem)
        beside: dict[Location, Found] = {}
        if settings.items is not None:
            beside |= _find_tables([settings.items], "items", expander, filesystem)
        elif ads := _taobao_items(list(of_log.values()), filesystem):
            beside[filesystem.resolve(ads)] = Found(ads, named=False)
        clicks = _find_tables(settings.clicks, "clicks", expander, filesystem)
        beside |= clicks
        candidates = _find_tables(settings.candidates, "candidates", expander, filesystem)
        if of_log.keys() <= candidates.keys():
            raise InputError(
                f"{next(iter(of_log))} is given both as the log and as --candidates. The log has the items that were "
                "shown, and the candidates those that could have been. If one file has both, export the shown rows"
            )
        beside |= candidates
        files = [*(of_log | beside).values()]
        if settings.clicks_where and of_log.keys() <= clicks.keys():  # one stream, split by two conditions
            files += of_log.values()
        for found in files:
            if not found.declared and filesystem.kind(found.path) in ("folder", "special"):
                raise InputError(f"{found.path} is a pipe or a device; save its output to a file first")
    except PermissionError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    warnings += _about_dead_files(expander, {*of_log, *beside}, filesystem)
    warnings += _about_outer_folders(of_log.values(), settings)
    return Discovered(sorted(files, key=lambda found: found.path.parts), warnings, lakes.folders)


def _about_dead_files(expander: Expander, read: set[Location], filesystem: FileSystem) -> Iterator[str]:
    """Warn if a Delta compaction after the shell expanded a pattern has moved rows into unnamed files."""
    for table in {table.folder: table for table in expander.dead.values()}.values():
        folders = {filesystem.resolve(path).parent for path in expander.dead}
        if any(path.parent in folders and path not in read for path in table.parts):
            yield (
                f"The Delta table {table.folder} has dropped some of the files that were named, and has live ones "
                "beside them that were not. Name its folder to read all its rows."
            )


def _about_outer_folders(files: Iterable[Found], settings: Settings) -> Iterator[str]:
    """Warn of a key=value folder above the given paths that varies between files: it may be a partition."""
    pairs = {pair for found in files if not found.declared for pair in found.partition.outer.items()}
    for key, values in sorted(Counter(key for key, _ in pairs).items()):
        for role in OPTIONAL_ROLES:
            if values > 1 and plain(key) in ROLES[role].usual_names and role not in settings.columns:
                yield (
                    f"The folders named {key}=... lie above the given paths, so they did not give the {role}. "
                    f"--column {role}={key} takes them, and --column {role}= silences this."
                )


def _taobao_items(files: list[Found], filesystem: FileSystem) -> Location | None:
    """Find Taobao's `ad_feature` next to a `raw_sample` that was given without it."""
    if any(stem(found.path.name) == "ad_feature" for found in files):
        return None
    samples = [found.path for found in files if stem(found.path.name) == "raw_sample"]
    for sample in samples:
        for path in named_like("ad_feature.*", sample.parent, filesystem):
            if filesystem.kind(path) == "file" and not is_bystander(path.name):
                return path
    return None
