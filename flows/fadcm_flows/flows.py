"""The Prefect flows: a task for each stage, retries for passing faults, and the summary as an artifact."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from fadcm.errors import InputError
from fadcm.settings import Settings
from fadcm.workflow import commands
from fadcm.workflow.driver import Driver
from fadcm.workflow.result import Result
from fadcm_flows.cluster import runner_for
from fadcm_flows.digest import as_markdown

Value = TypeVar("Value")
RETRY_DELAYS = [2, 10]

caller: ContextVar[Driver | None] = ContextVar("caller", default=None)
"""The command line's driver, whose progress bars, messages and lock a flow in its process shares."""


def _is_passing(_task: Any, _run: Any, state: Any) -> bool:
    return not isinstance(state.data, InputError)


@dataclass
class _PrefectDriver(Driver):
    def stage(self, name: str, work: Callable[[], Value]) -> Value:
        # The store decides what is reused: Prefect's cache keys see neither file contents nor SQL.
        @task(
            name=name,
            retries=len(RETRY_DELAYS),
            retry_delay_seconds=RETRY_DELAYS,
            retry_condition_fn=_is_passing,
            cache_policy=NO_CACHE,
            persist_result=False,
        )
        def run_stage() -> Callable[[], Value]:
            started, value = time.monotonic(), work()
            self.note(f"The stage {name!r} took {time.monotonic() - started:.1f} s.")
            return lambda: value  # or Prefect would walk through all of it, looking for futures

        return run_stage()()

    def note(self, message: str) -> None:
        get_run_logger().info(message)

    def say(self, message: str) -> None:
        self.note(message)
        if shown := caller.get():
            shown.say(message)


@contextmanager
def _driver(settings: Settings, dask: str | None) -> Iterator[Driver]:
    outer = caller.get() or Driver()
    with runner_for(settings, dask, outer.runner.progress, through_prefect=True) as runner:
        yield _PrefectDriver(runner, outer.prepared)


def _published(result: Result) -> dict[str, Any]:
    summary = result._summary
    for warning in summary.warnings:
        get_run_logger().warning(warning)
    create_markdown_artifact(as_markdown(summary), key="fadcm-summary", description="Findings and estimates")
    return result.summary


@flow(name="fadcm-run", persist_result=False)
def run(logs: list[str], settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """From impression logs to a regret report."""
    with _driver(settings, dask) as driver:
        return _published(commands.from_logs("run", logs, settings, driver))


@flow(name="fadcm-estimate", persist_result=False)
def estimate(logs: list[str], settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """From impression logs to estimates and worlds."""
    with _driver(settings, dask) as driver:
        return _published(commands.from_logs("estimate", logs, settings, driver))


@flow(name="fadcm-evaluate", persist_result=False)
def evaluate(logs: list[str], settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Model-free estimates of another ranking or policy."""
    with _driver(settings, dask) as driver:
        return _published(commands.from_policy(logs, settings, driver))


@flow(name="fadcm-replay", persist_result=False)
def replay(worlds: list[str], settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """Policies on stored or typed worlds."""
    with _driver(settings, dask) as driver:
        return _published(commands.from_worlds(worlds, settings, driver))


@flow(name="fadcm-reproduce", persist_result=False)
def reproduce(settings: Settings, dask: str | None = None) -> dict[str, Any]:
    """The paper's Experiments I to III."""
    with _driver(settings, dask) as driver:
        return _published(commands.from_paper(settings, driver))
