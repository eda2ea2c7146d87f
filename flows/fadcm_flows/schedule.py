"""`fadcm serve`: checks the plan, finds or starts a Prefect server, and hands over to the supervisor."""

from __future__ import annotations

import re
from contextlib import ExitStack, closing
from pathlib import Path

from filelock import FileLock, Timeout

from fadcm._locations import anchored
from fadcm._quantities import duration
from fadcm.errors import InputError
from fadcm.settings import Settings
from fadcm.store.anywhere import Anywhere
from fadcm.store.discover import require_paths
from fadcm.workflow import notify, room
from fadcm.workflow.commands import check_settings, warm_ups
from fadcm.workflow.workspace import Workspace
from fadcm_flows import deployment, own_server
from fadcm_flows.cluster import require_dask
from fadcm_flows.deployment import Plan
from fadcm_flows.supervisor import Supervisor
from fadcm_flows.terminal import say


def _anchored(settings: Settings) -> Settings:
    """Make paths absolute, since a flow run may start in another folder, and set defaults for unattended
    runs.
    """

    def absolute(policy: str) -> str:
        own = re.fullmatch(r"(.+\.py)(:\w+.*)", policy)
        return f"{Path(own[1]).expanduser().absolute()}{own[2]}" if own else policy

    return settings.anchored().model_copy(
        update={
            "policies": tuple(map(absolute, settings.policies)),
            "stale_after": settings.stale_after or "2d",
            "settle": settings.settle or "5s",
            "timeout": settings.timeout or "12h",
        }
    )


def _check(plan: Plan) -> None:
    if (plan.cron is None) == (plan.every is None):
        raise InputError('give one schedule: --cron "0 6 * * *" or --every 1h')
    if plan.every and duration(plan.every) < 10**6:
        raise InputError("--every: give at least 1s")
    if plan.cron and len(plan.cron.split()) != 5 and not plan.cron.startswith("@"):
        raise InputError(
            f'--cron: give five fields, from minute to weekday, like "0 6 * * *"; not {plan.cron!r}'
        )
    notify.check(plan.settings.notify_urls)
    filesystem = Anywhere()
    for log in plan.logs:
        if not re.search(r"[*?\[]", log):
            require_paths([log], filesystem)
    check_settings("run", plan.settings)  # the other input tables may not exist yet
    if plan.dask:
        require_dask()


def serve(plan: Plan, port: int) -> None:
    """Run the plan on its schedule until Ctrl-C or SIGTERM."""
    logs = [str(anchored(log)) for log in plan.logs]
    plan = plan.model_copy(update={"logs": logs, "settings": _anchored(plan.settings)})
    _check(plan)
    workspace = Workspace(plan.settings.out)
    workspace.prepare()
    with ExitStack() as stack:
        try:  # a manual run takes this lock for a moment, to see whether it is held
            stack.enter_context(FileLock(workspace.serve_lock, timeout=1))
        except Timeout:
            raise InputError(f"another `fadcm serve` is using {workspace.root}") from None
        url = own_server.configured_url()
        supervisor = stack.enter_context(closing(Supervisor(plan, workspace, url)))
        if room.is_full(workspace.root):
            say(f"Waiting for free space on the disk of {workspace.root} ...")
            supervisor.wait_for_room()
        if url:
            coming = deployment.next_times(plan)
            own_server.require_answer(url)
            say(f"Prefect server: {own_server.shown(url)}")
        else:
            say("Starting a Prefect server on this machine ...")
            local = supervisor.start_server(port)
            coming = deployment.next_times(plan)  # not earlier: importing Prefect fixes its home folder
            local.wait(warm_ups("run", plan.settings))
            say(f"Prefect UI: {local.address}")
        say(f"History: {workspace.root / 'index.html'}\nLatest report: {workspace.root / 'latest.html'}")
        say(f"Next runs: {coming}")
        supervisor.run()
