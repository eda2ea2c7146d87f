"""The Prefect flows: one task per stage, retries on transient errors, and the summary as an artifact."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

from prefect import Flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from fadcm.errors import InputError
from fadcm.settings import Settings
from fadcm.store.checksums import DamagedError
from fadcm.summary import Summary
from fadcm.workflow import commands
from fadcm.workflow.driver import Driver
from fadcm.workflow.result import Result
from fadcm.workflow.status import attempt
from fadcm_flows.cluster import runner_for
from fadcm_flows.digest import as_markdown, without_user_ids
from fadcm_flows.watch import Caller

Value = TypeVar("Value")
Paths = list[str | Path] | str | Path
RETRY_DELAYS = [2, 10]
_SHOWN_PATHS = 100

caller: ContextVar[Caller | None] = ContextVar("caller", default=None)
"""The command line's driver. A flow in the same process shares its progress bars, messages and lock."""


def _is_transient(_task: Any, _run: Any, state: Any) -> bool:
    return not isinstance(state.data, InputError | DamagedError)  # damage is repaired by an earlier stage


@dataclass
class _PrefectDriver(Driver):
    def stage(self, name: str, work: Callable[[], Value]) -> Value:
        # The store decides what is reused: Prefect's cache keys see neither file contents nor SQL.
        @task(
            name=name,
            retries=len(RETRY_DELAYS),
            retry_delay_seconds=RETRY_DELAYS,
            retry_condition_fn=_is_transient,
            cache_policy=NO_CACHE,
            persist_result=False,
        )
        def run_stage() -> Callable[[], Value]:
            started = time.monotonic()
            value = work()
            self.note(f"The stage {name!r} took {time.monotonic() - started:.1f} s.")
            return lambda: value  # wrapped, or Prefect would traverse the value looking for futures

        return run_stage()()

    def note(self, message: str) -> None:
        get_run_logger().info(message)

    def say(self, message: str) -> None:
        self.note(message)
        if shown := caller.get():
            shown.say(message)

    def preview(self, summary: Summary) -> None:
        super().preview(summary)
        if shown := caller.get():
            shown.preview(summary)


class _Flow(Flow):
    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Truncate long lists of paths, since the server limits the size of parameters."""
        return super().serialize_parameters(  # type: ignore[no-any-return,unused-ignore]
            {
                name: [*value[:_SHOWN_PATHS], f"and {len(value) - _SHOWN_PATHS:,} more"]
                if isinstance(value, list) and len(value) > _SHOWN_PATHS
                else value
                for name, value in parameters.items()
            }
        )


def _flow(function: Callable[..., dict[str, Any]]) -> Flow:
    return _Flow(function, name=f"fadcm-{function.__name__}", persist_result=False)


def _listed(paths: Paths) -> list[str | Path]:
    """Return the paths as a list. `serve` passes a long list as @FILE, a JSON file."""
    if isinstance(paths, str) and paths.startswith("@") and not Path(paths).exists():
        return list(json.loads(Path(paths[1:]).read_bytes()))
    return paths if isinstance(paths, list) else [paths]


def _work(command: str, paths: list[str | Path], settings: Settings, dask: str | None) -> Result:
    outer = caller.get()
    driver = _PrefectDriver(prepared=True)
    with ExitStack() as stack:
        if outer is None:
            check = partial(commands.check_inputs, command, paths, settings)
            stack.enter_context(attempt(command, settings, driver.say, check, flow_run.id))
        driver.runner = stack.enter_context(runner_for(settings, dask, (outer or driver).runner.progress))
        return commands.execute(command, paths, settings, driver)


def _execute(command: str, paths: Paths, settings: Settings, dask: str | None) -> dict[str, Any]:
    if outer := caller.get():
        outer.run = UUID(flow_run.id)
    try:
        result = _work(command, _listed(paths), settings, dask)
    except Exception as error:
        if outer:
            outer.end(error)
        raise
    if outer:
        outer.end(result)
    for warning in result.warnings:
        get_run_logger().warning(without_user_ids(warning))
    markdown = as_markdown(result._summary)
    create_markdown_artifact(markdown, key="fadcm-summary", description="Findings and estimates")
    return result.summary


@_flow
def run(logs: Paths, settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Estimate the click model from impression logs, simulate policies and report their regret.

    Args:
        logs: A file, folder or glob pattern of impression logs, or a list of them.
        settings: The options of `fadcm run`, including the output folder `out`.
        dask: "local" or a Dask scheduler's address. By default the work runs on threads of this process.

    Returns:
        The contents of the run's summary.json.

    Example:
        >>> from fadcm.settings import Settings
        >>> from fadcm_flows.flows import run
        >>> summary = run("logs/", Settings(gap="15m", runs=10))
    """
    return _execute("run", logs, settings, dask)


@_flow
def estimate(logs: Paths, settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Estimate the click model from impression logs, and write its simulators and a report.

    Args:
        logs: A file, folder or glob pattern of impression logs, or a list of them.
        settings: The options of `fadcm estimate`, including the output folder `out`.
        dask: "local" or a Dask scheduler's address. By default the work runs on threads of this process.

    Returns:
        The contents of the run's summary.json.

    Example:
        >>> from fadcm.settings import Settings
        >>> from fadcm_flows.flows import estimate
        >>> summary = estimate("logs/", Settings(gap="15m"))
    """
    return _execute("estimate", logs, settings, dask)


@_flow
def evaluate(logs: Paths, settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Compute off-policy estimates for a ranking on shuffled pages, or a policy on a log with propensities.

    Args:
        logs: A file, folder or glob pattern of impression logs, or a list of them.
        settings: The options of `fadcm evaluate`, including the output folder `out`.
        dask: "local" or a Dask scheduler's address. By default the work runs on threads of this process.

    Returns:
        The contents of the run's summary.json.

    Example:
        >>> from fadcm.settings import Settings
        >>> from fadcm_flows.flows import evaluate
        >>> summary = evaluate("logs/", Settings(ranking="ranking.csv", randomized=True))
    """
    return _execute("evaluate", logs, settings, dask)


@_flow
def replay(worlds: Paths, settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Compare policies in simulators that were saved by a run or written by hand.

    Args:
        worlds: A world file (JSON, see `fadcm.World`), or a list of them.
        settings: The options of `fadcm replay`, including the output folder `out`.
        dask: "local" or a Dask scheduler's address. By default the work runs on threads of this process.

    Returns:
        The contents of the run's summary.json.

    Example:
        >>> from fadcm.settings import Settings
        >>> from fadcm_flows.flows import replay
        >>> summary = replay("world.json", Settings(policies=["thompson", "fa-dcm"], runs=10))
    """
    return _execute("replay", worlds, settings, dask)


@_flow
def reproduce(settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Rerun the paper's Experiments I to III and compare with its published figures.

    Args:
        settings: The options of `fadcm reproduce`, including the output folder `out`.
        dask: "local" or a Dask scheduler's address. By default the work runs on threads of this process.

    Returns:
        The contents of the run's summary.json.

    Example:
        >>> from fadcm.settings import Settings
        >>> from fadcm_flows.flows import reproduce
        >>> summary = reproduce(Settings(horizon=1000, runs=5))
    """
    return _execute("reproduce", [], settings, dask)
