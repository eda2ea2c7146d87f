"""The workspace folder. One run uses it at a time, and each run's folder appears atomically."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import socket
from collections.abc import Callable, Container, Iterator
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from fadcm._files import scratch_name, write_json, write_text
from fadcm.errors import InputError
from fadcm.store.cache import CACHE_FOLDER, Cache
from fadcm.store.expansion import WORKSPACE_MARKER, WORKSPACE_NAMES
from fadcm.store.retention import Retention

FORMAT = 1
SERVED_VARIABLE = "FADCM_SERVED"
_RUN_NAME = re.compile(r"(\d{6,})-\d{8}T\d{6}Z")


class Workspace:
    """A workspace. Creating one only checks the folder; nothing is written before `prepare` or `locked`."""

    def __init__(self, root: Path) -> None:
        self.root = root.expanduser().absolute()
        self._check()

    def _check(self) -> None:
        marker = self.root / WORKSPACE_MARKER
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"--out: {self.root} is a file; give a folder")
        taken = [name for name in sorted(WORKSPACE_NAMES - {marker.name}) if (self.root / name).exists()]
        if not marker.exists():
            if taken:
                raise InputError(
                    f"--out: {self.root} is not a workspace, and fadcm would overwrite its {taken[0]!r}. "
                    "Choose another folder"
                )
            return
        try:
            found = json.loads(marker.read_bytes())["format"]
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{marker} is damaged or not fadcm's. Choose another --out") from None
        if found != FORMAT:
            raise InputError(
                f"{self.root} is a workspace of format {found!r}, newer than this fadcm's {FORMAT}. "
                "It was left untouched. Upgrade fadcm, or choose another --out"
            )

    def prepare(self) -> None:
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            if not (self.root / WORKSPACE_MARKER).exists():
                write_json(self.root / WORKSPACE_MARKER, {"format": FORMAT})
        except FileNotFoundError:  # the run that holds the lock removed the temporary file
            self._check()
        except (PermissionError, NotADirectoryError) as error:
            raise InputError(f"--out: cannot write to {self.root}: {error.strerror}") from None

    @contextlib.contextmanager
    def locked(self, say: Callable[[str], None], patience: float = -1) -> Iterator[None]:
        """Lock the workspace, waiting for any other run and naming it. The OS frees a killed run's lock.

        With `patience`, wait silently for at most that many seconds, then raise TimeoutError.
        """
        self.prepare()
        holder = self.root / ".holder"
        lock = FileLock(self.root / ".lock")
        try:
            lock.acquire(timeout=max(patience, 0))
        except Timeout:
            if patience >= 0:
                raise
            who = holder.read_text() if holder.exists() else "another run"
            say(f"Waiting for {self.root}, which is held by {who}")
            lock.acquire()
        try:
            self._check()
            for folder in ("", "runs", "store", "synthetic", "published"):
                for leftover in (self.root / folder).glob(".tmp-" + "[0-9a-f]" * 32):
                    _remove(leftover)
            who = f"process {os.getpid()} on {socket.gethostname()}, since {datetime.now(UTC):%F %T} UTC"
            try:
                write_text(holder, who)
            except OSError:  # carry on, so that a full disk can be recorded
                holder.unlink(missing_ok=True)
            yield
        finally:
            lock.release()

    def exists(self) -> bool:
        return (self.root / WORKSPACE_MARKER).exists()

    @property
    def serve_lock(self) -> Path:
        return self.root / ".serve-lock"

    @property
    def preview(self) -> Path:
        """The report of the run in progress, without its policy comparison."""
        return self.root / "preview.html"

    def is_busy(self) -> bool:
        return _is_held(self.root / ".lock")

    def is_served_by_another(self) -> bool:
        """Whether `fadcm serve` is using this workspace, and this process is not one of its runs."""
        return os.environ.get(SERVED_VARIABLE) != str(self.root) and _is_held(self.serve_lock)

    def runs(self) -> list[Path]:
        """The finished runs, oldest first."""
        folders = (self.root / "runs").glob("*/summary.json")
        return sorted(summary.parent for summary in folders if _RUN_NAME.fullmatch(summary.parent.name))

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        folder = scratch_name(self.root / "scratch")
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    @contextlib.contextmanager
    def cache(self, name: str, made_by: str | None = None) -> Iterator[Cache]:
        """Open a cache, then drop its unused entries, unless a running `fadcm serve` may need them."""
        opened = Cache(self.root / "store" / CACHE_FOLDER / name, made_by, not self.is_served_by_another())
        with opened.retention.trimming():
            yield opened
            opened.drop_unused()

    def retention(self) -> Retention:
        """The retention policy for the stored log rows."""
        return Retention(self.root / "store", not self.is_served_by_another(), spared=[CACHE_FOLDER])

    def add_run(self, folder: Path) -> Path:
        """Make a finished folder the newest run."""
        for path in folder.rglob("*"):
            if path.is_file():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        number = max((number_of(run.name) for run in self.runs()), default=0) + 1
        (self.root / "runs").mkdir(exist_ok=True)
        return folder.rename(self.root / "runs" / f"{number:06}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}")

    def point_to(self, run: Path) -> None:
        """Copy the run's report to `latest.html`, and link `latest` to its folder where symlinks work."""
        report = (run / "report.html").read_text(encoding="utf-8")
        write_text(self.root / "latest.html", report)
        if self.preview.exists():  # someone may have it open
            write_text(self.preview, report)
        latest = self.root / "latest"
        link = scratch_name(latest)
        if latest.is_dir() and not latest.is_symlink():  # copying the workspace turned the link into a folder
            _remove(latest.rename(scratch_name(latest)))
        with contextlib.suppress(OSError):
            link.symlink_to(run.relative_to(self.root), target_is_directory=True)
            link.replace(latest)

    def keep_newest(self, count: int | None, spared: Container[str]) -> None:
        for run in self.runs()[:-count] if count else []:
            if run.name not in spared:
                _remove(run.rename(scratch_name(run)))

    def run_named(self, name: str) -> Path:
        """The run with this folder or number."""
        runs = self.runs()
        folders = {
            (base / Path(name).expanduser()).resolve() for base in (Path(), self.root, self.root / "runs")
        }
        for run in runs:
            if run.resolve() in folders or (name.isdecimal() and int(name) == number_of(run.name)):
                return run
        numbers = ", ".join(str(number_of(run.name)) for run in runs[-10:])
        known = f"Its latest runs are {numbers}" if runs else "It has no runs"
        raise InputError(
            f"the workspace {self.root} has no run {name!r}. {known}. Name another workspace with --out"
        )


def number_of(run: str) -> int:
    """A run's number, from the name of its folder."""
    return int(run.partition("-")[0])


def _is_held(lock: Path) -> bool:
    try:
        with FileLock(lock, timeout=0) if lock.exists() else contextlib.nullcontext():
            return False
    except Timeout:
        return True


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
