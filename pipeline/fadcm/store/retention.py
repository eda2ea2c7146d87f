"""Garbage collection: keeps the folders that the last successful run or the current attempt needs.

So repeated failures do not fill the disk, and a run with a mistyped flag does not delete the stored history.
"""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from fadcm._files import scratch_name, write_text

_RECORD = ".last-good.json"


class _LastGood(BaseModel):
    format: Literal[1] = 1
    folders: list[str] = []


class Retention:
    """Tracks which folders in `root` are needed.

    If `prunes` is false they may be shared, and none is deleted.
    """

    def __init__(self, root: Path, prunes: bool = True, spared: Collection[str] = ()) -> None:
        self.needed: set[str] = set()
        self._root = root
        self._prunes = prunes
        self._spared = spared

    def _last_good(self) -> set[str]:
        try:
            return set(_LastGood.model_validate_json((self._root / _RECORD).read_bytes()).folders)
        except (FileNotFoundError, ValidationError):
            return set()

    def trim(self) -> None:
        """Delete unneeded folders. Call as soon as `needed` is known, since the run may be killed later."""
        if not (self._prunes and self.needed):
            return
        keep = {*self.needed, *self._last_good(), *self._spared}
        for folder in [*self._root.glob("*/")]:
            if folder.name not in keep:
                remove(folder)

    @contextlib.contextmanager
    def trimming(self) -> Iterator[None]:
        """Trim on exit, whether or not the work succeeds."""
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # the work's own error is the one to show
                self.trim()

    def commit(self) -> None:
        """Record a successful run, and keep only the folders that it needed."""
        if self._prunes and self.needed and self.needed != self._last_good():
            write_text(self._root / _RECORD, _LastGood(folders=sorted(self.needed)).model_dump_json())
        self.trim()


def remove(folder: Path) -> None:
    """Delete a folder, renaming it first so that a crash cannot leave a partial one that looks valid."""
    with contextlib.suppress(OSError):  # it may be gone, or a full disk may have no room for the name
        folder = folder.rename(scratch_name(folder))
    shutil.rmtree(folder, ignore_errors=True)
