"""`fadcm serve`: a supervisor for Prefect's runner and, unless the user has one, its server."""

from __future__ import annotations

import asyncio
import gc
import re
import sys
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel

from fadcm._files import digest
from fadcm.errors import InputError
from fadcm.settings import Settings, duration
from fadcm.workflow.commands import check_inputs, warm_ups
from fadcm.workflow.workspace import Workspace
from fadcm_flows import server
from fadcm_flows.children import child, die_with_parent
from fadcm_flows.cluster import require_dask
from fadcm_flows.terminal import say


class Plan(BaseModel):
    logs: list[str]
    settings: Settings
    dask: str | None
    cron: str | None
    every: str | None


def _anchored(settings: Settings) -> Settings:
    """Absolute paths, since a flow run may start in another folder, and the defaults of an unattended run."""

    def absolute(policy: str) -> str:
        own = re.fullmatch(r"(.+\.py)(:\w+.*)", policy)
        return f"{Path(own[1]).expanduser().absolute()}{own[2]}" if own else policy

    return settings.anchored().model_copy(
        update={
            "policies": tuple(map(absolute, settings.policies)),
            "stale_after": settings.stale_after or "2d",
            "settle": settings.settle or "5s",
        }
    )


def _check(plan: Plan) -> None:
    if (plan.cron is None) == (plan.every is None):
        raise InputError('give one schedule: --cron "0 6 * * *" or --every 1h')
    if plan.every and duration(plan.every) < 10**6:
        raise InputError("--every: give at least 1s")
    for log in plan.logs:
        if not Path(log).exists() and not re.search(r"[*?\[]", log):
            raise InputError(f"{log}: no such file or folder")
    check_inputs("run", [], plan.settings.model_copy(update={"items": None}))  # files may come later
    if plan.dask:
        require_dask()


def serve(plan: Plan, port: int) -> None:
    """Runs until Ctrl-C or SIGTERM."""
    logs = [str(Path(log).expanduser().absolute()) for log in plan.logs]
    plan = plan.model_copy(update={"logs": logs, "settings": _anchored(plan.settings)})
    _check(plan)
    workspace = Workspace(plan.settings.out)
    workspace.prepare()
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(workspace.root / ".serve-lock", timeout=0))
        except Timeout:
            raise InputError(f"another `fadcm serve` is using {workspace.root}") from None
        watched = []
        if url := server.configured_url():
            server.require_answer(url)
            say(f"Prefect server: {url}")
            _schedule(plan)
        else:
            say("Starting a Prefect server on this machine ...")
            local = stack.enter_context(server.local_server(workspace.root / "prefect", True, port))
            _schedule(plan)  # only now, since importing Prefect fixes its home
            local.wait(warm_ups("run", plan.settings))
            watched.append(local.process)
            say(f"Prefect UI: {local.address}")
        say(f"History: {workspace.root / 'index.html'}\nLatest report: {workspace.root / 'latest.html'}")
        watched.append(
            stack.enter_context(child(__name__, plan.model_dump_json(), patience=10, stdout=sys.stderr))
        )
        while all(process.poll() is None for process in watched):
            time.sleep(0.2)
        raise server.ServerError(
            f"Prefect's {'server' if watched[-1].poll() is None else 'runner'} has stopped"
        )


def _schedule(plan: Plan) -> object:
    """An interval starts at once."""
    from prefect.schedules import Cron, Interval

    if plan.every:
        period = timedelta(microseconds=duration(plan.every))
        return Interval(
            period, anchor_date=datetime.now(UTC) + timedelta(seconds=10), timezone=plan.settings.timezone
        )
    try:
        return Cron(plan.cron, timezone=plan.settings.timezone)
    except ValueError:
        raise InputError(
            f'--cron: {plan.cron!r} is not a cron expression; write it like "0 6 * * *"'
        ) from None


def _main(plan: Plan) -> None:
    die_with_parent()
    gc.set_threshold(200_000)
    from prefect.runner import Runner
    from prefect.types.entrypoint import EntrypointType

    from fadcm_flows import flows

    name = f"{re.sub(r'[^A-Za-z0-9_-]', '-', plan.settings.out.name)}-{digest(str(plan.settings.out))[:6]}"
    runner = Runner(name, query_seconds=2, prefetch_seconds=0, limit=1)
    runner.add_flow(
        flows.run,
        name=name,
        schedules=[_schedule(plan)],
        paused=False,
        parameters=plan.model_dump(mode="json", include={"logs", "settings", "dask"}),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    say(
        f"Serving fadcm-run/{name}, {f'every {plan.every}' if plan.every else f'at {plan.cron!r}'}. Ctrl-C stops it."
    )
    asyncio.run(runner.start())


if __name__ == "__main__":
    _main(Plan.model_validate_json(sys.argv[1]))
