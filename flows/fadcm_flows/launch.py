"""Run one command, through Prefect or without it."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.summary import Summary
from fadcm.workflow import commands
from fadcm.workflow.driver import Driver
from fadcm.workflow.workspace import Workspace
from fadcm_flows import server
from fadcm_flows.cluster import require_dask, runner_for
from fadcm_flows.terminal import Bars


@dataclass
class _TerminalDriver(Driver):
    show: Callable[[str], None] = print

    def say(self, message: str) -> None:
        self.show(message)


def launch(command: str, paths: list[str], settings: Settings, prefect: bool, dask: str | None) -> Summary:
    workspace = Workspace(settings.out)
    if dask:
        require_dask()
    with Bars() as bars, ExitStack() as stack:
        if prepared := bool(
            prefect or dask
        ):  # their starts are slow, so all that may fail or wait comes first
            commands.check_inputs(command, paths, settings)
            stack.enter_context(workspace.locked(bars.say))
        if prefect:
            return Summary.model_validate(_through_prefect(command, paths, settings, dask, workspace, bars))
        runner = stack.enter_context(runner_for(settings, dask, bars, through_prefect=False))
        driver = _TerminalDriver(runner, prepared, show=bars.say)
        if command == "reproduce":
            return commands.from_paper(settings, driver)._summary
        if command == "replay":
            return commands.from_worlds(paths, settings, driver)._summary
        if command == "evaluate":
            return commands.from_policy(paths, settings, driver)._summary
        return commands.from_logs(command, paths, settings, driver)._summary


def _through_prefect(
    command: str, paths: list[str], settings: Settings, dask: str | None, workspace: Workspace, bars: Bars
) -> dict[str, Any]:
    with ExitStack() as stack:
        url = server.configured_url()
        label = (
            f"Connecting to Prefect at {url}"
            if url
            else "Starting Prefect's temporary server (--no-prefect skips it)"
        )
        bars(label, 0, 0)
        local = None if url else stack.enter_context(server.local_server(workspace.root / "prefect", False))
        # Logs go to the server. On the terminal they would repeat the bars, and print bad input as a traceback.
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        from fadcm_flows import flows

        if local:
            local.wait(commands.warm_ups(command, settings))
        else:
            server.require_answer(url)
        bars(label, 1, 1)
        stack.callback(_flush)
        flows.caller.set(_TerminalDriver(Runner(progress=bars), prepared=True, show=bars.say))
        inputs = [] if command == "reproduce" else [paths]
        summary: dict[str, Any] = getattr(flows, command)(*inputs, settings, dask)
        return summary


def _flush() -> None:
    """Hand the last logs and task states to the server while it is still there."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)
