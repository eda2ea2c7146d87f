"""Where a stage's independent jobs run: files, user buckets and batches of replay runs."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[str, float, float], None]
"""Called with a stage's label, the work done and the work in all."""


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """Runs jobs on threads of this process. A subclass may send them to other machines.

    So a job and its result must pickle, the function must be importable, and running a job twice,
    even at the same time, must be harmless.
    """

    remote = False

    def __init__(self, threads: int | None = None, progress: Progress | None = None) -> None:
        self.threads = threads or usable_cores()
        self.progress: Progress = progress or (lambda label, done, total: None)

    def map(
        self, label: str, function: Callable[[Job], Result], jobs: Sequence[Job], at_once: int | None = None
    ) -> Iterator[Result]:
        """Yield function(job) in the order of the jobs. `at_once` caps how many share this machine."""
        if jobs:
            self.progress(label, 0, len(jobs))
        for done, result in enumerate(self._results(function, jobs, at_once or self.threads), 1):
            self.progress(label, done, len(jobs))
            yield result

    def _results(
        self, function: Callable[[Job], Result], jobs: Sequence[Job], at_once: int
    ) -> Iterator[Result]:
        width = min(at_once, self.threads, len(jobs))
        if width <= 1:
            yield from map(function, jobs)
            return
        pool = ThreadPoolExecutor(width)
        pending: deque[Future[Result]] = deque()
        try:
            for job in jobs:
                pending.append(pool.submit(function, job))
                if len(pending) > 2 * width:  # finished results must not pile up
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
