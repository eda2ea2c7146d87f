"""BLAS results depend on the number of threads, so all estimates are computed with one BLAS thread."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_LOCK = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    Callers hold a lock, because the limit is process-wide and only the thread that set it can lift it.
    """
    with _LOCK, threadpool_limits(1):
        yield
