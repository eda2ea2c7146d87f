"""Send jobs to Dask workers that share the workspace. A job whose worker dies runs again on another."""

from __future__ import annotations

import importlib.util
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fadcm._files import code_digest
from fadcm.errors import InputError
from fadcm.runner import Job, Progress, Result, Runner, usable_cores
from fadcm.settings import Settings
from fadcm.workflow.workspace import Workspace

_PATIENCE = 120  # seconds to wait for a first worker


class DaskRunner(Runner):
    remote = True

    def __init__(self, client: Any, threads: int | None, progress: Progress) -> None:
        super().__init__(threads, progress)
        self._client = client

    def _results(
        self, function: Callable[[Job], Result], jobs: Sequence[Job], at_once: int
    ) -> Iterator[Result]:
        futures = [self._client.submit(_Sealed(function, job), pure=False) for job in jobs]
        try:
            while futures:
                yield futures.pop(0).result()
        finally:
            self._client.cancel(futures)


class _Sealed:
    """A job that Dask will not take apart in search of tasks."""

    def __init__(self, function: Callable[[Any], Any], job: Any) -> None:
        self._function, self._job, self.__name__ = function, job, function.__name__.strip("_")

    def __call__(self) -> Any:
        return self._function(self._job)


def require_dask() -> None:
    if importlib.util.find_spec("prefect_dask") is None:
        raise InputError("--dask needs the extra of that name: in a clone of fadcm, pip install '.[dask]'")


def _connect(stack: ExitStack, settings: Settings, dask: str, through_prefect: bool) -> Any:
    local = {
        "n_workers": settings.threads or usable_cores(),
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": 0,  # the stages keep to --memory-limit themselves
        "silence_logs": logging.CRITICAL,
    }
    if through_prefect:
        from prefect_dask import DaskTaskRunner

        tasks = DaskTaskRunner(cluster_kwargs=local) if dask == "local" else DaskTaskRunner(address=dask)
        return stack.enter_context(tasks).client
    from distributed import Client, LocalCluster

    return stack.enter_context(
        Client(stack.enter_context(LocalCluster(**local)) if dask == "local" else dask)
    )


def _worker_state(workspace: str) -> tuple[str, bool]:
    return code_digest(), Path(workspace).is_dir()


@contextmanager
def runner_for(
    settings: Settings, dask: str | None, progress: Progress, through_prefect: bool
) -> Iterator[Runner]:
    """Threads of this process, unless `dask` is `local` or a scheduler's address."""
    if dask is None:
        yield Runner(settings.threads, progress)
        return
    require_dask()
    workspace = Workspace(settings.out)
    workspace.prepare()
    progress("Connecting to Dask", 0, 0)
    with ExitStack() as stack:
        try:
            client = _connect(stack, settings, dask, through_prefect)
            client.wait_for_workers(1, timeout=_PATIENCE)
        except (OSError, ValueError) as error:
            raise InputError(f"--dask: no cluster with a worker answers at {dask}: {error}") from error
        for address, state in client.run(_worker_state, str(workspace.root), on_error="ignore").items():
            if tuple(state) != (code_digest(), True):
                lacks = "this version of fadcm" if state[1] else f"the workspace at {workspace.root}"
                raise InputError(f"--dask: the worker at {address} does not have {lacks}")
        progress("Connecting to Dask", 1, 1)
        yield DaskRunner(client, settings.threads, progress)
