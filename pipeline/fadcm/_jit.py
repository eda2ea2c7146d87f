"""Numba decorators, and a random number generator for compiled code."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.serialize import dumps
from numba.extending import register_jitable

from fadcm._files import PACKAGE, digest, replacing, sources_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime, compiled code can neither allocate nor count references.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_PLUGGED_IN = {
    PACKAGE / "policies" / "_compiled.py": PACKAGE / "policies" / "spec.py",
    PACKAGE / "replay" / "on_log" / "engine.py": PACKAGE / "policies" / "_fixed_ranking.py",
}
"""Extra dependencies for the cache key: each key is compiled together with its value, which it does not import."""


def _sources(own_file: Path) -> list[Path]:
    return sources_of(own_file, _PLUGGED_IN)


@cache
def _fingerprint(own_file: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _sources(own_file))).hexdigest()


class _CodeFiles:
    """Replaces Numba's cache index, in which two processes can claim the same file number.

    Each file is named after its signature and written atomically, so writers need no lock. It also holds the
    signature and a checksum, since loading the wrong machine code would crash rather than raise.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder = Path(folder)
        self._name = name

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{digest([repr(key), numba.__version__])[:12]}.nbc"

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(f"{self._name} {numba.__version__}".encode() + content).digest()

    def save(self, key: Any, code: Any) -> None:
        content = dumps((key, code))
        with contextlib.suppress(OSError), replacing(self._path(key)) as file:  # a full disk costs only time
            file.write(self._checksum(content) + content)

    def load(self, key: Any) -> Any:
        """Return the cached code, or None to make Numba recompile."""
        try:
            with self._path(key).open("rb") as file:
                checksum = file.read(hashlib.sha256().digest_size)
                content = file.read()
        except OSError:
            return None
        if checksum != self._checksum(content):
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger("fadcm").warning(
        "Warning: neither fadcm's own folder nor the home folder is writable, so compiled code cannot be cached "
        "and every run compiles it again. Set NUMBA_CACHE_DIR to a writable folder that outlasts the run."
    )


def formula(function: Function) -> Function:
    """Inline a function into compiled callers, and keep it callable from Python on NumPy arrays."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function inline into its compiled callers."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)(function))


def shared(function: Function) -> Function:
    """Compile a function once for all its callers, where it is too long to benefit from inlining.

    `forceinline` must be explicit, or Numba inherits it from the first caller.
    """
    return cast(Function, numba.njit(forceinline=False, no_cpython_wrapper=True, **OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """Compile a function for calls from Python, with a disk cache and without the GIL.

    Numba's cache misses changes in other files, and fails on a renamed class in the same file. So the cached
    name includes a hash of all the sources that the function may depend on.
    """
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))[:12]
    try:
        compiled = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # no folder for the cache is writable
        _warn_of_no_cache()
        return cast(Function, numba.njit(nogil=True, **OPTIONS)(function))
    if on_disk := getattr(compiled, "_cache", None):  # not under NUMBA_DISABLE_JIT
        on_disk._cache_file = _CodeFiles(on_disk.cache_path, on_disk._impl.filename_base)
    return cast(Function, compiled)


def versions_on_disk(function: Any) -> int | None:
    """Count an entry point's cached signatures. None if it has no disk cache."""
    folder = function.stats.cache_path
    return None if folder is None else len([*Path(folder).glob(f"*{function.__qualname__}*.nbc")])


@inlined
def clear(array: np.ndarray) -> None:
    """Zero an array. A loop compiles faster than a slice assignment."""
    for at in range(len(array)):
        array[at] = 0


@inlined
def random_bits(key: np.uint64, counter: int) -> np.uint64:
    """The counter-th output of the SplitMix64 generator that starts at `key`."""
    x = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inlined
def uniform(key: np.uint64, counter: int) -> float:
    """Return `random_bits(key, counter)` as a uniform number in [0, 1)."""
    return float(np.int64(random_bits(key, counter) >> np.uint64(11))) * 2.0**-53
