"""Controls what the allocators do with freed memory: glibc's malloc, where there is one, and Arrow's."""

from __future__ import annotations

import ctypes
import gc
import platform
import sys
from functools import cache

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def reuse_freed() -> None:
    """Keep freed memory in one heap that all threads share.

    By default each large array is returned to the OS, and the next one pays for page faults. This affects the
    whole process, so only the command line calls it.
    """
    if glibc := _glibc():
        for option, value in ((_MMAP_THRESHOLD, 32 * 2**20), (_TRIM_THRESHOLD, 128 * 2**20), (_ARENA_MAX, 1)):
            glibc.mallopt(option, value)


def return_freed() -> None:
    """Return freed memory to the OS. Call between steps whose arrays differ too much in size to reuse it."""
    gc.collect(0)  # reference cycles hold arrays, and the command line makes collections rare
    if glibc := _glibc():
        glibc.malloc_trim(0)
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
