"""Runs a stage's independent jobs in parallel: files, user buckets and batches of simulation runs."""

from __future__ import annotations

import contextlib
import copy
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

_MIN_JOB_MEMORY = 400 * 10**6

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[str, float, float], None]
"""Progress callback: takes a stage's label, the work done and the total work (0 if unknown)."""


def _quota(groups: Path) -> float:
    """Return the container's CPU quota in cores, from cgroups v1 or v2."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((groups / name).read_text() for name in names).split())
            if quota > 0:
                return quota / period
    return math.inf


def usable_cores(groups: Path = Path("/sys/fs/cgroup")) -> int:
    """Count the cores available to this process, given its CPU affinity and quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota(groups)))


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
        return in_threads(function, jobs, min(at_once, self.threads, len(jobs)))

    def about(self, subject: str) -> Runner:
        """The same runner, with the subject added to its labels."""
        labelled = copy.copy(self)
        labelled.progress = lambda label, done, total: self.progress(f"{label}: {subject}", done, total)
        return labelled

    def affordable(self, memory: int) -> int:
        """How many jobs that hold rows may run at once in this much memory."""
        return 1 if self.remote else max(1, min(self.threads, memory // _MIN_JOB_MEMORY))


def side_by_side(threads: int, first: Callable[[], Any], *others: Callable[[], Any]) -> list[Any]:
    """Run functions concurrently and return their results.

    The first runs on this thread, where Ctrl-C reaches it, so it should be the longest.
    """
    if threads <= 1:
        return [job() for job in (first, *others)]
    with ThreadPoolExecutor(threads - 1) as pool:
        started = [pool.submit(job) for job in others]
        return [first(), *(job.result() for job in started)]


def in_threads(
    function: Callable[[Job], Result], jobs: Iterable[Job], threads: int, ahead: int = 2
) -> Iterator[Result]:
    """Map over jobs in order on a thread pool, queuing at most `ahead` extra jobs per thread."""
    if threads <= 1:
        yield from map(function, jobs)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(function, job))
            if len(pending) > threads * (1 + ahead):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
