"""Run one command, through Prefect or without it."""

from __future__ import annotations

import os
from contextlib import ExitStack, closing
from functools import partial

from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.summary import Summary
from fadcm.workflow import commands
from fadcm.workflow.compiler import Compiler
from fadcm.workflow.result import Result
from fadcm.workflow.status import attempt
from fadcm.workflow.workspace import Workspace
from fadcm_flows import database, own_server, server
from fadcm_flows.cluster import require_dask, runner_for
from fadcm_flows.terminal import Bars
from fadcm_flows.watch import Caller, watching


def launch(command: str, paths: list[str], settings: Settings, prefect: bool, dask: str | None) -> Summary:
    if dask:
        require_dask()
    with Bars() as bars, ExitStack() as stack:
        # Prefect and Dask start slowly, so check the inputs and wait for the lock first.
        check = partial(commands.check_inputs, command, paths, settings)
        workspace = stack.enter_context(attempt(command, settings, bars.say, check))
        if prefect:
            try:
                return _through_prefect(command, paths, settings, dask, workspace, bars)._summary
            except server.ServerError as error:
                raise server.ServerError(f"{error}. --no-prefect runs without it") from None
        driver = Caller(
            stack.enter_context(runner_for(settings, dask, bars)),
            prepared=True,
            show=bars.say,
            show_preview=bars.preview,
        )
        return commands.execute(command, paths, settings, driver)._summary


def _through_prefect(
    command: str, paths: list[str], settings: Settings, dask: str | None, workspace: Workspace, bars: Bars
) -> Result:
    with ExitStack() as stack:
        url = own_server.configured_url()
        label = "Starting Prefect's temporary server (--no-prefect skips it)"
        if url:
            label = f"Connecting to Prefect at {own_server.shown(url)}"
        bars(label, 0, 0)
        home = workspace.root / "prefect" / ("beside-serve" if workspace.is_served_by_another() else "")
        if not url:
            stack.callback(database.trim, home, settings.keep, bars.say)  # once the server has stopped
        local = None if url else stack.enter_context(server.local_server(home, False))
        compiler = stack.enter_context(closing(Compiler(settings, Runner(settings.threads))))
        is_compiling = command == "run" and local is not None and compiler.start()
        # Logs go to the server. On the terminal they would repeat the bars, and print bad input as a traceback.
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        from fadcm_flows import flows

        if local:
            local.wait(commands.warm_ups(command, settings, compiles=not is_compiling))
        elif url:
            own_server.require_answer(url)
        bars(label, 1, 1)
        caller = Caller(Runner(progress=bars), prepared=True, show=bars.say, show_preview=bars.preview)
        flows.caller.set(caller)
        flow = getattr(flows, command)
        with watching(caller):
            if command == "reproduce":
                flow(settings, dask)
            else:
                flow(paths, settings, dask)
        assert isinstance(caller.outcome, Result)
        return caller.outcome
