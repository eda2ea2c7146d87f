"""Send jobs to Dask workers that share the workspace. A job whose worker dies runs again on another."""

from __future__ import annotations

import importlib.util
import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fadcm._files import code_digest
from fadcm.errors import InputError
from fadcm.runner import Job, Progress, Result, Runner, usable_cores
from fadcm.settings import Settings
from fadcm.workflow.workspace import Workspace

_WORKER_TIMEOUT = 120  # seconds to wait for a first worker


class DaskRunner(Runner):
    remote = True

    def __init__(self, client: Any, threads: int | None, progress: Progress) -> None:
        super().__init__(threads, progress)
        self._client = client

    def _results(
        self, function: Callable[[Job], Result], jobs: Sequence[Job], at_once: int
    ) -> Iterator[Result]:
        name = getattr(function, "__name__", "job").strip("_")
        futures = [
            self._client.submit(_pickled_call(function, job), key=f"{name}-{uuid.uuid4()}") for job in jobs
        ]
        try:
            while futures:
                yield futures.pop(0).result()
        except ModuleNotFoundError as error:
            raise InputError(f"--dask: a worker lacks {error.name}. Install fadcm on every worker") from None
        finally:
            self._client.cancel(futures)


def _pickled_call(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Wrap a call so that unpickling it needs only the standard library.

    The scheduler then needs no fadcm, and a worker without fadcm fails the job instead of crashing.
    """
    import cloudpickle

    return partial(
        eval, "__import__('pickle').loads(call)()", {"call": cloudpickle.dumps(partial(function, *arguments))}
    )


def require_dask() -> None:
    if importlib.util.find_spec("distributed") is None:
        raise InputError("--dask needs the dask extra: in a clone of fadcm, run pip install '.[dask]'")


def _connect(stack: ExitStack, settings: Settings, dask: str) -> Any:
    local = {
        "n_workers": settings.threads or usable_cores(),
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": 0,  # the stages enforce --memory-limit themselves
        "silence_logs": logging.CRITICAL,
    }
    from distributed import Client, LocalCluster

    cluster = stack.enter_context(LocalCluster(**local)) if dask == "local" else dask
    return stack.enter_context(Client(cluster, set_as_default=False))


def _worker_state(workspace: str) -> tuple[str, bool]:
    return code_digest(), Path(workspace).is_dir()


@contextmanager
def runner_for(settings: Settings, dask: str | None, progress: Progress) -> Iterator[Runner]:
    """Yield a Dask runner if `dask` is `local` or a scheduler's address, and otherwise a thread runner."""
    if dask is None:
        yield Runner(settings.threads, progress)
        return
    require_dask()
    workspace = Workspace(settings.out)
    workspace.prepare()
    progress("Connecting to Dask", 0, 0)
    with ExitStack() as stack:
        try:
            client = _connect(stack, settings, dask)
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT)
        except (OSError, ValueError) as error:
            raise InputError(f"--dask: no cluster with a worker answers at {dask}: {error}") from error
        states = client.run(_pickled_call(_worker_state, str(workspace.root)), on_error="return")
        for address, state in states.items():
            if isinstance(state, Exception):
                is_same = False
                sees_it = True
            else:
                digest, sees_it = state
                is_same = digest == code_digest()
            if not (is_same and sees_it):
                lacks = "this version of fadcm" if sees_it else f"the workspace at {workspace.root}"
                raise InputError(f"--dask: the worker at {address} does not have {lacks}")
        progress("Connecting to Dask", 1, 1)
        yield DaskRunner(client, settings.threads, progress)
