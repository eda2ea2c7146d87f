"""BLAS's sums depend on how many threads it has, so all that is estimated is computed with one."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_TURN = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads take turns: the limit holds for the whole process, and only the thread that set it can lift it."""
    with _TURN, threadpool_limits(1):
        yield
