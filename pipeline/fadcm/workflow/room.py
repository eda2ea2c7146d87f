"""Free space on the workspace's disk, and a reserve file whose space is used to record a full disk."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path

from fadcm._files import is_full_disk, replacing

FULL_DISK = "the workspace's disk is full: No space left on device"
_RESERVE = ".reserve"
_RESERVE_BYTES = 2**20  # enough for status.json and index.html
_LEAST_BYTES = 4 * _RESERVE_BYTES


def keep_reserve(root: Path) -> None:
    if not (root / _RESERVE).exists():
        with replacing(root / _RESERVE) as file:
            file.write(os.urandom(_RESERVE_BYTES))  # random, so that no file system can compress it


def release_reserve(root: Path) -> None:
    (root / _RESERVE).unlink(missing_ok=True)


def seems_full(root: Path) -> bool:
    """A cheap check of the reported free space. It misses quotas, and some file systems report no size."""
    return shutil.disk_usage(root).free < _LEAST_BYTES


def is_full(root: Path) -> bool:
    """A reliable check, which tries to write a file."""
    try:
        with tempfile.TemporaryFile(dir=root) as file:
            file.write(os.urandom(_LEAST_BYTES))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return is_full_disk(error)
    return False
