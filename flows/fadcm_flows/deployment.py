"""The child process of `fadcm serve` that registers the deployment and runs Prefect's runner."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal, cast
from zoneinfo import ZoneInfo

from pydantic import BaseModel

from fadcm._files import digest
from fadcm._quantities import duration
from fadcm.errors import InputError
from fadcm.settings import Settings
from fadcm_flows.attempts import announce
from fadcm_flows.children import die_with_parent

# Passed as files in the workspace, since they may be too long for arguments.
PLAN = ".serve-plan.json"
LOGS = ".serve-logs.json"

_MOST_PATHS = 100
_POLL = 2

Start = Literal["first", "behind", "after a timeout"]
"""Why the runner is starting. A run that timed out is not retried until the next one is due."""


class Plan(BaseModel):
    logs: list[str]
    settings: Settings
    dask: str | None
    cron: str | None
    every: str | None


def next_times(plan: Plan) -> str:
    """Describe the next run times as Prefect computes them. Raises InputError if there are none."""
    zone = plan.settings.timezone
    if plan.every:
        return f"now, then every {plan.every}"
    from prefect.server.schemas.schedules import CronSchedule

    try:
        schedule = CronSchedule(cron=plan.cron, timezone=zone)
    except ValueError:
        raise InputError(
            f'--cron: {plan.cron!r} is not a cron expression; write it like "0 6 * * *"'
        ) from None
    try:
        times = asyncio.run(schedule.get_dates(n=3))
    except ValueError:
        times = []
    if not times:
        raise InputError(f"--cron: {plan.cron!r} names a day that never comes")
    return ", ".join(f"{time.astimezone(ZoneInfo(zone)):%a %F %R}" for time in times) + f" ({zone})"


def _schedule(plan: Plan) -> Any:
    from prefect.schedules import Cron, Interval

    if plan.every:
        period = timedelta(microseconds=duration(plan.every))
        return Interval(
            period, anchor_date=datetime.now(UTC) - timedelta(seconds=1), timezone=plan.settings.timezone
        )
    return Cron(plan.cron, timezone=plan.settings.timezone)


async def _runs(client: Any, name: str, *states: str) -> list[Any]:
    """Return the deployment's flow runs in these states, oldest first."""
    from prefect.client.schemas import filters

    return list(
        await client.read_flow_runs(
            deployment_filter=filters.DeploymentFilter(name={"any_": [name]}),
            flow_run_filter=filters.FlowRunFilter(state={"type": {"any_": states}}),
            sort="EXPECTED_START_TIME_ASC",
        )
    )


def _is_due(run: Any) -> bool:
    return bool(run.expected_start_time <= datetime.now(UTC))


async def _past_runs(client: Any, name: str) -> list[Any]:
    """Return the unfinished runs that are due or started.

    Prefect replaces future runs when a deployment changes.
    """
    runs = await _runs(client, name, "SCHEDULED", "PENDING", "RUNNING", "CANCELLING")
    return [run for run in runs if _is_due(run) or not run.state.is_scheduled()]


async def _clear_stale_runs(client: Any, name: str, start: Start) -> bool:
    """Clear an earlier runner's runs, which have old settings or no process.

    Returns whether a catch-up run is needed.
    """
    from prefect.states import Crashed

    is_behind = False
    while left := await _past_runs(client, name):
        for run in left:
            is_behind |= _is_due(run) and (run.state.is_scheduled() or start != "after a timeout")
            if run.state.is_scheduled():
                await client.delete_flow_run(run.id)
            else:
                await client.set_flow_run_state(
                    run.id, Crashed(message="Its `fadcm serve` has ended."), force=True
                )
    return is_behind


async def _drop_the_backlog(client: Any, name: str) -> None:
    """Keep only one of the runs that fall due during a long run, since one run reads all new data."""
    while True:
        await asyncio.sleep(_POLL / 2)
        with contextlib.suppress(Exception):  # the runner deals with a server that is down
            due = [
                run for run in await _runs(client, name, "SCHEDULED") if run.auto_scheduled and _is_due(run)
            ]
            for run in due[1:]:
                await client.delete_flow_run(run.id)


async def _serve(plan: Plan, start: Start, terminal: int, pipe: int) -> None:
    from prefect import get_client
    from prefect.runner import Runner
    from prefect.types.entrypoint import EntrypointType

    from fadcm_flows import flows

    class Announcing(Runner):
        async def __aenter__(self) -> Any:
            await super().__aenter__()
            announce(self, pipe)
            return self

    out = plan.settings.out
    name = f"{re.sub(r'[^A-Za-z0-9_-]', '-', out.name)}-{digest(str(out))[:6]}"
    parameters = plan.model_dump(mode="json", include={"logs", "settings", "dask"})
    runner = Announcing(name, query_seconds=_POLL, prefetch_seconds=0, limit=1)
    async with get_client() as client:
        is_behind = await _clear_stale_runs(client, name, start)
        deployment = await runner.aadd_flow(
            flows.run,
            name=name,
            schedules=[_schedule(plan)],
            paused=False,
            parameters=parameters | ({"logs": f"@{out / LOGS}"} if len(plan.logs) > _MOST_PATHS else {}),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        is_behind |= await _clear_stale_runs(client, name, start)  # the old schedule was active until now
        if is_behind or start == "behind" or (plan.every and start == "first"):
            await client.create_flow_run_from_deployment(deployment)
        when = f"every {plan.every}" if plan.every else f"at {plan.cron!r}"
        with contextlib.suppress(OSError):  # it may be a file on a full disk
            os.write(terminal, f"Serving fadcm-run/{name}, {when}. Ctrl-C stops it.\n".encode())
        tidying = asyncio.create_task(_drop_the_backlog(client, name))
        await runner.start()
        tidying.cancel()


def _main(workspace: Path, start: Start, pipe: int) -> None:
    die_with_parent()
    gc.set_threshold(200_000)
    terminal = os.dup(2)
    os.dup2(1, 2)
    asyncio.run(_serve(Plan.model_validate_json((workspace / PLAN).read_bytes()), start, terminal, pipe))


if __name__ == "__main__":
    _main(Path(sys.argv[1]), cast(Start, sys.argv[2]), int(sys.argv[3]))
